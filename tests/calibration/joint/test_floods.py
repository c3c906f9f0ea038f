"""Several floods, emulators and priors in one calibration."""

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import linalg, stats

import torchcal
from tests.calibration.joint.linear import (
    RANGES,
    SD,
    SPEED,
    STAGE,
    assert_is_least_squares,
    calibrate,
    seen,
    simulator,
)
from torchcal import InputError, Parameter, Posterior, TorchcalWarning

STAGES, SPEEDS = simulator(), simulator(SPEED)
FIRST, SECOND = seen(STAGE, [1, -1, 3], 1), seen(SPEED, [1, -1, 6], 2)
KNOWN = [
    {"file": FIRST, "emulator": STAGES, "fixed": {"discharge": 3}},
    {"file": SECOND, "emulator": SPEEDS, "fixed": {"Discharge": 6}},
]
BOTH = np.vstack([STAGE, SPEED])[:, :2], np.r_[FIRST - 3 * STAGE[:, 2], SECOND - 6 * SPEED[:, 2]]


@pytest.fixture(scope="module")
def first():
    return calibrate(STAGES, FIRST, fixed={"discharge": 3}, ess=8000)


def test_a_fixed_parameter_is_held(first):
    assert first.space.names == ["rough", "width"]
    assert_is_least_squares(first, BOTH[0][:12], BOTH[1][:12])


def test_two_floods_share_by_name_and_say_what_each_adds():
    posterior = calibrate(None, KNOWN)
    assert_is_least_squares(posterior, *BOTH)
    assert posterior.warnings == []
    both, alone = (np.linalg.inv(x.T @ x).diagonal() for x in (BOTH[0], BOTH[0][:12]))
    narrows = posterior.contributions[1]["narrows"]
    assert list(narrows.values()) == pytest.approx(1 - np.sqrt(both / alone), abs=0.01)
    assert any("observation 2 narrows" in each for each in posterior.findings)


def test_one_flood_after_the_other_is_both_at_once(first, tmp_path):
    first.save(tmp_path / "first")
    posterior = calibrate(None, KNOWN[1:], prior=tmp_path / "first")
    assert_is_least_squares(posterior, *BOTH)
    assert posterior.prior["rough"].values.std() == pytest.approx(
        first.draws["rough"].values.std(), rel=0.05
    )
    assert posterior.warnings == []


def test_a_flood_has_its_own_parameters_and_they_are_not_handed_on(tmp_path):
    own = [KNOWN[0], {"file": SECOND, "emulator": SPEEDS, "own": ["discharge"]}]
    calibrate(None, own).save(tmp_path / "both")
    posterior = Posterior.load(tmp_path / "both")
    assert posterior.space.names == ["rough", "width", "discharge_2"]
    assert [(f.fixed, f.own) for f in posterior.floods] == [
        ({"discharge": 3}, []),
        ({}, ["discharge_2"]),
    ]
    design = np.column_stack([BOTH[0], np.r_[np.zeros(12), SPEED[:, 2]]])
    assert_is_least_squares(posterior, design, np.r_[BOTH[1][:12], SECOND])
    later = calibrate(None, own, prior=posterior, ess=200)
    assert later.prior["discharge_2"].std() == pytest.approx(10 / 12**0.5, rel=0.05)


def test_observations_of_one_named_flood_share_its_own_parameters():
    items = [
        {"file": FIRST, "flood": 2007, "own": "discharge"},
        {"file": SECOND, "flood": 2007, "emulator": SPEEDS},
        {"file": FIRST, "own": ["discharge"], "priors": {"discharge": [2, 4]}},
    ]
    trace = poutine.trace(torchcal.pyro_model(STAGES, items, sd=SD, discrepancy="none")).get_trace()
    assert set(trace.stochastic_nodes) == {"rough", "width", "discharge_2007", "discharge_3"}
    assert trace.nodes["discharge_3"]["fn"].support.upper_bound == 4


@pytest.mark.parametrize(
    "prior", [{"kind": "Normal", "mean": 0.5, "sd": 0.1}, torch.distributions.Normal(0.5, 0.1)]
)
def test_priors_replace_the_studys(prior):
    posterior = calibrate(None, KNOWN[:1], priors={"Rough": prior})
    design = np.vstack([BOTH[0][:12], [SD / 0.1, 0]])
    assert_is_least_squares(posterior, design, np.r_[BOTH[1][:12], 0.5 * SD / 0.1])


def test_a_shared_range_is_the_overlap_and_a_stretched_prior_keeps_its_form():
    beta = Parameter("rough", -5, 5, {"kind": "beta", "alpha": 2, "beta": 5})
    rest = [Parameter(name, *RANGES[name]) for name in ("width", "discharge")]
    emulators = simulator(STAGE, [beta, *rest]), simulator(SPEED, RANGES | {"rough": (0, 9)})
    items = [each | {"emulator": e} for each, e in zip(KNOWN, emulators, strict=True)]
    with pytest.warns(TorchcalWarning, match="'rough' different priors"):
        rough = torchcal.pyro_model(None, items, discrepancy="none").space.parameters[0]
    law = stats.beta(2, 5, -5, 10)
    assert (rough.low, rough.high) == (0, 5)
    assert rough.quantile(np.array(0.5)) == pytest.approx(law.isf(law.sf(0) / 2), rel=1e-3)


def test_two_that_disagree_are_named_even_with_unknown_errors(first):
    apart = [KNOWN[0], KNOWN[0] | {"file": seen(STAGE, [2, -1, 3], 3)}]
    with pytest.warns(TorchcalWarning) as caught:
        calibrate(None, apart, sd=None, discrepancy="auto", ess=400)
    assert any("observation 1 and observation 2 disagree" in str(each.message) for each in caught)
    with pytest.warns(TorchcalWarning) as caught:
        calibrate(None, apart[1:], prior=first, ess=400)
    assert any("disagree with the earlier posterior" in str(each.message) for each in caught)


def test_an_unknown_datum_is_one_more_unknown_and_is_suggested():
    gauge = KNOWN[1] | {"file": SECOND - 40}
    posterior = calibrate(None, [KNOWN[0], gauge | {"datum_offset": "infer"}])
    design = np.column_stack([BOTH[0], linalg.block_diag(np.zeros((12, 0)), -np.ones((12, 1)))])
    values, names = BOTH[1] - 40 * (np.arange(24) >= 12), ["rough", "width", "datum_offset_2"]
    assert_is_least_squares(posterior, design, values, names)
    assert posterior.space.names == names[:2] and posterior.warnings == []
    with pytest.warns(TorchcalWarning) as caught:
        calibrate(None, [gauge], ess=200)
    assert any("about 40 below the model" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("own", "keys", "message"),
    [
        ({}, {"fixed": {"flow": 1}}, "no parameter 'flow'.*discharge"),
        ({}, {"fixed": {"discharge": 11}}, "discharge cannot be fixed at 11.*0 to 10"),
        ({}, {"fixed": {"discharge": "high"}}, "discharge cannot be fixed at 'high'"),
        ({}, {"fixed": {"discharge": [1, 2]}}, "discharge cannot be fixed at"),
        ({}, {"fixed": ["discharge"]}, "fixed cannot be of type list"),
        ({}, {"fixed": dict.fromkeys(RANGES, 1)}, r"Every parameter is fixed \(rough, width"),
        ({}, {"priors": {"rouhg": "uniform"}}, "named 'rouhg'. Did you mean 'rough'"),
        ({}, {"priors": {"rough": [0, 6]}}, "priors.rough: 0 to 6 is no part of"),
        ({}, {"priors": {"rough": {"kind": "normal"}}}, "'rough'.*needs 'mean'"),
        ({}, {"prior": 3}, "prior cannot be of type int"),
        ({"own": ["flow"]}, {}, "observation 2: no parameter is named 'flow'"),
        ({"own": ["width"], "fixed": {"width": 1}}, {}, "width is fixed and also its own"),
        ({"fixed": {"width": 1}, "priors": {"width": [0, 1]}}, {}, "no inferred parameter"),
        ({"flood": "a/b", "own": ["width"]}, {}, "'width_a/b' cannot name"),
        (
            {"emulator": simulator(SPEED, RANGES | {"width": (6, 7)})},
            {},
            "'width' cannot be shared.*-5 to 5 for observation 1 but 6 to 7 for observation 2",
        ),
    ],
)
def test_bad_input_is_named(own, keys, message):
    with pytest.raises(InputError, match=message):
        calibrate(STAGES, [FIRST, {"file": SECOND} | own], **keys)


def test_an_observation_needs_an_emulator_and_a_prior_needs_a_shared_name(first):
    with pytest.raises(InputError, match="'emulator' is not set for observation 2"):
        calibrate(None, [KNOWN[0], SECOND])
    other = simulator(STAGE, dict.fromkeys("abc", (0, 1)))
    with pytest.raises(InputError, match="is of rough, width, and shares none of a, b, c"):
        calibrate(other, FIRST, prior=first)
