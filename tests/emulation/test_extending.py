"""The emulator as a GPyTorch model, with a user's kernel and network, and as a Python object."""

import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from torch import nn

import torchcal
from tests import toys
from torchcal import InputError
from torchcal.emulation.gp.kernel import FidelityKernel

STUDY, NEW = toys.curves(), toys.design(20, seed=9)
QUICK = {"fit": {"steps": 15, "restarts": 1}}


class Cauchy(kernels.Kernel):
    """Knows nothing of batches or of `diag`."""

    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.tensor(0.0))

    def forward(self, x1, x2, **_):
        return (1 + (x1[:, None] - x2).square().sum(dim=-1)) ** -self.power.exp()


def network(activation=nn.Tanh):
    twice = nn.Linear(3, 3)
    layers = [
        nn.utils.spectral_norm(nn.Linear(2, 3)),
        nn.BatchNorm1d(3),
        activation(),
        nn.Dropout(),
        twice,
        twice,
    ]
    return nn.Sequential(*layers)


def error(emulator):
    return np.sqrt(np.mean((emulator.mean(NEW) - toys.curve(NEW)) ** 2))


@pytest.fixture(scope="module")
def custom():
    return torchcal.train(STUDY, model=QUICK, kernel=kernels.RQKernel, features=network)


@pytest.mark.parametrize("name", ["default", "owen", "heteroscedastic"])
def test_the_gp_is_a_gpytorch_model_that_agrees_with_the_emulator(name):
    emulator = torchcal.train(STUDY, model=QUICK | {"name": name, "components": 2})
    gp, x, before = emulator.gp, torch.tensor(NEW), emulator.mean(NEW)
    assert isinstance(gp, gpytorch.models.ExactGP)
    with torch.no_grad():
        runs = gp.likelihood(gp(x))
    mean = emulator.shift + emulator.scale * runs.mean.T.numpy()
    variance = emulator.scale**2 * (emulator.bands.widening(x) * runs.variance.T).numpy()
    assert mean == pytest.approx(emulator.coefficient_mean(x).numpy(), abs=1e-6)
    assert variance == pytest.approx(emulator.coefficient_variance(x).numpy(), rel=1e-3)

    with pytest.raises(InputError, match="levels from 0 to 1"):
        gp(x, 2)

    marginal = gpytorch.ExactMarginalLogLikelihood(gp.likelihood, gp.train())
    marginal(gp(*gp.train_inputs), gp.train_targets).sum().backward()
    torch.optim.Adam(gp.parameters(), 0.1).step()
    assert (emulator.mean(NEW) == before).all()
    tuned = emulator.with_gp(gp).coefficient_mean(x).numpy()
    moved = emulator.shift + emulator.scale * gp.eval()(x).mean.T.detach().numpy()
    assert tuned == pytest.approx(moved, abs=1e-6) and tuned != pytest.approx(mean, abs=1e-6)


def test_training_and_prediction_go_through_the_kernel(monkeypatch):
    forward, before = FidelityKernel.forward, torchcal.train(STUDY, model=QUICK)
    variance = before.coefficient_variance(torch.tensor(NEW))
    monkeypatch.setattr(FidelityKernel, "forward", lambda *a, **k: 0.5 * forward(*a, **k))
    assert (before.coefficient_variance(torch.tensor(NEW)) > variance).all()
    sds = [each.gp.covar_module.log_sd for each in (before, torchcal.train(STUDY, model=QUICK))]
    assert not torch.allclose(*sds)


@pytest.mark.parametrize(
    "kernel",
    [
        Cauchy,
        kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)) + kernels.PolynomialKernel(2),
        kernels.RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(3, 3), active_dims=[0])
        * kernels.PeriodicKernel(active_dims=[1]).initialize(period_length=5.0),
    ],
    ids=["unbatched", "sum", "product"],
)
def test_any_kernel_is_fitted_for_each_component_and_level(kernel, tmp_path):
    emulator = torchcal.train(STUDY, model=QUICK, kernel=kernel)
    assert error(emulator) < 0.05
    first = next(emulator.gp.covar_module.base_kernel.parameters())
    assert first.shape[:2] == (2, 2) and len(first.unique()) == 4
    emulator.save(tmp_path)
    assert torchcal.load(tmp_path, kernel=kernel).predict(NEW).identical(emulator.predict(NEW))


def test_a_network_is_learned_on_a_copy_and_filled_by_load(tmp_path):
    torch.manual_seed(0)
    given, kernel = nn.Linear(2, 3), kernels.RQKernel()
    given.bias.requires_grad_(False)
    before = copy.deepcopy([given.state_dict(), kernel.state_dict()])
    emulator = torchcal.train(STUDY, model=QUICK, kernel=kernel, features=given)
    torch.testing.assert_close([given.state_dict(), kernel.state_dict()], before)
    learned = emulator.gp.input_map.network
    assert error(emulator) < 0.05 and emulator.gp.input_map.fitted_weights() == 6
    emulator.save(tmp_path)
    torchcal.load(tmp_path, kernel=kernel, features=given)
    lazy = nn.LazyLinear(3)
    torchcal.load(tmp_path, kernel=kernel, features=lazy)
    for filled in (given, lazy):
        assert torch.equal(filled.weight, learned.weight.float())


def test_dropout_and_batch_norm_stay_out_of_predictions(custom):
    tuned = custom.with_gp(copy.deepcopy(custom.gp).train())
    assert tuned.mean(NEW[:1]) == pytest.approx(custom.mean(NEW)[:1], abs=1e-6)
    at = torch.tensor(NEW[:1], requires_grad=True)
    assert torch.autograd.gradcheck(custom.coefficient_mean, at, eps=1e-4, atol=1e-4)


def test_a_saved_emulator_asks_for_its_own_objects_and_takes_no_others(custom, emulator, tmp_path):
    custom.save(tmp_path)
    text = json.dumps(json.loads((tmp_path / "emulator.json").read_text())["state"])
    assert "gpytorch" not in text and "torch.nn" not in text
    loaded = torchcal.load(tmp_path, kernel=kernels.RQKernel, features=network())
    assert loaded.predict(NEW).identical(custom.predict(NEW))
    assert loaded.describe() == custom.describe()

    class Squared(kernels.RQKernel):
        def forward(self, *inputs, **options):
            return super().forward(*inputs, **options) ** 2

    for kernel, features, message in (
        (None, None, r"kernel= \(RQKernel\) and features= \(Sequential"),
        (kernels.RQKernel, None, r"load\(folder, features="),
        (kernels.RBFKernel, network, "other weights"),
        (Squared, network, "other covariances"),
        (kernels.RQKernel, network(nn.ReLU), "other covariances"),
    ):
        with pytest.raises(InputError, match=message):
            torchcal.load(tmp_path, kernel=kernel, features=features)
    emulator.save(tmp_path)
    with pytest.raises(InputError, match="without kernel="):
        torchcal.load(tmp_path, kernel=kernels.RQKernel)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kernel": "rbf"}, r"model\.kernel=rbf"),
        ({"kernel": nn.Tanh()}, "kernel= cannot be used: it is of type Tanh"),
        ({"kernel": kernels.PolynomialKernel}, "kernel= cannot be used: .*power"),
        ({"kernel": kernels.RBFKernel(ard_num_dims=5)}, "kernel= cannot be used: .*ard_num_dims"),
        ({"kernel": kernels.RBFKernel(batch_shape=torch.Size([2]))}, "batch shape"),
        ({"kernel": kernels.RBFKernelGrad}, "kernel= cannot be used"),
        ({"features": nn.Linear(5, 2)}, "features= cannot be used"),
        ({"features": nn.Flatten(0)}, r"maps \(34, 2\) to \(68,\)"),
        ({"features": nn.Tanh(), "model": "owen"}, "needs priors"),
        ({"features": nn.Tanh(), "model": "lsg"}, "takes no features="),
        ({"kernel": kernels.RQKernel, "model": "inverse"}, "takes no kernel="),
        ({"model": 3}, "model cannot be of type int"),
        ({"seed": 0.5}, "seed=0.5"),
    ],
)
def test_unusable_arguments_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        torchcal.train(STUDY, **keywords)


def test_copies_and_threads_predict_the_same(custom, emulator):
    for each in (custom, emulator):
        expected = each.predict(NEW)
        copies = [pickle.loads(pickle.dumps(each)), copy.deepcopy(each), *[each] * 4]
        with ThreadPoolExecutor(3) as pool:
            assert all(pool.map(lambda one, e=expected: one.predict(NEW).identical(e), copies))


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_neither_torch_modes_nor_the_type_of_the_seed_change_the_result(mode, tmp_path):
    expected = torchcal.train(STUDY, model=QUICK, seed=1)
    torch.set_default_dtype(torch.float64)
    try:
        with mode():
            torchcal.train(STUDY, model=QUICK, seed=np.int64(1)).save(tmp_path)
            loaded = torchcal.load(tmp_path)
            assert (loaded.sample(NEW, seed=np.uint8(2)) == expected.sample(NEW, seed=2)).all()
    finally:
        torch.set_default_dtype(torch.float32)
    at = torch.tensor(NEW, requires_grad=True)
    assert torch.autograd.grad(loaded.coefficient_variance(at).sum(), at)[0].any()
    assert (loaded.sample(NEW, seed=None) != loaded.sample(NEW, seed=None)).any()


def test_commands_take_targets_and_log_under_out(cli, tmp_path):
    x = toys.design(12, 0)
    pd.DataFrame(x, columns=list(toys.RANGES)).to_csv("design.csv", index=False)
    np.save("runs.npy", toys.curve(x))
    (tmp_path / "study.yaml").write_text(
        "parameters: {rough: [0.5, 2], tilt: [-1, 1]}\n"
        "levels: [{name: only, design: design.csv, outputs: runs.npy}]"
    )
    kernel = "_target_=gpytorch.kernels.RQKernel"
    net = "features={_target_:torch.nn.Linear,in_features:2,out_features:3}"
    common = ("study=study.yaml", net, "trainer.max_epochs=2", "trainer.logger=csv")
    stop = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:train_loss}"
    cli("train", *common, f"+kernel.{kernel}", f"trainer.callbacks=[{stop}]", "out=a")
    cli("train", *common, f"model.kernel.{kernel}", "model.kernel._partial_=true", "out=b")
    first, second = (pd.read_csv(f"{out}/metrics.csv") for out in "ab")
    assert first["train_loss"].equals(second["train_loss"]) and first["epoch"].max() == 1
    assert list(tmp_path.glob("a/checkpoints/*.ckpt"))
    assert "RQKernel" in cli("predict", "emulator=a", "design=design.csv", status=2)
    cli("predict", "emulator=a", "design=design.csv", f"kernel.{kernel}", net)
    assert "RQKernel kernel" in cli("inspect", "a", f"kernel.{kernel}", net)
    cli("validate", *common, f"kernel.{kernel}", "folds=2", "truths=0", "out=c")
    assert len(pd.read_csv("c/metrics.csv")) == 3 * len(first)
    assert "max_epochs" in cli("train", "study=study.yaml", "trainer.max_epoch=4", status=2)
    assert "nowhere" in cli("train", "study=study.yaml", "kernel._target_=nowhere.K", status=2)
