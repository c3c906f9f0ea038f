"""Which table made which runs. What cannot be told is a doubt, never a guess."""

import re
from contextlib import suppress
from dataclasses import dataclass

from torchcal.core.errors import InputError, listing
from torchcal.formats.study.designs import pattern_columns
from torchcal.formats.tables.series import time_columns
from torchcal.formats.tables.sheets import sheet_of
from torchcal.guessing.folder import Folder
from torchcal.guessing.names import DESIGN, OBSERVED, tokens
from torchcal.guessing.patterns import Match, as_given, by_pattern, by_rows
from torchcal.guessing.tables import MOST_TABLES, Table, is_naming, table_names

# Shares of the rows and files together that find each other.
_PLAUSIBLE = 0.5  # below it, the table is as likely to be of other runs
_CLOSE = 0.8  # a few failed runs; no table that fits a little better is surely the right one

_ARRAYS = re.compile(r"(?i)\.(npy|npz|nc4?)(\.gz)?$")
_EVERYWHERE = DESIGN | {"run", "runs", "csv", "txt", "gz", "results", "output", "outputs"}


@dataclass(frozen=True, eq=False)
class Pairing:
    """A family of `total` runs, with the table that fits best. `doubt` says why that may be the
    wrong one, and `others` are tables that hold some or all of the runs too."""

    match: Match
    total: int
    others: tuple[str, ...] = ()
    doubt: str | None = None

    @property
    def plausible(self) -> bool:
        return _share(self.match, self.total) >= _PLAUSIBLE


def find_pairings(folder: Folder, tables: list[Table]) -> list[Pairing]:
    """Each family of runs that some table points at."""
    matches = [match for table in tables for match in by_pattern(folder, table)]
    return _paired(_families(matches))


def find_stacks(folder: Folder, tables: list[Table], variable: str | None) -> list[Pairing]:
    """Each file with a row per run. Names tell such a table from a design; or else its columns."""
    designs = [table for table in tables if table.called_design]
    designs = designs or [table for table in tables if not _like_outputs(table)]
    arrays = [name for name in folder.names if _ARRAYS.search(name)][:MOST_TABLES]
    families = []
    for name in [*table_names(folder), *arrays]:
        if name not in [table.name for table in designs] and not tokens(name) & OBSERVED:
            with suppress(InputError):
                matches = by_rows(folder, name, designs, variable)
                families.append([m for m in matches if not (m.in_order and m.table.reordered)])
    return _paired([family for family in families if family])


def given_pairing(
    folder: Folder, tables: list[Table], pattern: str, variable: str | None
) -> Pairing:
    """The table for the user's own pattern. If that is the only one, it is taken on their word."""
    matches = [match for table in tables for match in as_given(folder, table, pattern, variable)]
    if not matches:
        raise InputError(
            f"outputs={pattern} finds no runs in {folder.root} for the rows of "
            f"{listing(table.name for table in tables)}. Write a column that names each run as "
            "{run}, in a path from that folder."
        )
    if len(tables) == 1:
        return Pairing(matches[0], len(matches[0].runs))
    return _paired([matches])[0]


def _like_outputs(table: Table) -> bool:
    """One column of values, a series along each row, or series down the columns."""
    stems = {re.sub(r"[\d.]+", "", column) for column in table.varied}
    timed = time_columns(sheet_of(table.text[:1], table.name))
    return bool(timed) or (len(stems) < 2 and stems != {"x"})


def _families(matches: list[Match]) -> list[list[Match]]:
    """Matches of the same files, together. One that cuts across families is chance, as is
    `{run}m/Run_1.max` beside `2m/Run_{run}.max`."""
    families: list[list[Match]] = []
    owners: dict[str, int] = {}
    for match in sorted(matches, key=lambda each: (-len(each.rows), len(each.spare))):
        known = {owners[run] for run in match.rows if run in owners}
        if not known:
            known = {len(families)}
            families.append([])
        if len(known) == 1:
            (index,) = known
            if not families[index] or sum(run in owners for run in match.rows) > 1:
                families[index].append(match)
                owners |= dict.fromkeys(match.runs - owners.keys(), index)
    return families


def _share(match: Match, total: int) -> float:
    return len(match.rows) / (total + match.missing)


def _paired(families: list[list[Match]]) -> list[Pairing]:
    totals = [len(set().union(*(match.runs for match in family))) for family in families]
    shares = {
        match: _share(match, total)
        for family, total in zip(families, totals, strict=True)
        for match in family
    }
    return [_pairing(family, total, shares) for family, total in zip(families, totals, strict=True)]


def _pairing(family: list[Match], total: int, shares: dict[Match, float]) -> Pairing:
    def elsewhere(match: Match) -> list[Match]:
        """The same table with other runs that it fits."""
        same = (each for each in shares if each.table.name == match.table.name)
        return [each for each in same if each not in family and shares[each] >= _PLAUSIBLE]

    def fit_elsewhere(match: Match) -> float:
        return max((shares[each] for each in elsewhere(match)), default=0)

    likely = [match for match in family if shares[match] >= _PLAUSIBLE] or family
    likely = [match for match in likely if match.table.varied] or likely
    best = max(likely, key=lambda match: (shares[match], _kinship(match)))
    # A table that fits nearly as well, and is named after these runs, is theirs.
    close = [
        match
        for match in likely
        if shares[match] >= (1 if match.table is best.table else _CLOSE) * shares[best]
    ]
    best = max([best, *(match for match in close if not _agree(match, best))], key=_kinship)
    # So may be one that has no other runs, if only its first rows have been made.
    begun = [
        match
        for match in family
        if len(match.rows) == total and not elsewhere(match) and _same_columns(match, best)
    ]
    tied = [
        match
        for match in dict.fromkeys([*close, *begun])
        if match is not best and _kinship(match) >= _kinship(best) and not _agree(match, best)
    ]
    doubt = _misfit(best, total, fit_elsewhere(best))
    for other in (each for each in elsewhere(best) if _kinship(each)[0] > _kinship(best)[0]):
        doubt = f"{best.pattern} fits {best.table.name}, but that is named after {other.pattern}"
    if tied and shares[best] >= _PLAUSIBLE:
        doubt = (
            f"{best.pattern} may be the runs of {best.table.name} or of "
            f"{listing(_rival(match, best) for match in tied)}, whose settings differ"
        )
    others = {match.table.name for match in likely} - {best.table.name}
    return Pairing(best, total, tuple(sorted(others)), doubt)


def _rival(match: Match, best: Match) -> str:
    return f"its rows as {match.pattern}" if match.table is best.table else match.table.name


def _misfit(match: Match, total: int, elsewhere: float) -> str | None:
    """Why rows without files, or files without rows, suggest that the runs are of another table."""
    share, spare = _share(match, total), total - len(match.rows)
    unfinished = max(match.rows.values()) < len(match.table) - 1 and match.missing > 1
    if (
        share < (_CLOSE if spare or elsewhere > share else _PLAUSIBLE)
        or (spare and match.missing)  # as when one counts from 0 and the other from 1
        or (unfinished and elsewhere > share)
    ):
        return (
            f"{match.pattern} has {total} runs, and no table fits them: the nearest is "
            f"{match.table.name}, which has {len(match.rows)} of them in its {len(match.table)} "
            "rows"
        )
    return None


def _kinship(match: Match) -> tuple[int, bool, bool, bool]:
    """How much the names say that a table is the design of these runs."""
    table = match.table
    home = table.name.rpartition("/")[0]
    return (
        len((tokens(table.name) & tokens(match.pattern)) - _EVERYWHERE),
        table.called_design,
        not home or match.pattern.startswith(f"{home}/"),
        not table.numbered and all(map(is_naming, pattern_columns(match.pattern))),
    )


def _same_columns(one: Match, other: Match) -> bool:
    return {other.table.column(name) for name in one.table.varied} == set(other.table.varied)


def _agree(one: Match, other: Match) -> bool:
    """Whether both give the runs that they share the same settings."""
    if not _same_columns(one, other):
        return False
    runs, columns = one.rows.keys() & other.rows.keys(), one.table.varied
    pairs = [(one.table.cells(c), other.table.cells(str(other.table.column(c)))) for c in columns]
    return all(a[one.rows[run]] == b[other.rows[run]] for a, b in pairs for run in runs)
