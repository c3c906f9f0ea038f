"""From a study file to a `Study` whose runs are read when they are needed."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from torchcal.core.errors import InputError, listing, warn
from torchcal.core.fields import Field
from torchcal.core.progress import task
from torchcal.core.study import Level, Study
from torchcal.core.supports import Support
from torchcal.formats.outputs import is_glob, matching_files, read_as_stored
from torchcal.formats.study.completion import Completion
from torchcal.formats.study.designs import Design, read_design
from torchcal.formats.study.ledger import run_problem
from torchcal.formats.study.schema import LevelEntry, StudyFile, read_study_file
from torchcal.formats.tables.stacked import Stack, label_keys, read_stack
from torchcal.formats.text import FilePath

_log = logging.getLogger(__name__)

Reader = Callable[[int], Field]
Problems = dict[int, str]


def read_study(
    path: FilePath | StudyFile,
    *,
    levels: Sequence[str] | str | None = None,
    skip_failed: bool = False,
) -> Study:
    """Read a study file and its design tables, and check that every run is there.

    Only the named `levels` are touched. `skip_failed` reads every run once, and leaves out the
    missing and broken ones with a warning that names them.
    """
    study = path if isinstance(path, StudyFile) else read_study_file(path)
    entries = study.select(levels)
    designs = [read_design(study, entry) for entry in entries]
    sources = [_runs(study, *each) for each in zip(entries, designs, strict=True)]
    if not skip_failed and any(problems for _, problems in sources):
        reports = [
            _report(entry, design, problems)
            for entry, design, (_, problems) in zip(entries, designs, sources, strict=True)
            if problems
        ]
        raise InputError(
            f"{study.path}: {' '.join(reports)} Make these runs, or leave them out with "
            "skip_failed=true."
        )
    built = [
        _level(study, entry, design, *source, skip_failed)
        for entry, design, source in zip(entries, designs, sources, strict=True)
    ]
    return Study(study.space, built, output=study.output.output(), source=str(study.path))


def _report(entry: LevelEntry, design: Design, problems: Problems) -> str:
    causes = [f"row {row + 1}: {problems[row].rstrip('.')}" for row in sorted(problems)]
    rest = sorted(problems)[10:]
    more = f"\n  and rows {listing([row + 1 for row in rest], 200)}" if rest else ""
    return (
        f"{len(problems)} of the {len(design.table)} runs of level '{entry.name}' "
        f"({design.source}) are missing or failed:\n  " + "\n  ".join(causes[:10]) + more + "\n"
    )


def _runs(study: StudyFile, entry: LevelEntry, design: Design) -> tuple[Reader, Problems]:
    """How to read each row's run, and what is wrong with rows before any is read."""
    variable, paths = study.output.variable, design.paths
    if paths is None and len(design.table) == 1 and is_glob(study.resolve(entry.outputs)):
        paths = [study.resolve(entry.outputs)]
    if paths is None:
        file = study.resolve(entry.outputs)
        stack = read_stack(file, variable, list(design.text.columns))
        order = _aligned(stack, design, str(file))
        lost = {row: f"{file} has no row for it" for row, at in enumerate(order) if at < 0}
        return lambda row: stack.field(order[row]), lost
    problems = {}
    for row, output in enumerate(paths):
        settings = dict(zip(study.space.names, design.settings[row].tolist(), strict=True))
        problem = run_problem(output, settings)
        if problem is None and not (matching_files(output) if is_glob(output) else output.exists()):
            problem = f"{output} does not exist"
        if problem is not None:
            problems[row] = problem if str(output) in problem else f"{output}: {problem}"
    return lambda row: read_as_stored(paths[row], variable), problems


def _aligned(stack: Stack, design: Design, source: str) -> list[int]:
    """The row of the file for each row of the design: by a shared label, or else in order."""
    spelling = {name.casefold(): name for name in design.text.columns}
    shared = [name for name in stack.labels if name.casefold() in spelling]
    theirs = list(zip(*(label_keys(stack.labels[n].to_list()) for n in shared), strict=True))
    columns = [design.text[spelling[name.casefold()]].to_list() for name in shared]
    ours = list(zip(*map(label_keys, columns), strict=True))
    if shared and theirs != ours:
        rows = {key: row for row, key in enumerate(theirs)}
        if len(rows) < len(theirs):
            raise InputError(f"{source} repeats values of {listing(shared)}. Keep one row a run.")
        return [rows.get(key, -1) for key in ours]
    if len(stack.labels) != len(design.table):
        raise InputError(
            f"{source} has {len(stack.labels)} rows, but {design.source} has {len(design.table)} "
            "runs. Give one row per run, or a 'run' column in both; for a file per run, put a "
            "design column in the outputs pattern, as in Run_{run}.asc."
        )
    return list(range(len(design.table)))


def _level(
    study: StudyFile,
    entry: LevelEntry,
    design: Design,
    raw: Reader,
    problems: Problems,
    skip_failed: bool,
) -> Level:
    placer = Completion(study, entry)
    if skip_failed:
        problems = problems | _broken(lambda row: placer(raw(row)), design, problems, placer)
    kept = [row for row in range(len(design.table)) if row not in problems]
    if not kept:
        raise InputError(f"{study.path}: {_report(entry, design, problems)}Make the runs first.")
    if problems:
        warn(f"{_report(entry, design, problems)}They are left out.")
    first = placer(raw(kept[0]))
    if placer.note:
        _log.info(placer.note)

    def read(row: int) -> Field:
        field = placer(raw(kept[row]))
        if not field.support.matches(first.support):
            raise InputError(
                f"{field.source} is a {field.support.describe()}, but {first.source} is a "
                f"{first.support.describe()}. Give every run of a level the same cells and CRS."
            )
        return field

    return Level(
        entry.name,
        design.table.iloc[kept],
        read,
        support=first.support,
        terrain=first.terrain,
        source=design.source,
    )


def _broken(read: Reader, design: Design, known: Problems, placer: Completion) -> Problems:
    """The runs that cannot be read, or whose cells or gaps differ from those of most runs."""
    problems: Problems = {}
    supports: list[Support] = []
    forms: dict[int, tuple[int, int]] = {}
    sources, gap_counts = {}, {}
    rows = [row for row in range(len(design.table)) if row not in known]
    with task(f"Checking the runs of {placer.entry.name}", len(rows)) as advance:
        for row in rows:
            try:
                field = read(row).peak()
            except InputError as error:
                problems[row] = str(error)
                continue
            finally:
                advance(1)
            gaps = np.isnan(field.flat)
            if gaps.all() or np.isinf(field.flat).any():
                problems[row] = f"{field.source} holds values that are not finite"
                continue
            if not any(map(field.support.matches, supports)):
                supports.append(field.support)
            cells = next(i for i, each in enumerate(supports) if field.support.matches(each))
            filled = placer.study.output.fill is not None
            forms[row] = (cells, 0 if filled else hash(gaps.tobytes()))
            sources[row], gap_counts[forms[row]] = field.source, int(gaps.sum())
    counts = Counter(forms.values())
    usual = max(counts, key=lambda form: (counts[form], -gap_counts[form]), default=None)
    if usual is not None and counts[usual] == 1 and min(gap_counts.values()) and len(forms) > 2:
        return problems  # every run has gaps of its own: no failure, and reading says what to do
    for row, form in forms.items():
        if form != usual:
            problems[row] = f"{sources[row]} has other cells, or other gaps, than most runs"
    return problems
