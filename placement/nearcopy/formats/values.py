"""Cells as names, numbers and times, however they are spelled."""

import polars as pl

from nearcopy.errors import quoted
from nearcopy.formats.columns import Column
from nearcopy.model.checks import MAX_NAME_LENGTH, MAX_TOTAL

_SPACES = "[ '’\u00a0\u202f]"
# A number that could be a fraction or a count of thousands, such as 1,200.
_EITHER = r"^[1-9][0-9]{0,2}[%s][0-9]{3}$"
_OTHER_MARK = {".": ",", ",": "."}
_LAST_SECOND = 1e11  # in the year 5138; larger epoch times are in smaller units


class BadCell(Exception):
    def __init__(self, row: int, cause: str, remedy: str) -> None:
        self.row, self.cause, self.remedy = row, cause, remedy


def _spelling(decimal: str) -> str:
    groups = f"(?:[{_OTHER_MARK[decimal]}]|{_SPACES})[0-9]{{3}}"
    return f"^[+-]?(?:[1-9][0-9]{{0,2}}(?:{groups})+|[0-9]*)(?:[{decimal}][0-9]*)?(?:[eE][+-]?[0-9]+)?$"


def _has(cells: pl.Series, mark: str) -> bool:
    return mark in cells.str.join().item()


class Notation:
    """A file's decimal mark, learnt from the first numbers that can be read in only one way."""

    def __init__(self) -> None:
        self._decimal: str | None = None
        self._doubtful = ","  # the marks that mean nothing certain until then

    def learn(self, columns: list[pl.Series], separator: str) -> None:
        if separator == ";":  # Spreadsheets use it where the comma is the decimal mark.
            self._doubtful = ",."
        texts = [cells for cells in columns if cells.dtype == pl.String]
        if self._decimal or not any(_has(cells, mark) for cells in texts for mark in self._doubtful):
            return
        cells = pl.concat(texts).str.strip_chars()
        point, comma = (cells.str.contains(_spelling(mark)) for mark in ".,")
        if len(telling := (point != comma).arg_true()):
            self._decimal = "." if point[telling[0]] else ","

    def numbers(self, cells: pl.Series, *, whole: bool = False) -> pl.Series:
        """Null where a cell is not a number. If they must be ``whole``, 1,200 can only be 1200."""
        if cells.dtype != pl.String:
            return cells.cast(pl.Float64)
        if self._decimal == "." or (self._decimal is None and "." not in self._doubtful):
            plain = cells.cast(pl.Float64, strict=False)
            if plain.null_count() == cells.null_count():
                return plain
        cells = cells.str.strip_chars()
        if whole and self._decimal is None and not self._three_decimals(cells):
            grouped = cells.str.contains(_EITHER % self._doubtful)
            cells = cells.str.replace("[,.]", "").zip_with(grouped.fill_null(False), cells)
        if self._decimal is None and (doubt := cells.str.contains(_EITHER % self._doubtful)).any():
            row = doubt.arg_true()[0]
            raise BadCell(
                row,
                f"`{cells.name}` is {quoted(cells[row])}, where the mark may be decimal or for thousands",
                "write numbers with no thousands separator, and with other than three decimals",
            )
        decimal = self._decimal or "."
        bare = cells.str.replace_all(f"[{_OTHER_MARK[decimal]}]|{_SPACES}", "").str.replace(",", ".")
        return bare.cast(pl.Float64, strict=False).set(~cells.str.contains(_spelling(decimal)), None)

    def _three_decimals(self, cells: pl.Series) -> bool:
        """Could these be whole numbers that a spreadsheet with a decimal comma shows as 5,000?"""
        return "." in self._doubtful and cells.str.ends_with(",000").all()


def parsed(cells: pl.Series, column: Column, notation: Notation) -> pl.Series:
    """The values of a column. Raises ``BadCell`` for the first that is not of its kind."""
    cells = _simple(cells, column)
    if column.kind == "text":
        values, remedy = cells, f"the limit is {MAX_NAME_LENGTH:,} characters"
        valid = cells.str.len_bytes() <= MAX_NAME_LENGTH
        if not valid.all():
            valid = cells.str.len_chars() <= MAX_NAME_LENGTH
    elif column.kind == "time":
        values = seconds(cells)
        valid, remedy = values.is_finite(), "use seconds since 1970, or ISO 8601 as in 2024-03-01T10:00:00Z"
    else:
        values = notation.numbers(cells, whole=column.kind == "whole")
        valid, remedy = values.is_finite() & (values >= 0), "use a finite number, 0 or more"
        if column.kind == "whole":
            valid &= (values == values.floor()) & (values <= MAX_TOTAL)
            remedy = f"use a whole number from 0 to {MAX_TOTAL:,}"
    bad = ~valid.fill_null(False)
    if column.blanks:
        bad &= cells.is_not_null()
    if bad.any():
        row = bad.arg_true()[0]
        if cells[row] is None:
            raise BadCell(row, f"`{column.name}` is empty", "fill it in, or remove the row")
        raise BadCell(row, f"`{column.name}` is {quoted(cells[row])}", remedy)
    return values.cast(pl.Int64) if column.kind == "whole" else values


def _simple(cells: pl.Series, column: Column) -> pl.Series:
    """Of all the types that Parquet has, leave only text, numbers and times."""
    kind = cells.dtype
    if (column.kind != "text" and kind.is_numeric()) or (column.kind == "time" and kind == pl.Datetime):
        return cells
    try:
        if not kind.is_nested():
            text = cells.cast(pl.String)
            return text.replace("", None) if text.str.len_bytes().min() == 0 else text
    except pl.exceptions.PolarsError:
        pass
    raise BadCell(0, f"`{column.name}` has the type {kind}", "store it as text or numbers")


def seconds(cells: pl.Series) -> pl.Series:
    """Epoch or ISO 8601 times as seconds since the epoch; null for anything else. No zone means UTC."""
    if cells.dtype == pl.Datetime:
        return cells.dt.epoch("us") / 1e6
    epoch = cells.cast(pl.Float64, strict=False)
    if epoch.null_count() > cells.null_count():
        if epoch.null_count() == len(cells) and not (plain := _zoned_seconds(cells)).has_nulls():
            return plain
        cells = cells.str.strip_chars().str.replace(",", ".", literal=True)
        epoch = cells.cast(pl.Float64, strict=False)
    number = pl.first()
    for _ in ("milli", "micro", "nano"):
        epoch = epoch.to_frame().select(pl.when(number > _LAST_SECOND).then(number / 1000).otherwise(number))[
            :, 0
        ]
    if epoch.null_count() == cells.null_count():
        return epoch
    return epoch.fill_null(_iso_seconds(cells))


def _zoned_seconds(text: pl.Series) -> pl.Series:
    times = text.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="us", strict=False)
    return times.set(~text.str.contains("^[0-9]{4}-"), None).dt.epoch("us") / 1e6


def _iso_seconds(cells: pl.Series) -> pl.Series:
    return _zoned_seconds(
        cells.str.to_uppercase()
        .str.replace(r"^([0-9-]{10})$", "${1}T00:00")
        .str.replace(r"^([0-9-]{10})[ T]([0-9]{2}:[0-9]{2})($|[^:])", "${1}T${2}:00${3}")
        .str.replace(r"^([0-9-]{10})[ T]([0-9:.]+) ?(?:Z|UTC|GMT)?$", "${1}T${2}Z")
        .str.replace(r"^([0-9-]{10})[ T]([0-9:.]+) ?([+-])", "${1}T${2}${3}")
    )
