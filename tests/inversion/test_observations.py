import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.fields import Field
from torchcal.core.supports import TimeAxis
from torchcal.examples.bump import TRUTH, bump, write_bump_example
from torchcal.formats.results.models import save_model
from torchcal.formats.study.levels import read_study


@pytest.fixture
def record(linear):
    return pd.DataFrame({"date": linear.times.times, "flow": linear.observed[0]})


def test_every_layout_gives_the_same_answer(linear, model, record, tmp_path):
    series = linear.observed[0]
    record.to_csv(tmp_path / "dated.csv", index=False)
    record[::-1].to_csv(tmp_path / "semi.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    record.assign(date=range(1, 161)).set_axis(["step", "flow"], axis=1).to_csv(
        tmp_path / "steps.csv", index=False
    )
    record.flow.to_csv(tmp_path / "column.csv", index=False)
    np.savetxt(tmp_path / "row.txt", series[None])
    np.save(tmp_path / "array.npy", series)
    in_memory = [record, record.set_index("date").flow, Field(series, linear.times), list(series)]
    expected = model.invert(series)
    for observation in [*tmp_path.iterdir(), *in_memory]:
        pd.testing.assert_frame_equal(model.invert(observation), expected, atol=1e-4)
    pd.testing.assert_frame_equal(
        model.invert(series / 0.3048**3, units="cfs"), expected, atol=1e-4
    )


def test_rows_keep_their_order_and_labels(linear, model, tmp_path):
    table = pd.DataFrame(linear.observed[:3], columns=[f"q{step}" for step in range(160)])
    table.insert(0, "event", ["c", "a", "b"])
    table.to_csv(tmp_path / "rows.csv", index=False)
    estimates = model.invert(tmp_path / "rows.csv")
    assert list(estimates.event) == ["c", "a", "b"]
    singly = pd.concat([model.invert(row) for row in linear.observed[:3]], ignore_index=True)
    pd.testing.assert_frame_equal(estimates.drop(columns="event"), singly, atol=1e-4)


def test_a_longer_finer_record_is_cut_to_the_runs_times(linear, model, record):
    times = pd.date_range("2020-02-01", "2020-09-01", freq="6h")
    finer = record.set_index("date").flow.reindex(times).fillna(99.0)
    pd.testing.assert_frame_equal(model.invert(finer), model.invert(record), atol=1e-4)


@pytest.mark.parametrize("kept", [np.arange(0, 160, 4), np.r_[:35, 62:160], np.arange(110)])
@pytest.mark.filterwarnings("ignore:.*unlike anything")
def test_intervals_still_cover_with_gaps(linear, model, quantiles, kept):
    rows = TimeAxis(np.arange(len(linear.observed)))
    partial = Field(linear.observed[:, kept], TimeAxis(linear.times.times[kept]), rows)
    with pytest.warns(TorchcalWarning, match="aligned by its time stamps"):
        lower, _, upper = quantiles(model.invert(partial))
    covered = ((lower <= linear.truth) & (linear.truth <= upper)).mean(axis=0)
    assert ((covered > 0.92) & (covered < 0.98)).all()


def test_times_between_the_steps_are_interpolated(linear, model):
    series = linear.simulate([0.3, 22])
    noon = Field(
        (series[1:] + series[:-1]) / 2, TimeAxis(linear.times.times[:-1] + np.timedelta64(12, "h"))
    )
    with pytest.warns(TorchcalWarning, match="aligned"):
        estimates = model.invert(noon)
    pd.testing.assert_frame_equal(estimates, model.invert(series), rtol=0.05)


def test_what_cannot_be_aligned_is_refused_with_the_cause(linear, model, record, tmp_path):
    gappy = linear.observed[:3].copy()
    gappy[1, 40] = np.nan
    np.savetxt(tmp_path / "gap.csv", gappy, delimiter=",")
    np.savetxt(tmp_path / "code.csv", np.nan_to_num(gappy[1], nan=-9999))
    np.savetxt(tmp_path / "short.csv", gappy[0, :100])
    cases = [
        (tmp_path / "gap.csv", r"gap\.csv, row 2 has a gap at value 41, and no time stamps"),
        (tmp_path / "code.csv", "gap at value 41"),
        (tmp_path / "short.csv", "100 values and no time"),
        (linear.observed[:3, :100], "100 values and no time stamps"),
        (linear.observed[:3].T, "along a row"),
        (record.assign(date=record.date + pd.Timedelta(days=155)), "has 5 values within"),
        (np.full(160, np.inf), "infinite"),
        ([], "shape"),
    ]
    for observation, message in cases:
        with pytest.raises(InputError, match=message):
            model.invert(observation)


def test_only_unusual_observations_are_flagged(linear, model):
    usual, steps = linear.observed[0], np.arange(160)
    odd = [usual + 1, 3.28 * usual, usual + 3 * (steps == 9), usual + 0.2 * np.sin(steps)]
    with pytest.warns(TorchcalWarning, match="rows 1, 2, 3, 4, 5.*unlike anything in training"):
        estimates = model.invert(np.vstack([*odd, linear.simulate([2, 20]), linear.observed]))
    assert estimates.unusual[5:].mean() < 0.005


@settings(max_examples=10)
@given(st.floats(-1e25, 1e25), st.integers(0, 999))
def test_any_series_gets_ordered_intervals_within_the_range(linear, model, quantiles, scale, row):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchcalWarning)
        ends = quantiles(model.invert(scale * linear.observed[row]))
    assert (np.diff(np.vstack([model.space.low, *ends, model.space.high]), axis=0) >= 0).all()


def test_the_bump_is_the_papers_function():
    # At u = -2: 0.3 + (0.2 + 0.3) / sqrt(2 pi 1.0) exp(-(-2 - 0.5 + 0.5)^2 / 1.0)
    assert bump([0.2, 0.5, 0.9])[0] == pytest.approx(0.3 + 0.5 * 0.39894228 * 0.01831564)


def test_the_commands_run_on_the_example(cli, tmp_path):
    study = write_bump_example(tmp_path / "bump", seed=0)
    runs = read_study(study)
    np.testing.assert_allclose(runs.fine.matrix(), bump(runs.inputs(runs.fine)), rtol=1e-8)
    for name, lines in (("design.csv", 41), ("runs.csv", 40)):
        file = study.with_name(name)
        file.write_text("".join(file.read_text().splitlines(keepends=True)[:lines]))
    quick = ["model.epochs=4", "model.draws=4", "model.batch=128", "model.layers=1"]
    noise = ["model.noise.sill_sd=[0.001,0.05]", "model.noise.range=[10,300]"]
    printed = cli("train", f"study={study}", "model=inverse", *quick, *noise, "out=inv")
    assert "sill sd 0.001 to 0.05; range 10 to 300 steps" in printed
    assert "median" in cli("invert", "emulator=inv", "observation=bump/observed.csv", "out=est")
    (row,) = pd.read_csv("est/estimates.csv").to_dict("records")
    for name, value in TRUTH.items():
        assert row[f"{name}_lower"] < value < row[f"{name}_upper"] < row[f"{name}_lower"] + 0.6

    cli("invert", "emulator=inv", "observation=[bump/observed.csv,bump/runs.csv]", "out=all")
    assert list(pd.read_csv("all/estimates.csv").file[:2]) == ["bump/observed.csv", "bump/runs.csv"]
    assert "none.csv" in cli("invert", "emulator=inv", "observation=none.csv", status=2)
    save_model("gp", "gp", 1, {})
    assert "'inverse'" in cli("invert", "emulator=gp", "observation=bump/observed.csv", status=2)
