import pytest
import torch

from torchcal.emulation.fit.module import minimise


def test_each_problem_reaches_its_own_minimum_and_a_broken_one_stops_no_other():
    targets = torch.tensor([1.0, -0.5, torch.nan, 2.0], dtype=torch.float64)

    def rosenbrock(values, problems):
        return (targets[problems] - values["x"]) ** 2 + 100 * (values["y"] - values["x"] ** 2) ** 2

    start = {"x": torch.full_like(targets, -1.2), "y": torch.ones_like(targets)}
    found, loss = minimise(rosenbrock, start, steps=300, tolerance=1e-12, chunk=3)
    assert found["x"].tolist() == pytest.approx([1, -0.5, -1.2, 2], abs=1e-4)
    assert loss.isinf().tolist() == [False, False, True, False]


def test_a_step_into_nan_is_taken_back():
    start = {"x": torch.tensor([3.0], dtype=torch.float64)}
    found, _ = minimise(lambda v, _: 50 * v["x"] - v["x"].log(), start, steps=99, tolerance=1e-12)
    assert found["x"].item() == pytest.approx(0.02, rel=1e-3)
