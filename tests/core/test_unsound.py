import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import torchcal
from tests import toys
from torchcal import Grid, Level, Study, TorchcalWarning
from torchcal.core.parameters import ParameterSpace
from torchcal.core.unsound import sketch, unsound_runs
from torchcal.formats.study.levels import read_study

SQUARE = ParameterSpace.of({"a": (0, 1), "b": (0, 1)})
HOURS = np.linspace(0, 10, 60)
WAVE = np.exp(-((HOURS - 4) ** 2))
LARGE = Grid.north_up(48, 80, west=500_000, north=4_000_240, cell=5)


def flow(a, b):
    return 0.3 + (1 + 2 * a) * HOURS / (1 + b) * np.exp(1 - HOURS / (1 + b))


OUTPUTS = {
    "series": flow,
    "map": lambda a, b: toys.depth(np.c_[1 + a, b], LARGE),
    "scalar": lambda a, b: 1 + a + b**2,
}
REAL = {
    "levee": lambda a, b: flow(a, b) + (a > 0.6) * WAVE,
    "rare levee": lambda a, b: flow(a, b) + 20 * (a > 0.96) * WAVE,
    "levee in a corner": lambda a, b: flow(a, b) + 20 * (a - b > 0.65) * WAVE,
    "rare step": lambda a, b: 1 + 0.3 * b + 10 * (a + b > 1.6),
    "mostly dry": lambda a, b: np.maximum(a + b - 1.2, 0) * WAVE,
    "seldom dry": lambda a, b: np.maximum(a + b - 0.3, 0),
    "long tail": lambda a, b: np.exp(6 * (a + b)),
    "long-tailed series": lambda a, b: flow(a, b) * np.exp(10 * a * b),
    "moving pulse": lambda a, b: np.exp(-(((HOURS - 1 - 8 * a) / 0.3) ** 2)),
    "both signs": lambda a, b: np.sin(7 * a) * np.cos(4 * b),
}


def ensemble(function, count=30, seed=0):
    design = qmc.LatinHypercube(2, rng=seed).random(count)
    return design, function(*design.T[..., None])


def named(design, runs):
    return unsound_runs(SQUARE, design, np.array([sketch(run) for run in runs]))


@settings(max_examples=8)
@given(st.integers(20, 80), st.integers(0, 999))
def test_steps_and_long_tails_are_left_alone(count, seed):
    for name, function in (REAL | OUTPUTS).items():
        assert named(*ensemble(function, count, seed)) == {}, name


@pytest.mark.parametrize("kind", OUTPUTS)
@pytest.mark.parametrize(
    ("factor", "words"),
    [(0, "zero"), (100, "other units"), (1e-3, "other units"), (1e6, "reaches")],
)
def test_a_blank_or_rescaled_run_is_named_wherever_it_lies(kind, factor, words):
    design, runs = ensemble(OUTPUTS[kind])
    for row in range(0, 30, 3):
        found = named(design, runs * np.where(np.arange(30) == row, factor, 1)[:, None])
        assert list(found) == [row]
        assert words in found[row] or "reaches" in found[row]


@settings(max_examples=20)
@given(st.sampled_from(["series", "map"]), st.integers(8, 40), st.integers(0, 999))
def test_spikes_of_any_size_and_sign_do_not_mask_each_other(kind, count, seed):
    (design, runs), random = ensemble(OUTPUTS[kind], count, seed), np.random.default_rng(seed)
    rows, top = random.choice(count, count // 4, replace=False), runs.max()
    for row in rows:
        cells = random.choice(runs.shape[1], random.integers(1, 4))
        runs[row, cells] = top * random.choice([-1, 1]) * 10 ** random.uniform(1, 8)
    assert set(named(design, runs)) == set(rows)


def test_a_run_in_feet_and_a_spike_in_a_small_variable_are_named():
    design, runs = ensemble(lambda a, b: np.c_[1000 * flow(a, b), 0.01 * flow(b, a)])
    inner = np.linalg.norm(design - 0.5, axis=1).argsort()[:2]
    runs[inner[0]] /= 0.3048
    runs[inner[1], -5] *= 1000
    assert set(named(design, runs)) == set(inner)


def test_training_names_them_and_skip_failed_leaves_them_out():
    study = toys.curves()
    coarse, runs = study.levels[0], study.levels[0].matrix()
    runs[4, 2] = 1e5
    spoilt = study.with_levels([Level("coarse", coarse.design, runs), study.fine])
    words = r"row 5: Run 5 of level 'coarse' reaches 1e\+05"
    with pytest.warns(TorchcalWarning, match=f"(?s){words}.*skip_failed"):
        torchcal.train(spoilt)
    with pytest.warns(TorchcalWarning, match=f"(?s){words}.*left out"):
        emulator = torchcal.train(spoilt, skip_failed=True)
    settings = toys.design(20, 7)
    assert abs(emulator.mean(settings) - toys.curve(settings)).mean() < 0.02


def test_files_are_named_and_left_out(tmp_path):
    design, runs = ensemble(flow, 12)
    runs[7, 20] = 900
    for row, run in enumerate(runs):
        np.save(tmp_path / f"r{row}.npy", run)
    lines = "".join(f"{row},{a},{b}\n" for row, (a, b) in enumerate(design))
    (tmp_path / "design.csv").write_text(f"run,a,b\n{lines}")
    (tmp_path / "study.yaml").write_text(
        "parameters: {a: [0, 1], b: [0, 1]}\n"
        "levels: [{name: f, design: design.csv, outputs: 'r{run}.npy'}]"
    )
    with pytest.warns(TorchcalWarning, match=r"row 8: .*r7.npy reaches 900"):
        study = read_study(tmp_path / "study.yaml", skip_failed=True)
    np.testing.assert_array_equal(study.fine.matrix(), np.delete(runs, 7, axis=0))


def test_a_run_stays_if_too_few_would_be_left_to_train():
    design, runs = ensemble(flow, 4)
    runs[1, 20] = 1e6
    assert list(named(design, runs)) == [1]
    assert len(Study(SQUARE, [Level("f", design, runs)]).fine.without_failed({})) == 4


@pytest.mark.parametrize("name", ["buscot", "frome", "selinsgrove_10k"])
def test_real_runs_are_sound(data, name):
    study = read_study(data / name / "study.yaml", levels="10m" if "10k" in name else None)
    assert len(study.fine.without_failed({})) == len(study.fine)
