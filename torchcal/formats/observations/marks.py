"""High-water marks from a table, whose columns are recognised by name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchcal.core.crs import crs_name, parse_crs, reproject
from torchcal.core.errors import InputError, listing
from torchcal.core.observations import Marks
from torchcal.core.resampling import locate
from torchcal.core.supports import Support
from torchcal.core.units import factor, is_elevation, unit_in, words
from torchcal.formats.agencies import stn
from torchcal.formats.observations.keys import FileKeys
from torchcal.formats.observations.sifting import sifted
from torchcal.formats.tables.cells import MISSING, column_numbers
from torchcal.formats.tables.series import is_error_column
from torchcal.formats.tables.sheets import Sheet, find_column
from torchcal.formats.vectors.kinds import POSITION

_PROJECTED = (
    {"x", "easting", "eastings", "east", "xcoord"},
    {"y", "northing", "northings", "north", "ycoord"},
)
_GEOGRAPHIC = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})
_GROUND = {"ground", "gnd", "terrain", "dem", "dtm", "bed", "land"}
_UNCLEAR = {"z", "h", "height", "value", "hwm", "stage", "observed", "obs", "water"}
_NAMES = ("name", "site", "label", "mark", "id", "station", "point")
_YES, _NO = {"1", "1.0", "true", "t", "yes", "y", "x"}, {"0", "0.0", "false", "f", "no", "n"}
_DEGREES = re.compile(
    r"([NSEW-])?\s*([\d.]+)(?:[°º d]\s*(?:([\d.]+)(?:['\u2032\u2019 ]\s*"
    r"(?:([\d.]+)[\"\u2033\u201d']*)?)?)?)?\s*([NSEW])?",
    re.IGNORECASE,
)
_NO_DEPTH_BELOW = -9  # -99, -999 and -9999 mark missing values, not dry ground


def _named(columns: list[str], spellings: set[str]) -> list[str]:
    """The columns with one of these words, those with the shortest names first."""
    found = [c for c in columns if spellings & set(words(c)) and not is_error_column(c)]
    return sorted(found, key=lambda column: len(words(column)))


def _pair(columns: list[str], axes: tuple[set[str], set[str]]) -> tuple[str, str] | None:
    across, up = (  # a mark's own position goes before that of its site
        sorted(_named(columns, spellings), key=lambda name: "site" in words(name))
        for spellings in axes
    )
    return (across[0], up[0]) if across and up and across[0] != up[0] else None


def has_positions(sheet: Sheet) -> bool:
    """Whether a table has columns of x and y, or of longitude and latitude."""
    return any(_pair(sheet.header or [], axes) for axes in (_PROJECTED, _GEOGRAPHIC))


def read_marks(
    sheet: Sheet,
    keys: FileKeys,
    support: Support | None,
    crs: str | None = None,
    elevations: bool = True,
) -> Marks:
    """The marks in a table. `crs` is the one that its file states, if any.

    `elevations` says whether those can be used, which decides for a survey that also has depths.
    """
    table, source = sheet.frame(), sheet.source
    if table.empty or not has_positions(sheet):
        raise InputError(
            f"{source} needs a row for each mark, under columns x and y, or longitude and "
            f"latitude, and depth or elevation. Its columns are: {listing(table.columns, 20)}."
        )
    table, survey = table[keys.selected(table)], stn.is_stn(table)
    if survey:
        table, keys = _survey(table, keys, elevations)
    points, crs, used = _positions(table, keys, support, crs)
    others = [str(name) for name in table if name not in used]
    column, quantity = _value_column(others, keys)
    text = table[column]
    said_dry = text.str.casefold().isin(("dry", "not flooded"))
    values = column_numbers(text.mask(said_dry, ""), source)
    dry = said_dry.to_numpy() | _flagged_dry(table[others].drop(columns=column), source)
    impossible = values < (_NO_DEPTH_BELOW if quantity == "depth" else -998)
    placed = np.isfinite(points).all(axis=1)
    inside = placed.copy()
    if support is not None:
        inside[placed] = locate(support, reproject(points[placed], crs, support.crs)) >= 0
    known = dry | (np.isfinite(values) & ~impossible)
    kept = sifted(table, quantity, placed, inside, known, survey, keys)
    for index in np.flatnonzero(impossible & ~dry & kept)[:1]:
        raise InputError(
            f"{source}, line {table.index[index]}: {column} = {text.iloc[index]} is not possible. "
            "Remove the row if the value is missing, or write 'dry'."
        )
    table = table[kept]
    scale = _scales(table, column, keys)
    return Marks(
        points[kept],
        values[kept] * scale,
        quantity,  # type: ignore[arg-type]
        sd=_errors(table, others, scale, keys),
        dry=dry[kept],
        names=_names(table, [name for name in others if name != column]),
        crs=crs,
        source=source,
        datum_offset=keys.get("datum_offset"),
    )


def _survey(table: pd.DataFrame, keys: FileKeys, elevations: bool) -> tuple[pd.DataFrame, FileKeys]:
    """An STN export as a plain table of one quantity, and keys that leave no choice to make."""
    quantity = keys.get("quantity") or ("elevation" if elevations else "depth")
    if keys.get("variable") is not None:
        chosen = find_column((stn.ELEVATION, stn.HEIGHT), keys.get("variable"), keys.source)
        quantity = "depth" if chosen == stn.HEIGHT else "elevation"
    column = stn.HEIGHT if quantity == "depth" else stn.ELEVATION
    if quantity == "depth":
        keys.note("heights above the ground are taken as depths; its elevations are not used.")
    geometry = [name for name in POSITION if name in table]
    marks = stn.plain_marks(table, column, keys.source, bool(geometry)).join(table[geometry])
    own = keys.own.model_copy(update={"variable": column, "quantity": quantity})
    return marks, replace(keys, own=own)


def _positions(
    table: pd.DataFrame, keys: FileKeys, support: Support | None, stated: str | None
) -> tuple[np.ndarray, str | None, list[str]]:
    source, columns = keys.source, list(table.columns)
    geojson = POSITION[0] in columns
    projected = POSITION if geojson else _pair(columns, _PROJECTED)
    geographic = None if geojson else _pair(columns, _GEOGRAPHIC)
    used = [*(projected or ()), *(geographic or ())]
    crs = keys.get("crs", stated)
    placed = support is None or support.crs is not None
    if projected and geographic:
        in_degrees = parse_crs(crs).is_geographic if crs else placed
        projected, geographic = (None, geographic) if in_degrees else (projected, None)
    names = projected or geographic or ()
    points = np.column_stack([column_numbers(table[n].map(_decimal), source) for n in names])
    degrees = ~(abs(points) > (360, 90)).any(axis=1)
    if geographic or (geojson and stated is None and degrees.all()):
        crs = keys.own.crs or (crs if crs and parse_crs(crs).is_geographic else None)
        if crs is None:
            crs = "EPSG:4326"
            keys.note("longitude and latitude are taken as WGS 84 (the key 'crs' changes that).")
    if crs is not None and parse_crs(crs).is_geographic:
        for line in table.index[~degrees][:1]:
            raise InputError(
                f"{source}, line {line}: {listing(table.loc[line, list(names)])} is no longitude "
                "and latitude. Check their order, or give the right system with the key 'crs'."
            )
    inside = support is None or (locate(support, np.nan_to_num(points)) >= 0).any()
    if crs is not None and not placed and not inside:
        raise InputError(
            f"{source} is in {crs_name(crs)}, but the emulator has no CRS to convert it to. Give "
            "x and y in the model's coordinates, or add 'crs' to the study and train again."
        )
    if crs is None and not inside:
        example = "crs=EPSG:4326 for longitude and latitude" if degrees.all() else "crs=EPSG:32618"
        raise InputError(
            f"No mark of {source} lies on the emulator's {support and support.describe()}. Check "
            f"the order of x and y, or name their system with the key 'crs', as in {example}."
        )
    if crs is None:
        keys.note("no CRS is stated; taken as the emulator's (the key 'crs' changes that).")
    return points, crs, used


def _decimal(cell: str) -> str:
    """Degrees, minutes and seconds as a plain number; any other text as it is."""
    parts = _DEGREES.fullmatch(cell.replace(",", "."))
    if not parts or any((part or "").count(".") > 1 or part == "." for part in parts.groups()):
        return cell
    size = sum(float(part or 0) / 60**power for power, part in enumerate(parts.groups()[1:4]))
    negative = {(parts[1] or "").upper(), (parts[5] or "").upper()} & {"-", "S", "W"}
    return repr(-size if negative else size)


def _quantity(column: str, output: str) -> str | None:
    parts = set(words(column))
    if parts & {"depth", "depths", "waterdepth", "wd"} or (
        {"height", "above"} <= parts and parts & {"ground", "gnd"}
    ):
        return "depth"
    if parts & _GROUND:
        return None
    if is_elevation(column) and "stage" not in parts:
        return "elevation"
    return "depth" if words(column)[:1] == words(output) else None


def _value_column(columns: list[str], keys: FileKeys) -> tuple[str, str]:
    """The column that holds the marks, and whether they are depths or elevations."""
    source, wanted = keys.source, keys.get("quantity")
    candidates = [
        name for name in columns if not is_error_column(name) and "units" not in words(name)[:1]
    ]
    meanings = {name: _quantity(name, keys.output.name) for name in candidates}
    if keys.get("variable") is not None:
        found = [find_column(columns, keys.get("variable"), source)]
    else:
        clear = [name for name in candidates if meanings[name]]
        unclear = [name for name in _named(candidates, _UNCLEAR) if not _GROUND & set(words(name))]
        found = [name for name in clear if meanings[name] == wanted] or clear or unclear
    if len(found) != 1:
        key = "quantity" if len({meanings[name] for name in found}) > 1 else "variable"
        raise InputError(
            f"{source} has {'several' if found else 'no'} columns that look like depth or water "
            f"elevation ({listing(found or columns, 20) or 'only positions'}). Pick one with the "
            f"key '{key}', as in {key}={'depth' if key == 'quantity' else 'NAME'}."
        )
    quantity = keys.get("quantity", meanings.get(found[0]))
    if quantity is None:
        raise InputError(
            f"{source}: '{found[0]}' may be a depth or a water elevation. Say which with "
            "quantity=depth or quantity=elevation."
        )
    return found[0], quantity


def _scales(table: pd.DataFrame, column: str, keys: FileKeys) -> np.ndarray:
    """What turns each mark into the output's units, which a column 'units' may give by row."""
    stated = [name for name in table if words(name) in (["unit"], ["units"])]
    if not stated or unit_in(column):
        return np.full(len(table), keys.scale(unit_in(column)))
    scales = {units: keys.scale(units or None) for units in table[stated[0]].unique()}
    return table[stated[0]].map(scales).to_numpy(dtype=float)


def _flagged_dry(table: pd.DataFrame, source: str) -> np.ndarray:
    dry = np.zeros(len(table), bool)
    for name, column in table.items():
        cells, parts = column.str.casefold(), [w for w in words(name) if w != "is"]
        if parts in (["dry"], ["wet"], ["flooded"]):
            for line in table.index[~cells.isin(_YES | _NO | MISSING | {"dry", "wet"})][:1]:
                raise InputError(
                    f"{source}, line {line}: {name} = '{column[line]}' is unclear. Write yes or no."
                )
            dry |= cells.isin(_YES if parts == ["dry"] else _NO).to_numpy()
        if {"dry", "wet", "flooded", "status", "state", "type"} & set(parts):
            dry |= (cells == "dry").to_numpy()
    return dry


def _errors(
    table: pd.DataFrame, columns: list[str], scale: np.ndarray, keys: FileKeys
) -> np.ndarray | float | None:
    horizontal = {"horizontal", "position", "gps", "xy"}.union(*_PROJECTED, *_GEOGRAPHIC)
    found = [
        name for name in columns if is_error_column(name) and not horizontal & set(words(name))
    ]
    if keys.own.sd is not None or not found:
        return keys.get("sd")
    if len(found) > 1:
        raise InputError(
            f"{keys.source} has several columns of errors: {listing(found)}. Keep one, or give "
            "one value with the key 'sd'."
        )
    units = unit_in(found[0])
    sd = column_numbers(table[found[0]], keys.source)
    for line in table.index[sd < 0][:1]:
        raise InputError(f"{keys.source}, line {line}: {found[0]} is negative. Correct it.")
    sd = sd * (factor(units, keys.output.units or "m", keys.source) if units else scale)
    return np.where(sd > 0, sd, keys.shared.sd or np.nan)


def _names(table: pd.DataFrame, columns: list[str]) -> list[str]:
    found = [name for word in _NAMES for name in _named(columns, {word})]
    place = "feature" if POSITION[0] in table else "line"
    labels = table[found[0]] if found else pd.Series("", table.index)
    return [
        f"{name} ({place} {line})" if name else f"{place} {line}" for line, name in labels.items()
    ]
