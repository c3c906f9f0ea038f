"""From a folder to a study file that is known to be readable."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ConfigDict

from torchcal.core.checks import as_list, checked_path
from torchcal.core.config import Config
from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError, held_warnings, listing
from torchcal.core.progress import task
from torchcal.core.study import Study
from torchcal.formats.atomic import write_text
from torchcal.formats.study.flaws import warn_of_tables
from torchcal.formats.study.levels import read_study
from torchcal.formats.tables.sheets import write_table
from torchcal.guessing.draft import Draft
from torchcal.guessing.folder import Folder
from torchcal.guessing.levels import Runs, choose, level_names, opened, readable, refuse_doubts
from torchcal.guessing.lisflood import Model, add_simulator, find_models, model_study
from torchcal.guessing.names import quantity
from torchcal.guessing.output import guess_output
from torchcal.guessing.pairing import Pairing, find_pairings, find_stacks, given_pairing
from torchcal.guessing.parameters import guess_parameters
from torchcal.guessing.surroundings import Surroundings
from torchcal.guessing.tables import Table, find_tables, read_table

_MOST_PROBLEMS = 3  # files that were passed over, of which more would bury the other checks

Names = Annotated[list[str], BeforeValidator(as_list)]


class Keys(Config):
    """What the user says, in place of a guess. Lists have an item for each level."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = "study.yaml"
    design: Names | None = None
    outputs: Names | None = None
    terrain: Names | None = None
    parameters: Names | None = None
    variable: str | None = None
    lisflood: str | None = None
    crs: Annotated[str, AfterValidator(checked_crs)] | None = None


def write_study(place: Any, keys: Keys) -> Draft:
    """Guess the study of a folder, read it back, and only then write it. Nothing is replaced."""
    root = checked_path(place, "folder")
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the one that holds the runs or the model.")
    if Path(keys.name).name != keys.name:
        raise InputError(f"name={keys.name} is not valid. Give a file's name, without a folder.")
    draft = Draft(root / keys.name)
    _refuse_existing(draft.path)
    if not os.access(root, os.W_OK):
        raise InputError(f"Cannot write to the folder {root}. Copy it, or change its permissions.")
    with ExitStack() as undo:
        with _quiet(), task(f"Looking through {root}"):
            _guess(draft, Folder(root), keys, undo)
        _refuse_existing(draft.path)
        write_text(draft.path, draft.text())
        undo.pop_all()
    return draft


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists, and is left as it is. Move it away, or give another name, such as "
            f"name={path.stem}_2.yaml."
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """Most files are only tried, so what their readers assume is of no interest."""
    logger = logging.getLogger("torchcal")
    before, logger.disabled = logger.disabled, True
    try:
        with held_warnings():
            yield
    finally:
        logger.disabled = before


def _guess(draft: Draft, folder: Folder, keys: Keys, undo: ExitStack) -> None:
    named = [read_table(folder, folder.relative(name)) for name in keys.design or []]
    tables, problems = (named, []) if named else find_tables(folder)
    levels, pairings = _levels(folder, tables, keys, problems)
    models = find_models(folder, keys.lisflood, problems)
    taken = {name for each in pairings if each.plausible for name in each.match.files}
    taken |= {runs.match.table.name for runs in levels}
    around = Surroundings(folder, taken, [model.terrain for model in models if model.terrain])
    unpaired = folder.series and (problems or any(table.called_design for table in tables))
    if levels:
        _of_runs(draft, levels, pairings, around, keys)
        draft.checks["levels"] += [f"Not used: {each}" for each in problems[:_MOST_PROBLEMS]]
        add_simulator(draft, models if levels[-1].mapped else [])
        for name, table in draft.tables.items():
            write_table(table, folder.root / name)
            undo.callback((folder.root / name).unlink)
        study = _read_back(draft)
        if draft.parameters:
            around.find_observations(draft, study.fine.support, study.output, study.fine.terrain)
    elif models and not (keys.design or keys.outputs or unpaired):
        _of_model(draft, models, around, keys)
        if designs := listing(table.name for table in tables if table.called_design):
            draft.checks["levels"].append(
                f"These tables have no runs, and are not used: {designs}."
            )
    else:
        raise _nothing(folder, tables, problems)


def _of_model(draft: Draft, models: list[Model], around: Surroundings, keys: Keys) -> None:
    for key in (key for key in ("terrain", "parameters", "variable") if getattr(keys, key)):
        raise InputError(
            f"{around.folder.root} has a model but no runs, so the key '{key}' does not apply. "
            "Leave it out, and edit the study file afterwards."
        )
    model_study(draft, models, around)
    _told_crs(draft, keys)
    if series := _numbered(around.folder):
        draft.checks["levels"].append(f"These files have no design, and are not used: {series}.")
    ground = around.folder.read(draft.levels[-1]["terrain"], gaps=True)
    cells: Any = ground.support
    with draft.read_back() as file:
        cells = replace(cells, crs=cells.crs or file.crs)
        around.find_observations(draft, cells, file.output.output(), ground.flat)


def _of_runs(
    draft: Draft, levels: list[Runs], pairings: list[Pairing], around: Surroundings, keys: Keys
) -> None:
    folder = around.folder
    _describe_levels(draft, levels, around, keys)
    _name_unused(draft, folder, levels, pairings)
    guess_parameters(draft, [runs.match for runs in levels], keys.parameters)
    guess_output(draft, folder, levels)
    _told_crs(draft, keys)


def _levels(
    folder: Folder, tables: list[Table], keys: Keys, problems: list[str]
) -> tuple[list[Runs], list[Pairing]]:
    """The levels, and all families of runs. What could not be read is added to `problems`."""
    if keys.outputs and tables:
        if keys.design and len(tables) not in (1, len(keys.outputs)):
            raise InputError("Give one 'design' for each of the 'outputs', or one for all.")
        pairings = [
            given_pairing(
                folder,
                [tables[index % len(tables)]] if keys.design else tables,
                folder.relative(pattern),
                keys.variable,
            )
            for index, pattern in enumerate(keys.outputs)
        ]
        refuse_doubts(folder, pairings)
        return [opened(folder, each, keys.variable) for each in pairings], pairings
    for find in (find_pairings, partial(find_stacks, variable=keys.variable)):
        pairings = find(folder, tables)
        found, unread = readable(folder, pairings, keys.variable)
        problems += unread
        if found:
            return choose(folder, found), pairings
    return [], []


def _numbered(folder: Folder) -> str:
    """The largest numbered series of files."""
    series = sorted(folder.series.items(), key=lambda item: -len(item[1]))
    return listing((f"{shape} ({len(names)})" for shape, names in series), 3)


def _nothing(folder: Folder, tables: list[Table], problems: list[str]) -> InputError:
    if problems:
        return InputError(problems[0])
    if not folder.names:
        return InputError(
            f"{folder.root} is empty. Put in it a simulator's runs with a table of their "
            "settings, or a LISFLOOD-FP model."
        )
    series = _numbered(folder)
    files = f"Its numbered files are {series}" if series else "It has no numbered files"
    if not tables:
        return InputError(
            f"{folder.root} has neither a design table nor a LISFLOOD-FP .par file with a DEMfile. "
            f"{files}. Add a CSV file with a row for each run: a column 'run' as in the files' "
            "names, and one for each parameter. If there is one, name it with the key 'design'."
        )
    sizes = listing(f"{table.name} ({len(table)} rows)" for table in tables)
    return InputError(
        f"{folder.root} has no runs that fit the rows of {sizes}. {files}. Give the table a column "
        "'run' that names each once, as the files do. Or name both with the keys design and "
        f'outputs, such as "design={tables[0].name}" "outputs=runs/{{run}}.tif", or outputs=FILE '
        "if one file holds all runs."
    )


def _describe_levels(draft: Draft, levels: list[Runs], around: Surroundings, keys: Keys) -> None:
    folder, checks = around.folder, draft.checks["levels"]
    if keys.terrain and len(keys.terrain) != len(levels):
        patterns = listing(runs.match.pattern for runs in levels)
        raise InputError(f"Give one 'terrain' for each level, in this order: {patterns}.")
    supports = []
    for index, (name, runs) in enumerate(zip(level_names(levels), levels, strict=True)):
        match, table = runs.match, runs.match.table
        level = {"name": name, "design": table.name, "outputs": match.pattern}
        if table.numbered:
            level["design"] = _numbered_copy(draft, folder, table)
        told = keys.terrain and folder.relative(keys.terrain[index])
        support = runs.support
        if terrain := told or around.terrain(draft, name, runs.field):
            level["terrain"] = terrain
            ground = (around.terrains.get(terrain) or folder.read(terrain, gaps=True)).support
            support = support if support.crs else ground
        supports.append(support)
        draft.levels.append(level)
        about = [f"{len(match.rows)} runs {match.pattern} of {table.name}", runs.support.describe()]
        about += [f"terrain {terrain}"] if terrain else []
        draft.facts.append((f"level {name}", "; ".join(about).replace(", no CRS", "")))
        if match.in_order:
            checks.append(
                f"{match.pattern} is taken to have its rows in the order of {table.name}."
            )
        if runs.pairing.others:
            checks.append(
                f"{table.name} is taken for {match.pattern}, since it fits them better than "
                f"{listing(runs.pairing.others)}."
            )
        if spare := runs.pairing.total - len(match.rows):
            checks.append(f"{spare} runs of {match.pattern} have no row in {table.name}.")
    if len({runs.support.spacing for runs in levels}) < len(levels) and not keys.outputs:
        checks.append("The order of the levels is guessed from their names.")
    around.guess_crs(draft, supports)


def _numbered_copy(draft: Draft, folder: Folder, table: Table) -> str:
    first = table.text["run"].iloc[0]
    name = folder.unused(re.sub(r"\.\w+(\.gz)?$", "", table.name) + f"_from_{first}", ".csv")
    if name not in draft.tables:
        draft.tables[name] = table.text
        draft.checks["levels"].append(
            f"No column of {table.name} names the runs. {name} is a copy that numbers its rows "
            f"from {first}, as the files are. That is right only if they were run in that order."
        )
    return name


def _name_unused(draft: Draft, folder: Folder, levels: list[Runs], pairings: list[Pairing]) -> None:
    """Other outputs of the runs, and other runs."""
    chosen = [runs.pairing for runs in levels]
    others = [each for each in pairings if each.plausible and each not in chosen]
    known = {name for each in (*chosen, *others) for name in each.match.files}
    known |= {level.get(key, "") for level in draft.levels for key in ("design", "terrain")}
    others.sort(key=lambda each: quantity(each.match.pattern))
    unused = [f"{each.match.pattern} ({each.total})" for each in others]
    endings = tuple(Path(name).suffix for each in chosen for name in sorted(each.match.files)[:1])
    for shape, names in folder.series.items():
        if shape.endswith(endings) and not known.intersection(names):
            unused.append(f"{shape} ({len(names)})")
    if unused:
        draft.checks["levels"].append(
            f"These files are not used: {listing(unused)}. To emulate others, give 'init' the "
            "keys design and outputs."
        )


def _told_crs(draft: Draft, keys: Keys) -> None:
    if keys.crs:
        draft.crs, draft.checks["crs"] = keys.crs, []


def _read_back(draft: Draft) -> Study:
    """The study as `train` reads it, without any runs that are missing or known to have failed."""
    try:
        with draft.read_back() as file:
            with held_warnings() as flaws:
                warn_of_tables(file)
            draft.checks["parameters"] += flaws
            with suppress(InputError):
                return read_study(file)
            with held_warnings() as left_out:
                study = read_study(file, skip_failed=True)
    except InputError as error:
        raise InputError(
            f"The study that was guessed cannot be read, and is not written. {error}"
        ) from None
    draft.skip_failed = True
    for count, *rows in (each.splitlines() for each in left_out):
        first = listing(row.strip() for row in rows[:1])
        draft.checks["levels"].append(f"{count} {first}. skip_failed=true leaves them out.")
    return study
