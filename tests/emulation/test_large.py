"""Studies that are kept on disk, or have many runs, against those that are held whole."""

import pickle
import shutil
import tracemalloc
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcal
from tests import toys
from tests.emulation.test_basis import CHEAP, DEPTH, NEW, QUICK, config, flow_and_dye, wave, waves
from tests.emulation.test_saved import FIXTURES
from torchcal import Grid, InputError, Level, Output, Study
from torchcal.core import blocks, workers
from torchcal.core.blocks import Blocked
from torchcal.core.supports import TimeAxis
from torchcal.emulation.basis import lifting, limits
from torchcal.emulation.basis.components import Basis
from torchcal.emulation.basis.reduction import reduce_study
from torchcal.emulation.basis.stack import Stack
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.results.models import load_model


@contextmanager
def on_disk(block=3000):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "MOST_IN_MEMORY", 0)
        patch.setattr(blocks, "BLOCK_VALUES", block)
        yield


def assert_alike(one, other):
    def arrays(reduction):
        shore = vars(reduction.shore).values() if reduction.shore else ()
        own = (reduction.background, reduction.varying, reduction.truncation)
        return [*own, *reduction.coefficients, *vars(reduction.basis).values(), *shore]

    for ours, theirs in zip(arrays(one), arrays(other), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.nanmax(np.abs(np.asarray(theirs))))
    if other.disagreement is not None:
        assert one.disagreement == pytest.approx(other.disagreement, rel=1e-4)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 12), st.integers(1, 30), st.integers(1, 40), st.booleans(), st.integers(0, 99)
)
def test_a_stack_gives_back_exactly_what_it_read(count, size, block, single, seed):
    random = np.random.default_rng(seed)
    changed = random.random((count, size)) < random.random(size) ** 3
    runs = np.where(changed, random.normal(size=(count, size)), random.normal(size=size))
    runs[:, random.random(size) < 0.1] = np.nan
    runs[: count // 2 + single * count] = runs[: count // 2 + single * count].astype(np.float32)
    cells = random.integers(size, size=20)
    with on_disk(block):
        stack = Stack.of(runs, count, size)
        np.testing.assert_array_equal(stack.at(cells), runs[:, cells])
        np.testing.assert_array_equal(stack.highest(slice(None)), runs.max(axis=0))
    assert stack.cells.tolist() == np.flatnonzero(np.ptp(runs, axis=0) > 0).tolist()
    assert stack.values.dtype == np.float32 or not single


def logs():
    levels = [
        Level(each.name, each.design, each.matrix() + 1, support=each.support)
        for each in waves().levels
    ]
    return Study(toys.RANGES, levels, output=Output("depth", transform="log"))


def table():
    x = np.random.default_rng(0).random((20, 3))
    runs = (flow_and_dye(x, 1.0) - 0.1).clip(0)
    return Study(dict.fromkeys("abc", (0, 1)), [Level("f", x, runs)], output=DEPTH)


@pytest.mark.parametrize(
    ("study", "keys"),
    [(waves, {}), (waves, {"basis": "fine"}), (waves, {"name": "paper"}), (logs, {}), (table, {})],
)
def test_a_reduction_on_disk_is_that_in_memory(study, keys):
    small = reduce_study(study(), config(**keys))
    with on_disk(500):
        large = reduce_study(study(), config(**keys))
    assert (type(small.truncation), type(large.truncation)) == (np.ndarray, Blocked)
    assert_alike(large, small)


def test_memory_does_not_grow_with_runs_times_cells():
    grid = Grid.north_up(120, 200, west=500_000, north=4_000_240, cell=2)
    x = toys.design(100, 0)
    level = Level("fine", x, lambda row: wave(x[[row]], grid)[0], support=grid)
    with on_disk(2**14), pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "cores", lambda: 1)
        tracemalloc.start()
        reduction = reduce_study(Study(toys.RANGES, [level], output=DEPTH), config())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * reduction.truncation.size * 0.75


def test_a_sample_of_each_tile_lifts_as_well_as_all_its_cells(monkeypatch):
    def error():
        reduction, truth = reduce_study(waves(), config()), wave(NEW)
        basis, truth = reduction.basis, truth[:, reduction.varying]
        return np.linalg.norm(basis.reconstruct(basis.project(truth)) - truth), reduction.shore

    whole = error()
    monkeypatch.setattr(lifting, "_SAMPLED_CELLS", 100)
    sampled = error()
    assert whole[0] != sampled[0] == pytest.approx(whole[0], rel=0.2)


@pytest.fixture(scope="module")
def pair():
    """An emulator on disk, and the same in memory."""
    with on_disk():
        large = torchcal.train(waves(), model=QUICK)
    return large, pickle.loads(pickle.dumps(replace(large)))


def test_an_emulator_on_disk_answers_as_in_memory(pair):
    large, small = pair
    assert (type(large.signed.errors), type(small.signed.errors)) == (Blocked, np.ndarray)
    with on_disk():
        for answer in (
            lambda emulator: emulator.moments(NEW),
            lambda emulator: emulator.sample(NEW, cells=slice(100, 700)),
            lambda emulator: emulator.signed.errors,
            lambda emulator: emulator.leave_one_out()["rmse"],
            lambda emulator: emulator.basis.project(wave(NEW)[:, emulator.varying]),
        ):
            np.testing.assert_allclose(answer(large), answer(small), atol=1e-6)
        assert large.describe() == small.describe()


def test_a_loaded_emulator_outlives_its_folder(pair, tmp_path):
    pair[0].save(tmp_path / "emulator")
    loaded, file = torchcal.load(tmp_path / "emulator"), tmp_path / "emulator/emulator.safetensors"
    loaded.save(tmp_path / "emulator")
    again = torchcal.load(tmp_path / "emulator")
    file.write_bytes(bytes(file.stat().st_size))
    shutil.rmtree(tmp_path / "emulator")
    for each in (loaded, again):
        assert isinstance(each.truncation, Blocked)
        np.testing.assert_allclose(each.moments(NEW), pair[0].moments(NEW), atol=1e-9)


def test_a_damaged_matrix_is_refused_by_whoever_needs_it(pair, tmp_path):
    pair[0].save(tmp_path)
    file = tmp_path / "emulator.safetensors"
    data = file.read_bytes()
    file.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    assert list(load_model(tmp_path, "gp", 4, ["varying"])) == ["varying"]
    for damaged in (file.read_bytes(), data[:-8], data[:100]):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match=r"emulator\.safetensors is damaged"):
            torchcal.load(tmp_path)


@pytest.mark.parametrize("basis", ["fine", "joint", "lifted"])
def test_some_of_many_runs_make_the_basis_and_all_are_projected(basis, monkeypatch):
    x = toys.design(300, 3)
    dear = x[:8] if basis == "lifted" else x[::2]
    levels = [
        Level(n, d, wave(d) * k, support=toys.FINE) for n, d, k in (("c", x, 0.9), ("f", dear, 1))
    ]
    study = Study(toys.RANGES, levels, output=DEPTH)
    whole = reduce_study(study, config(basis=basis, components=12))
    monkeypatch.setattr("torchcal.emulation.disagreement._MANY_RUNS", 50)
    some = reduce_study(study, config(basis=basis, components=12), 50)
    assert len(some.checked) == len(some.truncation) == min(len(dear), 50)
    expected = some.basis.project(wave(dear)[:, some.varying])
    assert some.coefficients[1] == pytest.approx(expected, abs=1e-9)
    lefts = [
        np.linalg.norm(
            r.basis.reconstruct(r.coefficients[0])
            - wave(x)[:, r.varying] * (1 if r.lifted else 0.9)
        )
        for r in (some, whole)
    ]
    assert lefts[0] < 1.5 * lefts[1]
    assert some.disagreement.mean() == pytest.approx(whole.disagreement.mean(), rel=0.1)


def test_a_rare_run_is_among_those_that_make_the_basis():
    x, runs = toys.design(500, 0), np.zeros((500, 3))
    runs[123] = [1, 2, 3]
    reduction = reduce_study(Study(toys.RANGES, [Level("f", x, runs)]), config(), 20)
    assert reduction.basis.reconstruct(reduction.coefficients[0]) == pytest.approx(runs)
    left = reduction.truncation[reduction.checked == 123][0]
    assert left == pytest.approx(runs[123])


@pytest.mark.parametrize("usual", [0.0, 0.1])
def test_a_small_variable_that_moves_in_no_chosen_run_stays_at_its_mean(usual):
    x = toys.design(500, 0)
    runs = np.column_stack([x[:, 0], 1e-3 * x[:, 1], np.full(500, usual)])
    runs[123, 2] += 1e-6
    study = Study(toys.RANGES, [Level("f", x, runs, support=TimeAxis(np.arange(3)))])
    reduction = reduce_study(study, config(), 20)
    assert 123 not in reduction.checked and reduction.varying.tolist() == [0, 1]
    assert reduction.basis.reconstruct(reduction.coefficients[0]) == pytest.approx(runs[:, :2])
    assert reduction.background[2] == pytest.approx(usual + 1e-6 / 500)


@pytest.mark.parametrize("cells", [1, 20, 200])
def test_the_components_of_many_runs_are_those_of_an_svd(cells):
    runs = np.random.default_rng(0).normal(size=(300, cells)) * np.geomspace(1, 1e-4, cells)
    _, lengths, vectors = np.linalg.svd(runs - runs.mean(axis=0), full_matrices=False)
    basis = Basis.of(runs)
    assert basis.variances == pytest.approx(lengths**2 / 299, rel=1e-5)
    np.testing.assert_allclose(abs(basis.vectors[:10]), abs(vectors[:10]), atol=1e-8)


def test_a_large_emulator_of_format_4_keeps_its_predictions():
    emulator = torchcal.load(FIXTURES / "gp-4")
    mean, sd = (each[0, [2, 13, 24]] for each in emulator.moments(np.array([[1.2, 0.3]])))
    assert isinstance(emulator.signed.basis.vectors, Blocked)
    assert mean == pytest.approx([0.5398221, 0.6158404, 0.0459932], abs=1e-6)
    assert sd == pytest.approx([0.0643212, 0.0516777, 0.0472093], rel=1e-3)


class Elsewhere:
    """A cluster that shares no memory."""

    def __init__(self):
        self.names = set()

    def map(self, function, items):
        function = pickle.loads(pickle.dumps(function))
        self.names.add(repr(function))
        for item in items:
            yield pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(item)))))


def test_files_are_read_and_reduced_alike_in_threads_and_on_a_cluster(tmp_path, monkeypatch):
    text = "parameters: {a: {low: 0.5, high: 2}, b: {low: -1, high: 1}}\n"
    text += "output: {name: depth, lower: 0}\nlevels:\n"
    for level in waves().levels:
        rows = [f"{run},{a},{b}\n" for run, (a, b) in enumerate(CHEAP[: len(level)])]
        (tmp_path / f"{level.name}.csv").write_text("".join(["run,a,b\n", *rows]))
        for run, values in enumerate(level.matrix()):
            write_geotiff(tmp_path / f"{level.name}{run}.tif", values, level.support)
        name = level.name
        text += f"- {{name: {name}, design: {name}.csv, outputs: '{name}{{run}}.tif'}}\n"
    (tmp_path / "study.yaml").write_text(text)
    (tmp_path / "coarse20.tif").write_bytes(b"II*\0")

    def reduced():
        with pytest.warns(torchcal.TorchcalWarning, match="row 21: .*coarse20.tif"):
            study = torchcal.read_study(tmp_path / "study.yaml", skip_failed=True)
        fewer = study.with_levels([study.levels[0].take(range(30)), study.fine])
        return reduce_study(pickle.loads(pickle.dumps(fewer)), config())

    expected = reduced()
    with on_disk(), workers.working_on(cluster := Elsewhere()):
        assert_alike(reduced(), expected)
    assert all(name in str(cluster.names) for name in ("_raw", "_peak", "_gram", "Describer"))
    cluster.map = lambda function, items: (1 / 0 for _ in items)
    with workers.working_on(cluster), pytest.raises(ZeroDivisionError):  # no run is blamed
        torchcal.read_study(tmp_path / "study.yaml", skip_failed=True)
    monkeypatch.setattr(workers, "cores", lambda: 3)
    monkeypatch.setattr("torchcal.core.reading._THREADED_SIZE", 0)
    assert_alike(reduced(), expected)


@pytest.mark.parametrize(
    ("runs", "side", "message"),
    [(5, 8000, "64,000,000 cells"), (900, 5000, "22,500,000,000 values")],
)
def test_too_large_a_study_is_refused_unread(runs, side, message):
    level = Level("fine", toys.design(runs, 0), lambda row: 1 / 0, support=Grid(side, side))
    with pytest.raises(InputError, match=message):
        limits.check_size(Study(toys.RANGES, [level]))
