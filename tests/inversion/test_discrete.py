"""Inverse networks with integers and categories."""

from pathlib import Path

import numpy as np
import pytest

import torchcal
from torchcal import Level, Parameter, Study
from torchcal.core.errors import InputError

STEPS = np.arange(12) / 11


def simulate(layers, weir):
    return np.outer(layers, STEPS) + np.outer(weir, np.cos(6 * STEPS))


def study(choices=("open", "shut")):
    layers, weir = np.divmod(np.arange(24), 2)
    parameters = [Parameter("layers", 0, 11, integer=True), Parameter("weir", choices=choices)]
    return Study(parameters, [Level("runs", np.c_[layers, weir], simulate(layers, weir))])


def test_a_saved_network_answers_in_whole_values_and_text():
    model = torchcal.load(Path(__file__).parents[1] / "fixtures/inverse-3")
    found = model.invert(simulate([3, 8], [1, 0]))
    assert found["layers_median"].dtype.kind == "i"
    assert list(found["layers_median"]) == [3, 8]
    assert list(found["weir_median"]) == ["shut", "open"]


def test_choices_without_an_order_are_refused():
    with pytest.raises(InputError, match=r"choices of weir .* have no order"):
        torchcal.train(study(("open", "shut", "gone")), model="inverse")
