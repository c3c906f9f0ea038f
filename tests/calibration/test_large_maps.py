"""What large grids do differently, at a small size."""

import gc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchcal
from tests import toys
from torchcal import Extent, Field, Grid, Marks, Measured, Mesh
from torchcal.calibration.errors.shapes import Relief
from torchcal.calibration.likelihoods import readings
from torchcal.core import blocks, supports
from torchcal.emulation.novelty import novelty

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

SEEN = toys.noisy(toys.REAL, 0.03, seed=0)
QUICK = {"particles": 60, "ess": 400}


def fitted(emulator, observation, **keys):
    (group,) = torchcal.pyro_model(emulator, observation, **keys).groups
    return group, group.residuals.terms[0].model, group.residuals.bests[0]


def test_a_thinned_map_still_corrects_and_checks_every_cell(emulator, wrong, monkeypatch):
    monkeypatch.setattr(readings, "MOST_READINGS", 250)
    slipped = SEEN + 9 * (np.arange(960) == 500)
    assert len(readings.Readings(Measured(Field(SEEN, toys.FINE)), emulator).target) < 600
    thinned = torchcal.calibrate(emulator, slipped, sd=0.03, sampler=QUICK)
    (compared,) = thinned.fit.comparisons
    assert np.array_equal(compared.observed, slipped)
    assert np.array_equal(compared.points, toys.FINE.points)
    assert [each.split(" (")[0] for each in compared.suspects] == ["x 500205, y 4000115"]
    assert np.array_equal(thinned.model_error.cells, np.delete(np.arange(960), 500))
    ours, whole = (torchcal.project(emulator, each, draws=200).maps for each in (thinned, wrong))
    misses = [(each["mean"].values.ravel() - toys.REAL).std() for each in (ours, whole)]
    assert misses[0] < 1.3 * misses[1]


@pytest.mark.parametrize(
    "observation", [Measured(Field(SEEN, toys.FINE)), Extent(Field(SEEN > 0, toys.FINE))]
)
def test_small_blocks_in_single_precision_give_the_same_rows(emulator, observation, monkeypatch):
    _, model, best = fitted(emulator, observation)
    rows, (seen,), compared = model.rows(best), model.sightings(best), model.compare(best)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 2**12)
    monkeypatch.setattr(supports, "_MOST_IN_DOUBLE", 0)
    again = type(model)(observation, emulator)
    pairs = ((rows, again.rows(best)), (seen, seen.joined(list(again.sightings(best)))))
    for whole, parted in pairs:
        for key, values in vars(whole).items():
            np.testing.assert_allclose(getattr(parted, key), values, 1e-6, 1e-12, err_msg=key)
    assert again.compare(best).misfit == pytest.approx(compared.misfit, rel=1e-4)


def test_novelty_is_that_of_the_readings_themselves(emulator):
    _, model, best = fitted(emulator, SEEN + 0.5, sd=0.03)
    runs = emulator.latent(emulator.fine_coefficients)
    noise = np.hypot(0.03, readings.SLIGHT * readings.typical_spread(emulator))
    assert model.compare(best).novelty == pytest.approx(novelty(runs, SEEN + 0.5, noise))


def test_without_model_error_the_sizes_have_the_dense_likelihood(emulator):
    group = fitted(emulator, SEEN, discrepancy="none")[0]
    residuals, sizes = group.residuals, group.strata[[0, 31]]
    gram, volume, _ = residuals._whitened(sizes)
    miss, covariances = residuals.miss.numpy(), residuals.covariance(sizes).numpy()
    dense = [stats.multivariate_normal(cov=each).logpdf(miss) for each in covariances]
    ours = -0.5 * (gram[:, -1, -1] + len(miss) * np.log(2 * np.pi)) - volume
    torch.testing.assert_close(ours, torch.tensor(dense), rtol=1e-8, atol=0)


@given(st.integers(3, 12), st.integers(3, 12), st.floats(0, 3), st.integers(0, 99))
def test_a_grid_has_the_relief_of_the_same_cells_as_a_mesh(rows, columns, angle, seed):
    across, down = 2 * np.cos(angle), 2 * np.sin(angle)
    grid = Grid(rows, columns, (across, down, 5, down, -across, 9))
    values = np.random.default_rng(seed).normal(size=grid.size).clip(0)
    ours, theirs = (Relief(s, values, 0.0, 0.0) for s in (grid, Mesh(grid.points, grid.areas)))
    inner = np.arange(grid.size).reshape(grid.shape)[1:-1, 1:-1].ravel()
    assert np.array_equal(np.sort(ours.around(inner)), np.sort(theirs.around(inner)))
    assert ours.steepness(inner) == pytest.approx(theirs.steepness(inner))
    assert ours.freeboard(None) * theirs.shore == pytest.approx(theirs.freeboard(None) * ours.shore)
    every = np.arange(grid.size)
    assert (np.diff(np.sort(np.column_stack([every, ours.around(every)]))) > 0).all()


def test_a_bank_does_not_excuse_a_bad_elevation():
    ground = toys.terrain(toys.FINE) - 3 * (np.arange(960) // 40 == 12)
    design, row = toys.design(15, 2), toys.terrain(toys.FINE) - ground
    level = torchcal.Level("a", design, toys.depth(design) + row, support=toys.FINE, terrain=ground)
    emulator = torchcal.train(
        torchcal.Study(toys.RANGES, [level], output=torchcal.Output("depth", lower=0))
    )
    cells = np.r_[440:480:2, 560:600:3]
    surface = (toys.depth([1.2, 0.2])[0] + toys.terrain(toys.FINE))[cells] + (cells == 450)
    marks = Marks(toys.FINE.points[cells], surface, "elevation", sd=0.03)
    _, model, best = fitted(emulator, marks)
    assert [each[:18] for each in model.compare(best).suspects] == ["mark 6 (a depth of"]


def test_a_logarithm_finds_its_least_value_without_holding_every_run(emulator, monkeypatch):
    logged = replace(emulator, output=torchcal.Output("depth", transform="log"))
    least = np.exp(logged.latent(logged.fine_coefficients).min())
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 2**10)
    monkeypatch.delattr(type(logged), "latent")
    marks = Marks(toys.FINE.points[[500, 501]], np.array([2.0, 0.0]), "depth", sd=0.01)
    assert readings.Readings(marks, logged)._placed.values == pytest.approx([2, least])


@pytest.mark.parametrize(
    "infer",
    [
        partial(torchcal.calibrate, sampler=QUICK),
        partial(torchcal.calibrate, sampler=QUICK, likelihood="reduced"),
        partial(torchcal.match, samples=1000, wave=2),
    ],
    ids=["local", "reduced", "match"],
)
def test_the_readings_are_freed_without_waiting_for_a_garbage_collection(emulator, infer):
    def alive():
        return sum(type(each) is readings.Readings for each in gc.get_objects())

    gc.collect()
    before = alive()
    gc.disable()
    try:
        infer(emulator, SEEN, sd=0.03)
        assert alive() == before
    finally:
        gc.enable()
