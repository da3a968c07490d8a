"""Tables for spreadsheets. CSV cannot mark a name such as `=A1` or `007` as text; a workbook can."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath

MAX_SHEET_ROWS = (1 << 20) - 1  # under the header
_FORMULA = r"^\s*[=+\-@]"


def warn_of_formulas(path: FilePath, frame: pl.DataFrame) -> bool:
    """Returns whether there was one. Escaping it would give other programs a different name."""
    for cells in frame.select(pl.col(pl.String)):
        for name in cells.filter(cells.str.contains(_FORMULA)).head(1):
            logging.getLogger("nearcopy").warning(
                "%s: a spreadsheet would take the name %s for a formula; for one, write an .xlsx file",
                path,
                quoted(name),
            )
            return True
    return False


@contextmanager
def workbook_writer(path: FilePath, file: BinaryIO) -> Iterator[Callable[[pl.DataFrame], None]]:
    from xlsxwriter import Workbook

    frames: list[pl.DataFrame] = []

    def write(frame: pl.DataFrame) -> None:
        frames.append(frame)
        if sum(map(len, frames)) > MAX_SHEET_ROWS:
            raise InputError(f"a sheet holds {MAX_SHEET_ROWS:,} rows", "write CSV or Parquet", path)

    yield write
    table = pl.concat(frames)
    with Workbook(file, {"in_memory": True}) as workbook:
        sheet = workbook.add_worksheet()
        for row, cells in enumerate([table.columns, *table.iter_rows()]):
            for column, cell in enumerate(cells):
                if not isinstance(cell, str):
                    sheet.write(row, column, cell)
                elif cell.startswith("<r>"):  # XlsxWriter would pass it on as markup, but not in pieces.
                    sheet.write_rich_string(row, column, cell[0], cell[1], cell[2:])
                else:
                    sheet.write_string(row, column, cell)
