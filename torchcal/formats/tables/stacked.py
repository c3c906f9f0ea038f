"""Files that hold many outputs, one per row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.names import spellings
from torchcal.core.supports import Scalar, TimeAxis
from torchcal.formats.outputs import as_field, file_kind, read_as_stored
from torchcal.formats.rasters.arrays import read_array
from torchcal.formats.tables.cells import is_number, to_numbers
from torchcal.formats.tables.series import Rows, counts_steps, read_rows
from torchcal.formats.tables.sheets import find_column, read_sheet
from torchcal.formats.text import FilePath


@dataclass(frozen=True)
class Stack:
    """A file's `outputs` by row. `labels` has a row for each, and may have no columns."""

    outputs: Any
    labels: pd.DataFrame
    source: str
    times: TimeAxis | None = None

    def field(self, row: int) -> Field:
        field = as_field(self.outputs[row], f"{self.source}, row {row + 1}")
        return field if self.times is None else replace(field, support=self.times)


def read_stack(path: FilePath, variable: str | None = None, labels: Sequence[str] = ()) -> Stack:
    """A table, NumPy or NetCDF file with an output per row. `labels` name columns to set aside."""
    kind = file_kind(path)
    if kind == "NetCDF":
        return _netcdf(path, variable)
    if kind == "NumPy":
        values = np.atleast_1d(read_array(path, variable))
        return Stack(values, pd.DataFrame(index=range(len(values))), str(path))
    if kind != "table":
        return Stack([read_as_stored(path, variable)], pd.DataFrame(index=range(1)), str(path))
    sheet = read_sheet(path)
    named = [name for name in sheet.header or () if not is_number(name)]
    labels = [*labels, *(name for name in named if spellings(name, labels, units=False))]
    if variable is not None:
        columns = list(sheet.frame().columns)
        chosen = find_column(columns, variable, str(path))
        known = {label.casefold() for label in labels}
        kept = [name for name in columns if name == chosen or name.casefold() in known]
        sheet = replace(sheet, cells=sheet.cells[:, [columns.index(n) for n in kept]], header=kept)
    rows = read_rows(sheet, tuple(labels))
    return Stack(rows.values, rows.labels, str(path), rows.times)


def _netcdf(path: FilePath, variable: str | None) -> Stack:
    from torchcal.formats.rasters.labelled import axis_of
    from torchcal.formats.rasters.netcdf import read_variable

    array = read_variable(path, variable)
    free = [dim for dim in array.dims if axis_of(array, dim) is None and dim != "cell"]
    if not free:
        return Stack([as_field(array, str(path))], pd.DataFrame(index=range(1)), str(path))
    runs = "run" if "run" in free else free[0]
    labels = {
        str(name): coordinate.values.astype(str)
        for name, coordinate in array.coords.items()
        if coordinate.dims == (runs,)
    }
    table = pd.DataFrame(labels, index=range(array.sizes[runs]))
    return Stack(array.transpose(runs, ...), table, str(path))


def label_keys(cells: Sequence[str]) -> list[str | float]:
    """Labels in a form in which `7`, `007` and `7.0` are equal."""
    numbers = to_numbers(cells)[0]
    return [c.casefold() if np.isnan(n) else n for c, n in zip(cells, numbers, strict=True)]


def read_series_rows(path: FilePath, variable: str | None = None) -> Rows:
    """A binary file of one series, or one per row, as `values (series, times)` with NaN gaps.

    `times` is None unless the file states them, and `labels` holds the columns that name rows.
    """
    stack = read_stack(path, variable)
    fields = [stack.field(row) for row in range(len(stack.labels))]
    if not isinstance(axis := fields[0].support, TimeAxis | Scalar):
        raise InputError(f"{path} holds maps. Give one series, or one per row.")
    values = np.stack([field.flat for field in fields])
    for row, step in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{path}, series {row + 1}: value {step + 1} is not finite. Correct it, or write NA."
        )
    if values.shape[1] == 1:
        return Rows(values.T, pd.DataFrame(index=range(1)))
    stated = axis if isinstance(axis, TimeAxis) and not counts_steps(axis) else None
    return Rows(values, stack.labels, stated)
