"""The one place where tables are read and written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from nearcopy.arrays import Ids, Ints
from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.columns import Cells, Column, WantedColumns
from nearcopy.formats.delimited import PADDING, read_delimited
from nearcopy.formats.records import read_json_lines, read_parquet
from nearcopy.formats.shards import partition_values
from nearcopy.formats.spilling import spilling
from nearcopy.formats.streams import chunks, compressing, is_blank, plain_name, text_blocks
from nearcopy.formats.values import BadCell, Notation, parsed
from nearcopy.formats.workbooks import warn_of_formulas, workbook_writer

__all__ = ["Column", "Table", "decoded", "read_batches", "read_table", "table_writer", "write_table"]

MAX_ROWS = 500_000_000

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_ODD_EDGE = f"^[^0-9A-Za-z/]|[{PADDING}]$"
_WRITTEN_ROWS = 1 << 20  # rendered at a time


@dataclass(frozen=True)
class Table:
    path: FilePath
    frame: pl.DataFrame
    lines: Ints | None = None  # the line of each row; None for Parquet, which has no lines
    skipped: int = 0  # the rows of the file that come before these
    separator: str = ""  # of a delimited file

    def __len__(self) -> int:
        return self.frame.height

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def error(self, row: int, cause: str, remedy: str = "") -> InputError:
        """An error that names the line of the file from which ``row`` came."""
        if self.lines is None:
            return InputError(f"row {self.skipped + row + 1}: {cause}", remedy, self.path)
        return InputError(cause, remedy, self.path, int(self.lines[row]))

    def refuse_repeats(self, column: str) -> None:
        names = self.frame[column]
        if len(rows := (~names.is_first_distinct()).arg_true()):
            cause = f"the {column} {quoted(names[rows[0]])} appears twice"
            raise self.error(rows[0], cause, f"give each {column} one row and its own name")

    def encoded(self, column: str) -> tuple[list[str], Ids]:
        """A text column's distinct names, sorted, and each row's index among them."""
        names = self.frame[column].unique().sort()
        ids = self.frame[column].cast(pl.Enum(names)).to_physical()
        return names.to_list(), ids.to_numpy().astype(np.int32)


def read_table(
    path: FilePath,
    columns: Sequence[Column],
    *,
    allow_empty: bool = False,
    others: Column | None = None,
    labels: Column | None = None,
    content: Iterator[bytes] | None = None,
) -> Table:
    """Read the named columns. With ``allow_empty``, a header with no rows under it is accepted.

    With ``others``, every other column is read as that kind, under its own name. With ``labels``,
    the first column is read as that, whatever the header calls it. A caller that has looked into
    the file passes all its chunks as ``content``, since a pipe cannot be opened twice.
    """
    batches = list(_batches(path, WantedColumns(columns, others, labels), content))
    lines = [batch.lines for batch in batches if batch.lines is not None]
    frame = pl.concat([batch.frame for batch in batches], how="diagonal", rechunk=True)
    table = Table(path, frame, np.concatenate(lines) if lines else None, 0, batches[0].separator)
    if frame.is_empty() and not allow_empty:
        raise no_rows(path)
    for column in columns:  # JSON Lines may have a key in some batches and not in others.
        if column.name in table and not column.blanks and frame[column.name].has_nulls():
            raise table.error(
                frame[column.name].is_null().arg_true()[0], f"`{column.name}` is empty", "add it"
            )
    _refuse_totals(table)
    return table


def read_batches(path: FilePath, columns: Sequence[Column]) -> Iterator[Table]:
    """Read a table a few megabytes at a time. There is at least one batch, which may have no rows."""
    return _batches(path, WantedColumns(columns))


def no_rows(path: FilePath) -> InputError:
    return InputError("the table has no rows", "add some under the header", path)


def _batches(
    path: FilePath, wanted: WantedColumns, content: Iterator[bytes] | None = None
) -> Iterator[Table]:
    given = partition_values(path)
    implied = [column for column in wanted.named if column.name in given]
    wanted = replace(wanted, named=[replace(c, required=False) if c in implied else c for c in wanted.named])
    notation, rows = Notation(), 0
    with located(path):
        for columns, frame, lines, separator in _cells(path, content or chunks(path), wanted):
            if lines is not None and all(cells.has_nulls() for cells in frame):
                filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
                frame, lines = frame.filter(filled), lines[filled.to_numpy()]
            absent = [column for column in implied if column.name not in frame.columns]
            frame = frame.with_columns(pl.lit(given[column.name]).alias(column.name) for column in absent)
            raw = Table(path, frame, lines, rows, separator)
            if (rows := rows + len(raw)) > MAX_ROWS:
                raise InputError("the table has too many rows", f"the limit is {MAX_ROWS:,}")
            # Named columns come in the order in which they were asked for, whatever the file's.
            rank = {column.name: position for position, column in enumerate(wanted.named)}
            yield _typed(
                raw, sorted(columns + absent, key=lambda c: rank.get(c.name, len(rank))), notation, separator
            )


def _cells(path: FilePath, source: Iterator[bytes], wanted: WantedColumns) -> Iterator[Cells]:
    """Go mostly by the content, since names mislead."""
    head = next(source, b"")
    if head.startswith(b"PAR1"):
        return read_parquet(b"".join([head, *source]), wanted)
    blocks = text_blocks(chain([head], source))
    first = next((block for block in blocks if not is_blank(block.data)), None)
    named_json = plain_name(path).suffix.lower() in _JSON_SUFFIXES
    if first is None:
        if named_json:  # JSON Lines has no header to stand alone.
            columns = [column for column in wanted.named if column.required]
            return iter([Cells(columns, pl.DataFrame(schema={c.name: pl.String for c in columns}), None)])
        raise InputError("the file is empty", "it needs a header and rows")
    if named_json or first.data[:1024].lstrip().startswith((b"{", b"[{")):
        return read_json_lines(chain([first], blocks), wanted)
    return read_delimited(first, blocks, wanted)


def _typed(raw: Table, columns: list[Column], notation: Notation, separator: str) -> Table:
    cells = raw.frame
    notation.learn([cells[c.name] for c in columns if c.kind in ("number", "whole")], separator)
    values, faults = [], []
    for column in columns:
        try:
            values.append(parsed(cells[column.name], column, notation))
        except BadCell as fault:
            faults.append(fault)
    if faults:
        first = min(faults, key=lambda fault: fault.row)
        raise raw.error(first.row, first.cause, first.remedy)
    return replace(raw, frame=pl.DataFrame(values))


def _refuse_totals(table: Table) -> None:
    """A spreadsheet's last row of sums would otherwise pass for one more, very large, entry."""
    if len(table) < 3 or not any(
        isinstance(cell, str) and cell.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")
        for cell in table.frame.row(-1)
    ):
        return
    numbers = [cells.cast(pl.Float64, strict=False).fill_null(0).to_numpy() for cells in table.frame]
    if any(cells[-1] and np.isclose(cells[:-1].sum(), cells[-1]) for cells in numbers):
        raise table.error(len(table) - 1, "the last row is a total of the others", "remove it")


def write_table(path: FilePath, columns: Mapping[str, Any]) -> None:
    """Write columns (lists, arrays or series) in the format that the file's name asks for."""
    with table_writer(path) as write:
        write(pl.DataFrame(dict(columns)))


@contextmanager
def table_writer(path: FilePath) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Write a table in one or more batches of equal columns, holding only one in memory."""
    suffix = plain_name(path).suffix.lower()
    with compressing(path) as file:
        if suffix in (".parquet", ".pq"):
            with _parquet_writer(file) as write:
                yield write
        elif suffix == ".xlsx":
            with workbook_writer(path, file) as write:
                yield write
        else:
            yield _text_writer(path, file, suffix)


def _text_writer(path: FilePath, file: BinaryIO, suffix: str) -> Callable[[pl.DataFrame], None]:
    started = warned = False

    def write(frame: pl.DataFrame) -> None:
        nonlocal started, warned
        for start in range(0, max(frame.height, 1), _WRITTEN_ROWS):
            rows = frame.slice(start, _WRITTEN_ROWS)
            if suffix in _JSON_SUFFIXES:
                text = rows.write_ndjson()
            else:
                # One pass over the names finds the few that either check below could be about.
                odd = rows.filter(pl.any_horizontal(False, pl.col(pl.String).str.contains(_ODD_EDGE)))
                warned = warned or warn_of_formulas(path, odd)
                # The reader takes spaces around a bare cell for padding.
                edges = f"^[{PADDING}]|[{PADDING}]$"
                padded = any(cells.str.contains(edges).any() for cells in odd if cells.dtype == pl.String)
                text = rows.write_csv(
                    include_header=not started,
                    separator="\t" if suffix in (".tsv", ".tab") else ",",
                    quote_style="non_numeric" if padded else "necessary",
                )
            file.write(text.encode())
            started = True

    return write


@contextmanager
def _parquet_writer(file: BinaryIO) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Polars cannot append to Parquet, so batches wait on disk and are then streamed into one file."""
    with spilling() as batches:
        yield batches.add
        file.writelines(chunks(batches.as_one_file()))


def decoded(names: Sequence[str], ids: Any) -> pl.Series:
    """The inverse of ``Table.encoded``."""
    return pl.Series(names, dtype=pl.String).gather(ids)
