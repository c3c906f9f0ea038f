"""Mixtures, series, classical kriging and the choice of kernel."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcal
from torchcal import InputError, Level, Output, Study, TimeAxis

DAYS = TimeAxis(np.datetime64("2020-01-01") + np.arange(30))


def settings(count, seed):
    random = np.random.default_rng(seed)
    return np.c_[random.dirichlet([1, 1, 1], count), random.uniform(1, 2, count)]


def flow(x):
    a, b, c, k = x.T[..., None]
    day = np.arange(30)
    return np.exp(a * np.sin(day / 3) + np.sin(3 * b * k) * day / 30 - c * k)


def study(runs=24, coarse=0):
    x, cheap = settings(runs, 0), settings(coarse, 1)
    levels = [Level("fine", x, flow(x), support=DAYS)]
    if coarse:
        levels.insert(0, Level("coarse", cheap, flow(cheap) ** 0.9, support=DAYS))
    ranges = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "k": (1, 2)}
    return Study(ranges, levels, mixture=["a", "b", "c"], output=Output("flow", transform="log"))


@pytest.fixture(scope="module")
def kriged():
    return torchcal.train(study(), model={"name": "owen", "fit": {"restarts": 2}})


@pytest.fixture(scope="module")
def frome(data):
    return torchcal.read_study(data / "frome" / "study.yaml")


def test_owen_gives_the_published_likelihoods_coverage_and_errors(frome):
    emulator = torchcal.train(frome, model={"name": "owen", "kernel": "auto"})
    checks = emulator.leave_one_out()
    published = [[13.434, 71.017], [-58.845, 17.475], [-20.119, 46.549], [-1.486, 61.232]]
    assert checks["log_likelihood"].values == pytest.approx(np.array(published), abs=0.002)
    assert checks["coverage"].values == pytest.approx([0.95, 0.9])
    assert checks.attrs == {"kernel": "rbf", "degrees_of_freedom": 35}
    assert "13.434, 71.017 (chosen)" in emulator.describe()
    flows = emulator.to_output(emulator.latent(checks["predicted"].values))
    rmse = np.sqrt(np.mean((flows - frome.fine.matrix()) ** 2, axis=1))
    assert [rmse.min(), rmse.mean(), rmse.max()] == pytest.approx([0.0113, 0.086, 0.4387], abs=1e-4)


def test_the_default_is_sharp_and_honest_on_held_out_flows(frome):
    emulator = torchcal.train(frome.with_levels([frome.fine.take(range(32))]))
    new, truth = frome.inputs(frome.fine)[32:], frome.fine.matrix()[32:]
    lower, upper = emulator.band(new)
    assert np.sqrt(np.mean((emulator.mean(new) - truth) ** 2, axis=1)).mean() < 0.002
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9


def test_kriging_matches_dense_algebra(kriged):
    gp, x = kriged.predictor.gp, np.r_[kriged.fine_settings, settings(5, 3)]
    features = gp.input_map(torch.tensor(x))[0].numpy()
    checks, known = kriged.leave_one_out(), np.arange(24)
    for component, y in enumerate(kriged.fine_coefficients.T):
        scaled = features / gp.covar_module.log_lengthscale[component].exp().numpy()
        sill = (gp.covar_module.log_sd[component].exp().item() * kriged.scale[component]) ** 2
        k = sill * np.exp(-0.5 * ((scaled[:, None] - scaled) ** 2).sum(axis=-1))
        k += 1e-7 * min(kriged.scale[component] ** 2, 1) * np.eye(29)
        beta = np.linalg.lstsq(x[known], y)[0]

        def kriging(old, new, k=k, y=y, beta=beta):
            inverse, cross = np.linalg.inv(k[np.ix_(old, old)]), k[np.ix_(old, new)]
            gap = x[new].T - x[old].T @ inverse @ cross
            trend = gap.T @ np.linalg.solve(x[old].T @ inverse @ x[old], gap)
            mean = x[new] @ beta + cross.T @ inverse @ (y[old] - x[old] @ beta)
            return mean, k[np.ix_(new, new)] - cross.T @ inverse @ cross + trend

        mean, covariance = kriging(known, np.arange(24, 29))
        new = torch.tensor(x[24:])
        assert kriged.coefficient_mean(new)[:, component] == pytest.approx(mean, abs=1e-5)
        assert kriged.coefficient_variance(new)[:, component] == pytest.approx(
            covariance.diagonal(), 1e-3
        )
        ours = kriged.predictor.covariance(new)
        assert ours[component].numpy() * kriged.scale[component] ** 2 == pytest.approx(
            covariance, abs=1e-6
        )
        mean, variance = kriging(known[1:], [0])
        interval = stats.t(24 - 1 - 4, mean[0], variance[0, 0] ** 0.5).interval(0.95)
        first = checks.isel(run=0, component=component)
        assert (first["lower95"].item(), first["upper95"].item()) == pytest.approx(interval, 1e-4)
        density = stats.multivariate_normal(x[known] @ beta, k[:24, :24]).logpdf(y)
        assert checks["log_likelihood"][0, component] == pytest.approx(density, abs=1e-3)


def test_kriging_takes_two_levels_and_is_differentiable():
    emulator = torchcal.train(study(12, 40), model={"name": "owen", "components": 4})
    new = settings(20, 2)
    assert np.median(abs(np.log(emulator.mean(new) / flow(new)))) < 0.02
    for function in (emulator.coefficient_mean, emulator.coefficient_variance):
        at = torch.tensor(new[:1], requires_grad=True)
        assert torch.autograd.gradcheck(function, at, eps=1e-4, atol=1e-4, rtol=1e-2)


def test_the_trend_of_a_mixture_has_the_shares_and_no_constant(kriged):
    x = torch.tensor(settings(6, 4))
    terms = kriged.predictor.gp.fixed_terms(x)
    torch.testing.assert_close(terms, x * torch.tensor([3, 3, 3, 1]))


def test_the_band_is_the_central_interval_of_sampled_flows(kriged):
    at = settings(1, 5)
    prediction = kriged.predict(at)
    assert prediction["lower95"].dims == ("run", "time")
    assert (prediction["time"].values == DAYS.times).all()
    lower, upper = np.quantile(kriged.sample(at.repeat(20_000, axis=0)), [0.025, 0.975], axis=0)
    slack = 0.03 * (upper - lower).max()
    assert prediction["lower95"].values[0] == pytest.approx(lower, abs=slack)
    assert prediction["upper95"].values[0] == pytest.approx(upper, abs=slack)


def test_auto_takes_a_rough_kernel_for_a_rough_output(tmp_path):
    x = np.linspace(0, 1, 60)
    walk = np.random.default_rng(0).normal(size=60).cumsum()
    model = {"name": "owen", "kernel": "auto", "fit": {"restarts": 1}}
    torchcal.train(Study({"x": (0, 1)}, [Level("only", x, walk)]), model=model).save(tmp_path)
    emulator = torchcal.load(tmp_path)
    assert emulator.config.kernel == "matern12"
    assert emulator.leave_one_out()["log_likelihood"].idxmax("kernel").item() == "matern12"


def test_what_cannot_be_meant_is_refused(kriged):
    with pytest.raises(InputError, match=r"sum to 0\.9"):
        kriged.predict([[0.3, 0.3, 0.3, 1.5]])
    with pytest.raises(InputError, match=r"need priors.*estimator=posterior"):
        torchcal.train(study(), model={"name": "owen", "noise": "varying"})
