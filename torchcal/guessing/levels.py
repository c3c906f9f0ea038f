"""Which families of runs are the study's levels, and in what order."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcal.core.crs import parse_crs
from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.formats.tables.stacked import read_stack
from torchcal.guessing.folder import Folder
from torchcal.guessing.names import HELD_BACK, OBSERVED, Quantity, fidelity, quantity, tokens
from torchcal.guessing.pairing import Pairing
from torchcal.guessing.patterns import Match, or_depth

_SAMPLED = 4  # runs read of a level, to see what is the same in all
_MOST_ALIKE = 12  # patterns that differ only in a number; more are time steps, not levels
_FEWEST_STRAYS = 5  # files that fit no table well; fewer are no level that was overlooked
_SAME_SIZE = 0.02  # cell sizes of meshes differ this little when only their edges do
_DRY_SHARE = 0.02  # of a map's cells at exactly 0, which a surface or a terrain seldom has


@dataclass(frozen=True, eq=False)
class Runs:
    """A family of runs, and one of them as `field`."""

    pairing: Pairing
    field: Field
    variable: str | None

    @property
    def match(self) -> Match:
        return self.pairing.match

    @property
    def support(self) -> Support:
        return self.field.support

    @property
    def mapped(self) -> bool:
        return isinstance(self.support, Grid | Mesh)

    @property
    def stated(self) -> Quantity:
        """What the file, or else its name, says that it holds."""
        own = quantity(self.field.name or "")
        return quantity(self.match.pattern) if own is Quantity.UNKNOWN else own

    @property
    def quantity(self) -> Quantity:
        """A map that says nothing is of depths if it has dry cells and none below zero."""
        if self.stated is not Quantity.UNKNOWN or not self.mapped:
            return self.stated
        values = self.field.values
        dry = (values == 0).mean() >= _DRY_SHARE and not (values < 0).any()
        return Quantity.DEPTH if dry else Quantity.UNKNOWN

    @property
    def told(self) -> tuple[str, float] | None:
        return fidelity(self.match.pattern)


def ambiguous(
    folder: Folder, doubt: str, pairings: Sequence[Pairing], pattern: str = ""
) -> InputError:
    """The error that names a doubt, and the keys that settle it. It offers no doubtful table."""
    designs = ",".join("TABLE" if each.doubt else each.match.table.name for each in pairings)
    outputs = pattern or ",".join(each.match.pattern for each in pairings)
    if len(pairings) > 1:
        designs, outputs = f"[{designs}]", f"[{outputs}]"
    return InputError(
        f"{folder.root}: {doubt}. Name each level's table and runs, cheapest first, with the keys "
        f'design and outputs, such as "design={designs}" "outputs={outputs}".'
    )


def sample(
    folder: Folder, match: Match, variable: str | None, count: int = _SAMPLED
) -> list[Field]:
    """Up to `count` runs from all over a family, without any that cannot be read."""
    if match.stacked:
        stack = read_stack(folder.root / match.pattern, variable, list(match.table.text))
        rows = np.unique(np.linspace(0, len(stack.labels) - 1, count).astype(int))
        return [stack.field(row).peak() for row in rows]
    names, fields, errors = sorted(match.rows, key=match.rows.__getitem__), [], []
    for index in np.unique(np.linspace(0, len(names) - 1, _SAMPLED).astype(int)):
        try:
            fields.append(folder.read(names[index], variable))
        except InputError as error:
            errors.append(error)
        if len(fields) == count:
            break
    if not fields:
        raise errors[0]
    return fields


def opened(folder: Folder, pairing: Pairing, variable: str | None) -> Runs:
    return or_depth(
        lambda name: Runs(pairing, sample(folder, pairing.match, name, 1)[0], name), variable
    )


def readable(
    folder: Folder, pairings: list[Pairing], variable: str | None
) -> tuple[list[Runs], list[str]]:
    """The families that may be what is to be emulated, and why others could not be read."""
    pairings = [
        each
        for each in pairings
        if each.plausible
        or (
            each.total >= _FEWEST_STRAYS
            and not tokens(each.match.pattern) & OBSERVED
            and quantity(each.match.pattern) < Quantity.OTHER
        )
    ]
    kept = [each for each in pairings if not tokens(each.match.pattern) & HELD_BACK]
    pairings = kept if any(each.plausible for each in kept) else pairings
    likely = [each for each in pairings if quantity(each.match.pattern) < Quantity.OTHER]
    _refuse_time_steps(folder, likely, _MOST_ALIKE)
    found, problems = [], []
    for group in (likely, [each for each in pairings if each not in likely]):
        for pairing in group:
            try:
                runs = opened(folder, pairing, variable)
            except InputError as error:
                problems += [str(error)] if group is likely and pairing.plausible else []
            else:
                found += [runs] if runs.mapped or runs.quantity is not Quantity.INPUT else []
        if any(runs.mapped for runs in found):
            break
    return found, problems


def _refuse_time_steps(folder: Folder, pairings: list[Pairing], most: int) -> None:
    """Patterns of one table that differ in a number may be time steps, or separate outputs."""
    alike = defaultdict(list)
    for pairing in (each for each in pairings if not each.match.stacked):
        starred = re.sub(r"\d+(?=[^\d/{}]*$)", "*", pairing.match.pattern)
        alike[pairing.match.table.name, starred].append(pairing)
    for (_, starred), group in alike.items():
        if len(group) > most:
            doubt = (
                f"each run has {len(group)} files, {_patterns(group, 3)}. If they are its time "
                "steps, write a * for their number; otherwise pick one"
            )
            raise ambiguous(folder, doubt, group[:1], starred)


def _patterns(pairings: list[Pairing], most: int = 8) -> str:
    return listing(sorted(each.match.pattern for each in pairings), most)


def refuse_doubts(folder: Folder, pairings: list[Pairing]) -> None:
    """Stop if any level's table may be the wrong one."""
    for doubt in filter(None, (each.doubt for each in pairings)):
        raise ambiguous(folder, doubt, pairings)


def choose(folder: Folder, found: list[Runs]) -> list[Runs]:
    """A family for each cell size, cheapest first. Maps go before series, and depths first."""
    richest = max((runs.mapped, runs.support.size > 1) for runs in found)
    found = [runs for runs in found if (runs.mapped, runs.support.size > 1) == richest]
    found = [runs for runs in found if runs.quantity < Quantity.OTHER] or found
    groups = [part for group in _by_size(found) for part in _by_name(group)]
    levels = [_best(folder, group) for group in groups]
    refuse_doubts(folder, [runs.pairing for runs in levels])
    fine = levels[-1]
    for runs in levels[:-1]:
        if runs.mapped and not overlap(runs.support, fine.support):
            doubt = f"{runs.match.pattern} and {fine.match.pattern} cover different ground"
            raise ambiguous(folder, doubt, [fine.pairing])
    return levels


def _size(runs: Runs) -> float:
    return runs.support.spacing if runs.mapped else 1.0


def _by_size(found: list[Runs]) -> list[list[Runs]]:
    groups: list[list[Runs]] = []
    for runs in sorted(found, key=_size, reverse=True):
        if not groups or _size(runs) < (1 - _SAME_SIZE) * _size(groups[-1][0]):
            groups.append([])
        groups[-1].append(runs)
    return groups


def _by_name(group: list[Runs]) -> list[list[Runs]]:
    """Runs on the same cells are separate levels only if their names say so."""
    ranks = sorted({runs.told[1] for runs in group if runs.told})
    if len(ranks) < 2:
        return [group]
    return [[runs for runs in group if runs.told and runs.told[1] == rank] for rank in ranks]


def _best(folder: Folder, group: list[Runs]) -> Runs:
    def rank(runs: Runs) -> tuple[bool, int, Quantity]:
        # Among series or numbers, the family with more runs may be the cheaper level.
        rows = len(runs.match.table) if runs.mapped else 0
        return not runs.pairing.plausible, -rows, runs.quantity

    best = min(group, key=rank)
    tied = [runs.pairing for runs in group if rank(runs) == rank(best)]
    if len(tied) > 1:
        _refuse_time_steps(folder, tied, 1)
        doubt = f"nothing tells which of {_patterns(tied)} to emulate, or which is the finer"
        raise ambiguous(folder, doubt, [best.pairing])
    return best


def overlap(one: Support, other: Support) -> bool:
    """Whether the boxes around two maps share ground, in the coordinates as they stand."""
    if one.bare or other.bare:
        return one.bare and other.bare
    boxes = [
        each.to_world([(0, 0), (each.columns, 0), (0, each.rows), (each.columns, each.rows)])
        if isinstance(each, Grid)
        else each.points
        for each in (one, other)
    ]
    low, high = np.max([box.min(0) for box in boxes], 0), np.min([box.max(0) for box in boxes], 0)
    return bool((low < high).all())


def level_names(levels: list[Runs]) -> list[str]:
    """What the paths call the levels; or else their cell sizes, folders or numbers."""
    patterns = [runs.match.pattern for runs in levels]
    columns = zip(*(each.split("/") for each in patterns), strict=False)
    parts = next((each for each in columns if len(set(each)) > 1), ["{"])
    for names in (
        [runs.told and runs.told[0] for runs in levels],
        [size_name(runs.support) for runs in levels],
        [None if "{" in part else part for part in parts],
    ):
        if all(names) and len(set(names)) == len(names):
            return [str(name) for name in names]
    return ["runs"] if len(levels) == 1 else [f"level{n + 1}" for n in range(len(levels))]


def size_name(support: Support) -> str | None:
    """A grid's cell size, such as `50m`, unless its CRS counts in something else."""
    if not isinstance(support, Grid) or support.bare or support.spacing < 0.01:  # of a degree
        return None
    metres = support.crs is None or parse_crs(support.crs).linear_units.startswith("met")
    return f"{float(f'{support.spacing:.3g}'):g}m" if metres else None
