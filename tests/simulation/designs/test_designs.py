import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import beta, qmc

from torchcal.core.errors import InputError
from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.tables.sheets import read_table
from torchcal.simulation.designs.filling import more_settings, nested_designs, spread_among
from torchcal.simulation.designs.tables import add_runs

SPACE = ParameterSpace.of(
    [Parameter("n", 0.02, 0.1), Parameter("k", 1e-9, 1e-3, log=True), Parameter("z", 1e6, 1e6 + 1)]
)
STUDY = """\
parameters: {n: [0.02, 0.1], w: [0.9, 1.1]}
levels:
  - {name: coarse, design: c.csv, outputs: 'c/{run}.asc', runs: 12}
  - {name: fine, design: f.csv, outputs: 'f/{run}.asc', runs: 4}
"""


def is_latin(unit):
    return all(len(set((column * len(unit) + 1e-3).astype(int))) == len(unit) for column in unit.T)


@settings(max_examples=10)
@given(st.integers(1, 8), st.integers(0, 12), st.integers(0, 99))
def test_levels_are_nested_latin_hypercubes(fine, more, seed):
    coarse, finest = nested_designs(SPACE, [fine + more, fine], seed=seed)
    np.testing.assert_array_equal(coarse[:fine], finest)
    assert len(coarse) == fine + more
    assert is_latin(SPACE.to_unit(coarse))
    assert is_latin(SPACE.to_unit(finest))


def test_maximin_beats_the_best_of_a_thousand_random_hypercubes():
    (design,) = nested_designs(SPACE, [30])
    sampler = qmc.LatinHypercube(3, rng=0)
    assert pdist(SPACE.to_unit(design)).min() > max(
        pdist(sampler.random(30)).min() for _ in range(1000)
    )


def test_extension_keeps_rows_and_nesting_and_fills_gaps():
    before = nested_designs(SPACE, [20, 8])
    after = nested_designs(SPACE, [40, 16], existing=before)
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(new[: len(old)], old)
    assert {tuple(row) for row in after[1]} <= {tuple(row) for row in after[0]}
    assert is_latin(SPACE.to_unit(after[1]))


def test_sobol_extension_continues_the_sequence():
    first = nested_designs(SPACE, [10, 3], method="sobol", seed=4)
    coarse, fine = nested_designs(SPACE, [32, 8], method="sobol", seed=4, existing=first)
    np.testing.assert_allclose(SPACE.to_unit(coarse), qmc.Sobol(3, rng=4).random(32), atol=1e-6)
    np.testing.assert_array_equal(fine, coarse[:8])


def test_shares_fill_the_slices_of_their_marginals():
    space = ParameterSpace.of(dict.fromkeys("abcd", (0, 1)) | {"n": (2, 3)}, list("abcd"))
    (design,) = nested_designs(space, [40])
    np.testing.assert_allclose(design[:, :4].sum(axis=1), 1, atol=1e-11)
    filled = [len(set((beta(1, 3).cdf(share) * 40).astype(int))) for share in design.T[:4]]
    assert min(filled) >= 36  # 40 random points fill about 25
    assert is_latin(design[:, 4:] - 2)


@pytest.mark.parametrize("method", ["lhs", "sobol"])
@pytest.mark.parametrize("ranges", [[(0.8, 0.95), (0, 0.2), (0.01, 0.02)], [(0, 0.34)] * 3])
def test_shares_respect_narrow_ranges(method, ranges):
    space = ParameterSpace.of(dict(zip("abc", ranges, strict=True)), list("abc"))
    (design,) = nested_designs(space, [12], method=method)
    np.testing.assert_allclose(space.matrix(design), design, atol=1e-9)
    assert len(np.unique(design, axis=0)) == 12


def test_impossible_designs_are_refused():
    with pytest.raises(InputError, match="sum to one"):
        nested_designs(ParameterSpace.of({"a": (0, 0.3), "b": (0, 0.3)}, ["a", "b"]), [5])
    with pytest.raises(InputError, match="at most"):
        more_settings(SPACE, np.zeros((0, 3)), 10**9)


def test_command_only_ever_adds_rows(cli, tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    cli("design", "study=study.yaml")
    first = (tmp_path / "c.csv").read_bytes()
    cli("design", "study=study.yaml", "seed=5")
    cli("design", "study=study.yaml", "runs=[3,2]")
    assert (tmp_path / "c.csv").read_bytes() == first
    cli("design", "study=study.yaml", "extend=[6,2]")
    assert (tmp_path / "c.csv").read_bytes().startswith(first)
    assert read_table("c.csv")["run"].tolist() == list(range(1, 19))
    assert read_table("outputs/design/added.csv")["level"].tolist() == ["coarse"] * 6 + ["fine"] * 2
    assert not (tmp_path / "previous").exists()


def test_a_users_own_table_keeps_its_text_and_its_original(tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    original = "Run;W;N;note\r\nr007;1,0;0,0305;Überflutung\r\n".encode("cp1252")
    (tmp_path / "f.csv").write_bytes(original)
    study = read_study_file(tmp_path / "study.yaml")
    assert len(add_runs(study, study.levels[1:], [np.array([[0.05, 0.95]])])) == 1
    text = (tmp_path / "f.csv").read_text(encoding="utf-8")
    assert text == "Run,W,N,note\nr007,1.0,0.0305,Überflutung\nr008,0.95,0.05,\n"
    assert (tmp_path / "previous/1/f.csv").read_bytes() == original


def test_a_table_with_only_its_header_is_filled(cli, tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    (tmp_path / "f.csv").write_text("w,n,run\n")
    cli("design", "study=study.yaml")
    assert read_table("f.csv")["run"].tolist() == [1, 2, 3, 4]


def test_a_new_row_never_claims_an_existing_output(cli, tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    (tmp_path / "f").mkdir()
    (tmp_path / "f/2.asc").write_text("someone's run")
    assert "2.asc exists" in cli("design", "study=study.yaml", status=2)
    assert not list(tmp_path.glob("*.csv"))


@pytest.mark.parametrize("key", ["runs=[5]", "extend=-1", "runs=many", "method=grid", "runs=1e9"])
def test_bad_keys_are_named(cli, tmp_path, key):
    (tmp_path / "study.yaml").write_text(STUDY)
    assert key.partition("=")[0] in cli("design", "study=study.yaml", key, status=2)


MIXED = ParameterSpace.of(
    [
        Parameter("n", 0.02, 0.1),
        Parameter("layers", 1, 5, integer=True),
        Parameter("scheme", choices=("a", "b", "c")),
    ]
)
MIXED_STUDY = """\
parameters:
  n_channel: [0.02, 0.1]
  layers: {low: 1, high: 5, integer: true}
  scheme: {choices: ["4", "2", full]}
levels:
  - {name: coarse, design: c.csv, outputs: 'c/{run}.asc', runs: 15, absent: [scheme]}
  - {name: fine, design: f.csv, outputs: 'f/{run}.asc', runs: 6}
"""


@settings(max_examples=10)
@given(st.integers(1, 12), st.integers(0, 12), st.integers(0, 12), st.integers(0, 99))
def test_whole_values_are_balanced_when_nested_and_extended(fine, more, extra, seed):
    first = nested_designs(MIXED, [fine + more, fine], seed=seed)
    for design in [*first, *nested_designs(MIXED, [fine + extra], existing=first[1:], seed=seed)]:
        for parameter, column in list(zip(MIXED, design.T, strict=True))[1:]:
            counts = (column[:, None] == parameter.values).sum(axis=0)
            assert counts.sum() == len(design)
            assert np.ptp(counts) <= 1


def test_each_choice_gets_runs_all_over_the_range():
    (design,) = nested_designs(MIXED, [30])
    for choice in range(3):
        assert np.ptp(MIXED.to_unit(design[design[:, 2] == choice])[:, :2], axis=0).min() > 0.7


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_whole_values_alone_are_never_repeated(method):
    space = MIXED.without(["n"])
    for asked, made in ((14, 14), (40, 15)):
        (design,) = nested_designs(space, [asked], method=method)
        assert len(np.unique(design, axis=0)) == len(design) == made


def test_tables_hold_labels_and_lack_absent_parameters(cli, tmp_path):
    (tmp_path / "study.yaml").write_text(MIXED_STUDY)
    (tmp_path / "f.csv").write_text("run,N Channel,layers,scheme\n7.0,0.05,2,4\n")
    cli("design", "study=study.yaml")
    cli("design", "study=study.yaml", "extend=3")
    coarse, fine = (pd.read_csv(name, dtype=str) for name in ("c.csv", "f.csv"))
    assert list(coarse) == ["run", "n_channel", "layers"]
    assert fine["run"].tolist() == ["7.0", *map(str, range(8, 16))]
    assert fine["scheme"].value_counts().to_dict() == {"4": 3, "2": 3, "full": 3}
    assert set(fine["layers"]) == set("12345")
    assert set(fine["N Channel"]) < set(coarse["n_channel"])
    added = pd.read_csv("outputs/design/added.csv", dtype=str)
    assert added["scheme"].isna().tolist() == [True] * 3 + [False] * 3
    assert added["layers"].tolist() == fine["layers"].tolist()[-3:] * 2


def test_runs_among_candidates_are_spread_and_new():
    space = ParameterSpace.of({"n": (0.02, 0.1), "w": (0.9, 1.1)})
    line = np.column_stack([np.linspace(0.04, 0.06, 9), np.ones(9)])
    assert spread_among(space, line, line[:1], 2)[:, 0] == pytest.approx([0.06, 0.05])
    assert len(spread_among(space, line, line[:1], 50)) == 8
