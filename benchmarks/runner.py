"""What `torchcal simulate` costs on top of the runs themselves. Needs a POSIX shell.

python benchmarks/runner.py overhead   200 one-second runs on two workers, against a bare pool
python benchmarks/runner.py memory     1,000 and 10,000 trivial runs
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

STUDY = """\
parameters: {a: [0, 1]}
levels:
  - name: only
    design: design.csv
    outputs: runs/{run}.txt
    simulator: {command: [sh, model.sh], templates: [model.sh], output: result.txt}
"""


def prepare(folder: Path, runs: int, script: str) -> None:
    (folder / "study.yaml").write_text(STUDY)
    (folder / "model.sh").write_text(script + "echo {a} > result.txt\n")
    rows = "".join(f"{run},{run / runs}\n" for run in range(1, runs + 1))
    (folder / "design.csv").write_text("run,a\n" + rows)


def simulate(folder: Path, *, watch: bool = False) -> tuple[float, float]:
    """Seconds from start to exit, and the peak MB of the command and all that it starts."""
    began, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "torchcal", "simulate", "study=study.yaml", "runner.workers=2"]
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while watch and process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
        time.sleep(0.2)
    if process.wait():
        raise SystemExit("torchcal simulate failed")
    return time.perf_counter() - began, peak / 2**20


def bare_pool(folder: Path, runs: int) -> float:
    """The same script from two threads, with no folders, records or checks."""
    began = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: subprocess.run(["sh", "model.sh"], cwd=folder), range(runs)))
    return time.perf_counter() - began


def overhead(folder: Path, runs: int = 200) -> None:
    prepare(folder, runs, "sleep 1\n")
    with ThreadPoolExecutor(1) as pool:  # the runs sleep, so both can go at once
        peer = pool.submit(bare_pool, folder, runs)
        seconds, _ = simulate(folder)
    print(f"torchcal {seconds:.1f} s, bare pool {peer.result():.1f} s")
    print(f"ratio {seconds / peer.result():.3f}")


def memory(folder: Path) -> None:
    for runs in (1_000, 10_000):
        place = folder / str(runs)
        place.mkdir()
        prepare(place, runs, "")
        seconds, peak = simulate(place, watch=True)
        made = len(list(place.glob("runs/*.txt")))
        print(f"{made} runs: {seconds:.0f} s, {peak:.0f} MB; resumed in {simulate(place)[0]:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["overhead", "memory"])
    with tempfile.TemporaryDirectory() as temporary:
        {"overhead": overhead, "memory": memory}[parser.parse_args().measure](Path(temporary))
