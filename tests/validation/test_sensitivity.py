import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import torchcal
from torchcal import Level, Mesh, Output, Parameter, Prior, Study, TorchcalWarning
from torchcal.validation.sensitivity import sensitivity

PLAIN = {"input_map": {"warp": False, "mix": False}}
UNIT = qmc.LatinHypercube(2, seed=0).random(20)


def test_ishigami_indices_match_the_analytic_ones():
    x = np.pi * (2 * qmc.Sobol(3, seed=0).random(256) - 1)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    study = Study(dict.fromkeys("abc", (-np.pi, np.pi)), [Level("only", x, y)])
    smooth = {"kernel": "rbf", "fit": {"runs": None, "restarts": 1}}
    indices = sensitivity(torchcal.train(study, model=PLAIN | smooth))
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = a + b + ac
    assert indices["variance"].item() == pytest.approx(variance, rel=0.03)
    assert indices["first_order"].values * variance == pytest.approx([a, b, 0], abs=0.05)
    assert indices["overall_total"].values * variance == pytest.approx([a + ac, b, ac], abs=0.05)
    assert indices["overall_total_error"].max() < 0.01


def test_cells_follow_priors_transform_and_areas():
    parameters = [Parameter("a", 0, 1), Parameter("b", 0, 1, Prior("beta", alpha=2, beta=2))]
    a, b = UNIT.T
    outputs = np.column_stack([np.exp(2 * a), 1 + a + 2 * b, 0 * a + 7, a * np.nan])
    mesh = Mesh(np.arange(8).reshape(4, 2), [1, 5, 1, 1])
    level = Level("only", UNIT, outputs, support=mesh)
    study = Study(parameters, [level], output=Output(transform="log"))
    indices = sensitivity(torchcal.train(study, model=PLAIN), samples=3000)
    first = np.expm1(4) / 4 - (np.expm1(2) / 2) ** 2
    second = 1 / 12 + 4 / 20
    close = {"abs": 0.01, "nan_ok": True}
    assert indices.attrs["samples"] == 4096
    assert indices["variance"].values == pytest.approx([first, second, 0, np.nan], **close)
    expected = [0, 0.2 / second, np.nan, np.nan]
    assert indices["first_order"].loc["b"].values == pytest.approx(expected, **close)
    assert indices["overall_total"].loc["b"] == pytest.approx(1 / (first + 5 * second), abs=0.01)


def test_a_mixture_is_one_input_and_each_share_has_its_correlation_ratio():
    random = np.random.default_rng(0)
    x = np.c_[random.dirichlet([1, 1, 1], 20), random.random(20)]
    level = Level("only", x, x[:, 0] + x[:, 3])
    study = Study(dict.fromkeys("abck", (0, 1)), [level], mixture=list("abc"))
    indices = sensitivity(torchcal.train(study, model=PLAIN))
    # The variances are 1/18 and 1/12. Given b, the mean of a is (1 - b) / 2.
    assert indices["parameter"].values.tolist() == ["k", "a+b+c", "a", "b", "c"]
    assert indices["first_order"].values == pytest.approx([0.6, 0.4, 0.4, 0.1, 0.1], abs=0.025)
    totals = [0.6, 0.4, *[np.nan] * 3]
    assert indices["total"].values == pytest.approx(totals, abs=0.025, nan_ok=True)


def test_a_poor_emulator_is_doubted():
    y = UNIT[:, 0] + np.random.default_rng(0).normal(0, 0.3, 20)
    emulator = torchcal.train(Study({"a": (0, 1), "b": (0, 1)}, [Level("x", UNIT, y)]), model=PLAIN)
    with pytest.warns(TorchcalWarning, match="leave-one-out error"):
        sensitivity(emulator, samples=128)


def test_the_command_writes_maps_a_table_and_a_report(cli, emulator, tmp_path):
    emulator.save("emulator")
    assert "rough" in cli("sensitivity", "emulator=emulator", "samples=512", "out=out")
    table = pd.read_csv("out/sensitivity.csv", index_col="parameter")
    assert table.loc["rough", "first_order"] > 0.9 > 0.1 > table.loc["tilt", "total"]
    maps = xr.load_dataset("out/sensitivity.nc")
    assert maps["total"].dims == ("parameter", "y", "x")
    assert maps["total"].loc["tilt"][12, 0] > 10 * maps["total"].loc["tilt"][12, 20]
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 4
    assert "samples=7" in cli("sensitivity", "emulator=emulator", "samples=7", status=2)
