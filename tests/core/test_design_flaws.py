import itertools
import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

from torchcal import Level, Parameter, Prior, Study, TorchcalWarning
from torchcal.core.design_flaws import design_flaws, study_report, usual_runs
from torchcal.core.layouts import Layout
from torchcal.core.parameters import ParameterSpace
from torchcal.formats.study.flaws import warn_of_tables
from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.designs.draws import draw_settings
from torchcal.simulation.designs.filling import more_settings, nested_designs


def cube(size):
    return ParameterSpace.of(dict.fromkeys("abcdefgh"[:size], (0, 1)))


def grid(*counts):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in counts))))


def sweeps(size, values):
    arms = [np.where(np.arange(size) == axis, v, 0.5) for axis in range(size) for v in values]
    return np.array([np.full(size, 0.5), *arms])


A, B, C = qmc.LatinHypercube(3, rng=0).random(30).T
WEAK = [
    (grid(3, 3, 3), "few values of a (3), b (3), c (3)"),
    (grid(5, 5)[1:], "few values of a (5), b (5)"),
    (np.r_[grid(3, 3, 3), np.c_[A, B, C][:5]], "few values of a (8)"),
    (np.c_[A, np.round(2 * B) / 2], "few values of b (3)."),
    (sweeps(3, [0, 0.17, 0.33, 0.67, 0.83, 1]), "one parameter at a time"),
    (sweeps(4, [0, 1])[1:], "one parameter at a time"),
    (np.r_[np.c_[A[:9], [0.5] * 9], np.c_[[A[0]] * 9, B[:9]]], "one parameter at a time"),
    (np.c_[A, B, 0 * C + 0.5], "c never varies: it is 0.5"),
    (np.c_[A, B, 0.95 * (1 - A) + 0.05 * C], "a and c move together"),
    (np.c_[A, 4 * (A - 0.5) ** 2], "a and b move together"),
    (np.c_[A, B, C, (A + C) / 2], "a, c and d move together"),
    (np.c_[A / 2, B], "a was run only from"),
    (np.c_[A, 0.5 * B + 0.5 * (B > 0.5)], "No run has b between 0.2"),
    (np.sort(qmc.Sobol(2, rng=0).random(64)), "No run has both a above 0.5 and b below 0.5"),
]
MIXED = ParameterSpace.of(
    [
        Parameter("n", 1e-3, 1, log=True),
        Parameter("z", -5, 5, prior=Prior("beta", alpha=5, beta=5)),
        Parameter("k", 1, 20, integer=True),
        Parameter("scheme", choices=("a", "b", "c")),
    ]
)
SPACES = [*map(cube, (1, 2, 3, 8)), MIXED, ParameterSpace.of(cube(4), list("abc"))]


@pytest.mark.parametrize(("design", "words"), WEAK)
def test_a_weak_design_is_named_and_the_advised_runs_repair_it(design, words):
    space = cube(design.shape[1])
    (flaw,) = design_flaws(space, design)
    assert words in flaw
    more = more_settings(space, design, usual_runs(space))
    assert design_flaws(space, np.r_[design, more]) == []


@settings(max_examples=60)
@given(st.sampled_from(SPACES), st.integers(3, 80), st.integers(0, 999))
def test_random_and_quasi_random_designs_are_sound(space, runs, seed):
    random = np.random.default_rng(seed)
    even = space.from_unit(random.random((runs, len(space))))
    even[:, space.shares] = random.dirichlet(np.ones(3), runs)[:, : len(space.shares)]
    sobol = nested_designs(space, [runs], method="sobol", seed=seed)[0]
    for design in [even, sobol, *([] if space.mixture else [draw_settings(space, runs, random)])]:
        if space.categorical.any() and len(set(design[:, -1])) < 3:
            continue  # a choice that chance left out is unknown all the same
        assert design_flaws(space, design) == []
        assert not Layout(space, design).gridded().any()


@settings(max_examples=12)
@given(st.sampled_from(SPACES[:-1]), st.integers(3, 12), st.integers(0, 12), st.integers(0, 99))
def test_nested_latin_hypercubes_are_sound(space, fine, more, seed):
    for design in nested_designs(space, [fine + more, fine], seed=seed):
        assert design_flaws(space, np.repeat(design, 2, axis=0)) == []


def test_a_choice_is_missed_or_tied_to_a_range():
    space = ParameterSpace.of({"a": (0, 1), "scheme": ["x", "y", "z"]})
    assert design_flaws(space, np.c_[A, B > 0.5]) == ["No run has scheme = z."]
    assert "a and scheme move together" in design_flaws(space, np.c_[A, np.floor(3 * A)])[0]


def test_a_parameter_that_a_level_lacks_is_no_flaw():
    levels = [Level("c", A, A, absent="b"), Level("f", np.c_[A, B], A)]
    assert study_report(Study(cube(2), levels)) == ""


@pytest.mark.parametrize(("weak", "key"), [("f", "extend=20"), ("c", "extend=[20,0]")])
def test_the_command_in_the_warning_repairs_the_study(cli, tmp_path, weak, key):
    path = tmp_path / "my study.yaml"
    levels = ", ".join(f"{{name: {n}, design: {n}.csv, outputs: '{n}{{run}}.npy'}}" for n in "cf")
    path.write_text(f"parameters: {{a: [0, 1], b: [0, 1]}}\nlevels: [{levels}]")
    for name in "cf":
        rows = enumerate(grid(3, 3) if name == weak else np.c_[A, B])
        lines = "".join(f"{run},{a},{b}\n" for run, (a, b) in rows)
        (tmp_path / f"{name}.csv").write_text(f"run,a,b\n{lines}")
    with pytest.warns(TorchcalWarning, match=f"level '{weak}' is weak") as caught:
        warn_of_tables(read_study_file(path))
    command = shlex.split(str(caught[0].message).partition("with: torchcal ")[2])
    assert command[-1] == key
    assert "weak" in cli(*command[:-1])
    assert "weak" not in cli(*command)


def test_the_real_studies_are_sound(data, recwarn):
    for path in data.glob("*/study*.yaml"):
        warn_of_tables(read_study_file(path))
    assert not [each for each in recwarn if each.category is TorchcalWarning]
