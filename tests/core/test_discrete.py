"""Integers, categories, and coarse levels that lack parameters."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchcal.core.errors import InputError
from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.core.priors import Prior
from torchcal.core.study import Level, Study

SPACE = ParameterSpace(
    (
        Parameter("n", 0.01, 0.1),
        Parameter("layers", 2, 6, integer=True),
        Parameter("scheme", choices=("Inertial", "full swe", "Roe"), prior=[2, 1, 1]),
    )
)


def test_the_cube_gives_each_whole_value_equal_room():
    settings = SPACE.from_unit(np.tile((np.arange(300) + 0.5)[:, None] / 300, 3))
    assert np.bincount(settings[:, 1].astype(int)).tolist() == [0, 0, 60, 60, 60, 60, 60]
    assert np.bincount(settings[:, 2].astype(int)).tolist() == [100, 100, 100]


@pytest.mark.parametrize("seed", range(20))
def test_whole_values_survive_the_cube(seed):
    low, count = np.random.default_rng(seed).integers(1, 500, 2).tolist()
    parameter = Parameter("k", low, low + count, integer=True, log=bool(seed % 2))
    space, values = ParameterSpace((parameter,)), parameter.values[:, None]
    assert np.array_equal(space.from_unit(space.to_unit(values)), values)


def test_tables_hold_text_and_matrices_hold_indices():
    table = {"N": [0.02, 0.03], "Layers": ["3.0", 6], "scheme": [" roe", "FULL_SWE"]}
    settings = SPACE.matrix(table)
    assert settings.tolist() == [[0.02, 3, 2], [0.03, 6, 1]]
    labelled = SPACE.labelled(settings)
    assert labelled.to_csv(index=False).split("\n")[1] == "0.02,3,Roe"
    for same in (labelled, settings, labelled.to_numpy().tolist()):
        assert np.array_equal(SPACE.matrix(same), settings)


def test_choices_that_are_numbers_are_never_taken_for_indices():
    space = ParameterSpace((Parameter("order", choices=(1, 2, 4)),))
    assert space.matrix({"order": [1, 2.0, "4"]}).ravel().tolist() == [0, 1, 2]
    assert space.labelled(space.matrix([1.0, 2.0]))["order"].tolist() == ["2", "4"]
    with pytest.raises(InputError, match="not a choice"):
        space.matrix({"order": [0]})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.02, 2.5, "Roe"], "not a whole number"),
        ([0.02, 7, "Roe"], "outside its range"),
        ([0.02, 3, "Row"], "not a choice.*Roe"),
        ([0.02, 3, "1"], "not a choice"),
        ([0.02, 3, 0.5], "not a choice"),
    ],
)
def test_bad_settings_are_named(row, message):
    with pytest.raises(InputError, match=message):
        SPACE.matrix([row])


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("uniform", stats.uniform(0, 20)),
        ("log-uniform", stats.loguniform(0.1, 20)),
        (Prior("normal", 3, 1.5), stats.norm(3, 1.5)),
        (Prior("log-normal", 1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (Prior("beta", alpha=0.5, beta=2), stats.beta(0.5, 2, 0.5, 8)),
    ],
)
def test_an_integer_has_the_probability_of_what_rounds_to_it(prior, law):
    parameter = Parameter("k", 1, 8, prior, integer=True)
    masses = np.diff(law.cdf(np.arange(0.5, 9)))
    np.testing.assert_allclose(parameter.probabilities, masses / masses.sum())
    drawn = parameter.quantile((np.arange(4000) + 0.5) / 4000).astype(int)
    np.testing.assert_allclose(np.bincount(drawn)[1:] / 4000, parameter.probabilities, atol=1e-3)


def test_torch_distributions_are_priors_for_integers():
    from torch.distributions import Gamma, Poisson

    for law, masses in (
        (Poisson(2.0), stats.poisson.pmf(range(1, 7), 2)),
        (Gamma(3.0, 1.0), np.diff(stats.gamma.cdf(np.arange(0.5, 7), 3))),
    ):
        found = Parameter("k", 1, 6, law, integer=True).probabilities
        np.testing.assert_allclose(found, masses / masses.sum(), rtol=1e-3)


def test_weights_by_name_and_a_choice_that_never_happens():
    scheme = replace(SPACE.parameters[2], prior={"roe": 0, "inertial": 1, "Full SWE": 3})
    assert scheme.probabilities.tolist() == [0.25, 0.75, 0]
    assert scheme.quantile(np.array([0, 0.2, 0.3, 1])).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "keys",
    [
        {"choices": ("a",)},
        {"choices": ("a", "A")},
        {"choices": "ab"},
        {"choices": ("a", "b"), "low": 1, "high": 2},
        {"choices": ("a", "b"), "prior": "log-uniform"},
        {"choices": ("a", "b"), "prior": {"a": 1}},
        {"choices": ("a", "b"), "prior": [1, -1]},
        {"choices": ("a", "b"), "prior": [1, 1, 1]},
        {"low": 0.5, "high": 3, "integer": True},
        {"low": 0, "high": 1e9, "integer": True},
        {"low": 0, "high": 1, "prior": [1, 1]},
        {},
    ],
)
def test_bad_parameters_are_named(keys):
    with pytest.raises(InputError, match="'k'"):
        Parameter("k", **keys)


def test_state_is_plain_and_unchanged_for_real_numbers():
    state = json.loads(json.dumps(SPACE.state()))
    assert ParameterSpace.from_state(state) == SPACE
    prior = {"kind": "uniform", "mean": None, "sd": None, "alpha": None, "beta": None}
    released = {"name": "n", "low": 0.01, "high": 0.1, "prior": prior, "log": False}
    assert json.dumps(state["parameters"][0]) == json.dumps(released)


def study_with(design, **keys):
    fine = Level("fine", [[0.02, 3, "Roe"]], [1.0])
    return Study(SPACE, [Level("coarse", design, [1.0, 2.0], **keys), fine])


@pytest.mark.parametrize(
    "design",
    [
        {"n": [0.02, 0.05]},
        np.array([0.02, 0.05]),
        np.array([[0.02, 2, 0], [0.05, 3, 1]]),
        {"n": [0.02, 0.05], "Scheme": ["", ""]},
    ],
)
def test_what_a_coarse_level_lacks_is_constant(design):
    study = study_with(design, absent=["Layers", "scheme"])
    for each in (study, study.select("coarse"), study.with_levels([study.levels[0].cached()])):
        assert each.inputs(each.levels[0]).tolist() == [[0.02, 4, 1], [0.05, 4, 1]]
        assert each.absent(each.levels[0]).tolist() == [False, True, True]
    assert not study.absent(study.fine).any()


def test_a_missing_column_is_absent_unless_it_may_be_misspelt():
    design = pd.DataFrame({"run": [1, 2], "n": [0.02, 0.05], "layers": [2, 3]})
    with pytest.warns(UserWarning, match="no column for scheme"):
        assert study_with(design).levels[0].absent == ("scheme",)
    with pytest.raises(InputError, match="column named 'scheme'"):
        study_with(design.assign(sceme="Roe"))
    with pytest.raises(InputError, match="column named 'scheme'"):
        Study(SPACE, [Level("fine", design, [1.0, 2.0])])
