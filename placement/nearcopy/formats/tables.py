"""The one place where tables are read and written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath, replacing


@dataclass(frozen=True)
class Column:
    """Text is kept as written. Numbers are finite and not negative; whole ones become Int64."""

    name: str
    kind: Literal["text", "number", "whole", "time"] = "text"
    required: bool = True  # must the table have it?
    blanks: bool = False  # may a cell be empty? It is then null.


@dataclass(frozen=True)
class Table:
    path: FilePath
    frame: pl.DataFrame

    def __len__(self) -> int:
        return self.frame.height

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def error(self, row: int, cause: str, remedy: str = "") -> InputError:
        """An error that names the line of the file from which ``row`` came."""
        return InputError(cause, remedy, self.path, row + 2)

    def encoded(self, column: str) -> tuple[list[str], Ids]:
        """A text column's distinct names, sorted, and each row's index among them."""
        names = self.frame[column].unique().sort()
        ids = self.frame[column].cast(pl.Enum(names)).to_physical()
        return names.to_list(), ids.to_numpy().astype(np.int32)


def read_table(path: FilePath, columns: Sequence[Column], *, allow_empty: bool = False) -> Table:
    """Read the named columns. With ``allow_empty``, a header with no rows under it is accepted."""
    try:
        if Path(path).suffix == ".parquet":
            frame = pl.read_parquet(Path(path))
        else:
            frame = pl.read_csv(Path(path), infer_schema=False, glob=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"cannot read the table ({error})", path=path) from error
    if frame.is_empty() and not allow_empty:
        raise InputError("the table has no rows", path=path)
    table, cells = Table(path, frame), []
    for column in columns:
        if column.name in table:
            cells.append(_parsed(table, column))
        elif column.required:
            raise InputError(f"the table has no column `{column.name}`", path=path, line=1)
    return Table(path, pl.DataFrame(cells))


def _parsed(table: Table, column: Column) -> pl.Series:
    raw = table.frame[column.name]
    if column.kind == "text":
        values, bad = raw.cast(pl.String), raw.is_null()
    else:
        values = raw.cast(pl.Float64, strict=False)
        valid = values.is_finite() & (values >= 0)
        if column.kind == "whole":
            valid &= (values == values.floor()) & (values < 2**53)
        bad = ~valid.fill_null(False)
    if column.blanks:
        bad &= raw.is_not_null()
    if bad.any():
        row = bad.arg_true()[0]
        raise table.error(row, f"`{column.name}` is {quoted(raw[row])}")
    return values.cast(pl.Int64) if column.kind == "whole" else values


def write_table(path: FilePath, columns: Mapping[str, Any]) -> None:
    """Write columns (lists, arrays or series) in the format that the file's name asks for."""
    frame = pl.DataFrame(dict(columns))
    with replacing(path) as file:
        if Path(path).suffix == ".parquet":
            frame.write_parquet(file)
        else:
            frame.write_csv(file)


def decoded(names: Sequence[str], ids: Any) -> pl.Series:
    """The inverse of ``Table.encoded``."""
    return pl.Series(names, dtype=pl.String).gather(ids)
