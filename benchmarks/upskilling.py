"""Accuracy, speed and memory of upskilling.

    python benchmarks/upskilling.py accuracy [STUDY] [--models lsg lsg_weighted ...]
    python benchmarks/upskilling.py speed EMULATOR COARSE --coarse-command "lisflood event.par"
    python benchmarks/upskilling.py memory [--cells 100000 --snapshots 10000]

Without a study, `accuracy` uses the built-in example.
"""

import argparse
import resource
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import torchcal
from torchcal.core.fields import Field
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import Grid, TimeAxis
from torchcal.examples.events import write_events_example
from torchcal.formats.presets import preset
from torchcal.formats.study.levels import read_study
from torchcal.validation.events import LABELS, validate_events


def accuracy(study: str | None, models: list[str]) -> None:
    """Leave out one group at a time, for each model."""
    with tempfile.TemporaryDirectory() as folder:
        runs = read_study(study or write_events_example(folder))
        runs = runs.with_levels([level.cached() for level in runs.levels])
    columns = {}
    for model in models:
        start = time.process_time()
        metrics = validate_events(runs, preset("model", model)).metrics
        columns["coarse run"] = metrics["coarse"]
        columns[model] = metrics | {"CPU seconds": time.process_time() - start}
    print(
        pd.DataFrame(columns).reindex([*LABELS, "CPU seconds"]).astype(float).round(3).to_string()
    )


def cpu_seconds() -> float:
    """Of this process and of the commands it has run."""
    commands = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + commands.ru_utime + commands.ru_stime


def speed(emulator: str, coarse: str, coarse_command: str) -> None:
    """CPU time of upskilling, against the command that runs the coarse model for the same event."""

    def seconds(work: Callable[[], object], repeats: int) -> float:
        spans = []
        for _ in range(repeats):
            start = cpu_seconds()
            work()
            spans.append(cpu_seconds() - start)
        return statistics.median(spans)

    command, upskiller = shlex.split(coarse_command), torchcal.load(emulator)
    spans = {"first call, from files": seconds(lambda: upskiller.upskill(coarse), 1)}
    spans["from files"] = seconds(lambda: upskiller.upskill(coarse), 9)
    field = torchcal.read(coarse)
    spans["from memory"] = seconds(lambda: upskiller.upskill(field), 9)
    run = seconds(lambda: subprocess.run(command, check=True, capture_output=True), 3)
    print(f"coarse run: {run:.3f} s")
    for name, span in spans.items():
        print(f"upskilling, {name}: {span:.3f} s, {span / run:.3f} of the coarse run")


def memory(cells: int, snapshots: int, length: int) -> None:
    """Train on generated events of `length` snapshots, in which every cell floods."""
    times, columns = TimeAxis(np.arange(length)), cells // 250

    def event(row: int, cell: int, lag: float) -> Field:
        grid = Grid.north_up(250 // cell, columns // cell, west=0, north=250, cell=cell)
        x, y = grid.points.T.astype(np.float32)
        ground = abs(y - 125) / 50 + 0.3 * np.sin(x / 9) * np.cos(y / 7) + 0.1 * np.sin(x * y)
        crest, width, height = np.random.default_rng(row).uniform((0.3, 0.1, 2), (0.6, 0.2, 5))
        phase = np.linspace(0, 1, length, dtype=np.float32)[:, None] - lag * x / columns
        level = float(height) * np.exp(-(((phase - float(crest)) / float(width)) ** 2))
        return Field(np.maximum(level - ground, 0), grid, times)

    design = pd.DataFrame({"event": range(snapshots // length)})
    levels = [
        Level("coarse", design, lambda row: event(row, 10, 0.05)),
        Level("fine", design, lambda row: event(row, 1, 0.15)),
    ]
    start = time.process_time()
    upskiller = torchcal.train(Study({}, levels, output=Output("depth", "m")), model="lsg")
    spent = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(upskiller.describe())
    print(f"{spent:.0f} CPU seconds; peak resident memory {peak / 1e9:.2f} GB")
    unseen = len(design)
    mean = upskiller.upskill(event(unseen, 10, 0.05))["mean"].values
    error = np.sqrt(np.mean((mean - event(unseen, 1, 0.15).values) ** 2))
    print(f"RMSE on an unseen event: {error:.3f} m")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    parts = {work: commands.add_parser(work.__name__) for work in (accuracy, speed, memory)}
    for work, part in parts.items():
        part.set_defaults(work=work)
    variants = ["lsg_weighted", "lsg_unweighted", "lsg_extent", "lsg"]
    parts[accuracy].add_argument("study", nargs="?")
    parts[accuracy].add_argument("--models", nargs="+", default=variants)
    parts[speed].add_argument("emulator")
    parts[speed].add_argument("coarse")
    parts[speed].add_argument("--coarse-command", required=True)
    for name, default in (("cells", 100_000), ("snapshots", 10_000), ("length", 500)):
        parts[memory].add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    options.pop("work")(**options)
