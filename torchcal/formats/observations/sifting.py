"""Which rows of a survey of marks are used, and why the others are not."""

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing, warn
from torchcal.core.units import run_together
from torchcal.formats.observations.keys import FileKeys
from torchcal.formats.tables.cells import MISSING

_DATUM_COLUMNS = ("verticaldatum", "verticaldatumname", "vdatum", "vertdatum")


def sifted(
    table: pd.DataFrame,
    quantity: str,
    placed: np.ndarray,
    inside: np.ndarray,
    known: np.ndarray,
    survey: bool,
    keys: FileKeys,
) -> np.ndarray:
    """The rows to keep, given which are `placed`, lie `inside` the model and are `known`.

    An agency's `survey` has unfinished rows. In other tables an empty cell may have meant dry, so
    such a row is kept, to be refused, unless it lies outside the model.
    """
    odd, datum = _other_datums(table, inside & known) if quantity == "elevation" else ({}, "")
    if not survey and not odd and (known | inside | ~placed).all():
        return np.ones(len(table), bool)
    reasons = {
        "without a position": ~placed & survey,
        "outside the model": placed & ~inside,
        f"without {'an elevation' if quantity == 'elevation' else 'a depth'}": ~known & survey,
    }
    reasons |= {f"on {name} and not {datum}": rows for name, rows in odd.items()}
    kept, counts = np.ones(len(table), bool), []
    for reason, rows in reasons.items():
        if (kept & rows).any():
            counts.append(f"{(kept & rows).sum()} {reason}")
        kept &= ~rows
    rest = f" Left out: {', '.join(counts)}." if counts else ""
    if survey and quantity == "elevation" and (inside & ~known).any():
        rest += " With quantity=depth, heights above the ground are read instead."
    if not kept.any():
        raise InputError(
            f"None of the {len(table)} marks of {keys.source} can be used.{rest} Check that the "
            "survey is of the model's area."
        )
    events = table["event"][kept & table["event"].ne("")].unique() if survey else []
    if len(events) > 1:
        warn(
            f"{keys.source} has marks of several floods: {listing(events)}. Pick one, as in "
            f"where={{eventName:'{events[0]}'}}."
        )
    keys.note(f"{kept.sum()} of {len(table)} marks are used.{rest}")
    if odd:
        warn(
            f"{keys.source} has marks on several vertical datums, and only those on {datum} are "
            "used. To add others, list the file again with the keys 'where' and 'datum_offset'."
        )
    elif datum:
        keys.note(f"its elevations are on {datum}, which is taken as the terrain's datum.")
    return kept


def _other_datums(table: pd.DataFrame, usable: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
    """The `usable` rows on each vertical datum but the commonest, and that one's name."""
    columns = [name for name in table if run_together(name) in _DATUM_COLUMNS]
    if not columns:
        return {}, ""
    names = table[columns[0]]
    datums = names.map(lambda name: run_together(name).replace("19", ""))  # NAVD 1988 is NAVD88
    stated = usable & ~names.str.casefold().isin(MISSING).to_numpy()
    rows = [stated & (datums == each).to_numpy() for each in datums[stated].unique()]
    # A local control point is no common datum, however many marks have one.
    rows.sort(key=lambda each: ("local" in datums[each].iloc[0], -each.sum()))
    labelled = {names[each].iloc[0]: each for each in rows}
    first = next(iter(labelled), "")
    return {name: each for name, each in labelled.items() if name != first}, first
