"""Which classes of a flood image are wet, and which are dry."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field


@dataclass(frozen=True)
class Coding:
    """The `wet` and the `dry` values, among which NaN stands for nodata. Others are gaps."""

    wet: tuple[float, ...]
    dry: tuple[float, ...]
    name: str = ""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """1 where wet, 0 where dry, and NaN elsewhere."""
        wet, dry = (
            np.isin(values, codes) | (np.isnan(values) & np.isnan(codes).any())
            for codes in (self.wet, self.dry)
        )
        return np.where(wet, 1.0, np.where(dry, 0.0, np.nan))

    def describe(self, classes: np.ndarray) -> str:
        """What becomes of each of an image's `classes`."""
        gaps = np.setdiff1d(classes, self.wet + self.dry)
        wet, dry = ([c for c in codes if c in classes] or codes for codes in (self.wet, self.dry))
        parts = [
            f"{codes_text(codes)} as {meaning}"
            for codes, meaning in ((wet, "wet"), (dry, "dry"), (gaps, "no data"))
            if len(codes)
        ]
        return "; ".join(parts) + (f" ({self.name})" if self.name else "")


PLAIN = Coding((1,), (0,))
# Open water, then partial water (HLS) or flooded vegetation (S1). 250 to 255 are masks.
_DSWX = Coding((1, 2, 3), (0,), "OPERA DSWx")
# Permanent water, recurring flood and unusual flood.
_LANCE = Coding((1, 2, 3), (0,), "NASA global flood product")
_PRODUCTS = {r"DSWx|\(B?WTR(-\d)?\)": _DSWX, r"[MV]CDWD": _LANCE}


def codes_text(codes: Iterable[float]) -> str:
    return listing(("nodata" if np.isnan(code) else f"{code:g}" for code in codes), 12)


def classes_in(values: np.ndarray) -> np.ndarray:
    """The different values, sorted, without NaN."""
    return np.unique(values[~np.isnan(values)])


def is_mask(classes: np.ndarray) -> np.ndarray:
    """Which values stand for cloud and the like: -1, and those at the ends of an integer type."""
    return np.isin(classes, (-1, -128, *range(250, 256), 32767, 65535))


def usual_coding(field: Field, classes: np.ndarray) -> Coding | None:
    """The coding that an image's name or its `classes` give away, if any."""
    clear = set(classes[~is_mask(classes)].tolist())
    title = f"{PurePath(field.source).name} {field.name or ''}"
    for pattern, coding in _PRODUCTS.items():
        if re.search(pattern, title, re.IGNORECASE) and not (classes % 1).any():
            if clear <= {*coding.wet, *coding.dry}:
                return coding
            raise InputError(
                f"{field.source} has the classes {codes_text(classes)}, which no water layer of "
                f"{coding.name} has. Give such a layer, or the keys 'wet' and 'dry', or kind=map."
            )
    if 1 in clear and clear <= {0, 1}:
        return PLAIN
    masked = ((classes >= 250) & (classes < 255)).any()  # as only DSWx does
    return _DSWX if masked and clear & {*_DSWX.wet} and clear <= {0, *_DSWX.wet} else None


def given_coding(
    wet: tuple[float, ...] | None, dry: tuple[float, ...] | None, classes: np.ndarray, source: str
) -> Coding:
    """The keys' coding. One of them may be left out if a single class remains for it."""
    ours, theirs = (np.nan_to_num(each or (), nan=np.inf) for each in (wet, dry))
    for code in np.intersect1d(ours, theirs)[:1]:
        shown = "nodata" if code > 1e300 else f"{code:g}"
        raise InputError(f"{source}: {shown} is listed as both wet and dry. Keep it in one list.")
    rest = np.setdiff1d(classes, (wet or ()) + (dry or ()))
    rest = rest if len(rest) == 1 and wet is None else rest[~is_mask(rest)]
    if (wet is None or dry is None) and len(rest) > 1:
        lacking = "wet" if wet is None else "dry"
        raise InputError(
            f"{source} also has the classes {codes_text(rest)}. Say which are {lacking}, as in "
            f"{lacking}=[{rest[0]:g}]; any others are then taken as no data."
        )
    others = tuple(rest.tolist())
    return Coding(others if wet is None else wet, others if dry is None else dry)
