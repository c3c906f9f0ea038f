"""What Python programs do with inverse models and upskillers alike."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcal
from tests.inversion.test_training import TINY, ramps
from tests.upskilling import toy

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def trained(name, seed=3):
    if name == "lsg":
        return torchcal.train(toy.study(), model=toy.config(steps=2), seed=seed)
    return torchcal.train(ramps(), model=TINY | {"name": name, "epochs": 1}, seed=seed)


def answer(model):
    if hasattr(model, "upskill"):
        return model.upskill(toy.event("coarse", 2.45))
    return model.invert(1 + 0.4 * np.arange(6))


@pytest.mark.parametrize("name", ["lsg", "dnnq", "inverse"])
def test_the_callers_state_neither_matters_nor_changes(name):
    def in_inference_mode(seed):
        with torch.inference_mode():
            return answer(trained(name, seed))

    state = torch.get_rng_state()
    model = trained(name)
    expected = answer(model)
    with ThreadPoolExecutor(2) as pool:
        same, _ = pool.map(in_inference_mode, [np.int64(3), None])
    assert same.equals(expected)
    torchcal.load(FIXTURES / f"{name}-1")
    assert torch.get_rng_state().equal(state)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert answer(twin).equals(expected)


def test_the_default_dtype_neither_matters_nor_changes(request):
    expected = answer(trained("dnnq"))
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    assert answer(trained("dnnq")).equals(expected)
    assert torch.get_default_dtype() == torch.float64


@pytest.mark.parametrize("name", ["lsg", "dnnq"])
def test_arguments_are_checked_at_the_door(name):
    model = torchcal.load(FIXTURES / f"{name}-1")
    use = model.upskill if name == "lsg" else model.invert
    for wrong in (None, 3.5, object(), {}, [None]):
        with pytest.raises(torchcal.InputError):
            use(wrong)
    with pytest.raises(torchcal.InputError, match="seed=-1"):
        trained(name, seed=-1)
