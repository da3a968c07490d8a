"""CSV and its relatives, as people save them.

A block of regular rows goes to Polars. Any other block goes through a slower tokenizer that
tells quoted spaces from padding and keeps count of lines, which Polars does not.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl

from nearcopy.errors import InputError
from nearcopy.formats.columns import Cells, Column, WantedColumns, folded
from nearcopy.formats.streams import (
    MAX_LINE_BYTES,
    Block,
    count_lines,
    is_blank,
    line_too_long,
    without_empty_lines,
)

MAX_TITLE_LINES = 100
PADDING = " \t\u00a0"  # dropped around a cell, unless quotes protect it

_SEPARATORS = "\t;|,"  # The comma comes last, because it also turns up inside numbers.
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n)")


class Record(NamedTuple):
    line: int
    cells: list[str]
    end: int  # the offset in the text just after it
    next_line: int


class _Header(NamedTuple):
    separator: str
    record: Record


class _OpenQuote(InputError):
    def __init__(self, line: int, start: int) -> None:
        super().__init__("a quote opens here and never closes", "close it, or double it", line=line)
        self.start = start


def read_delimited(first: Block, rest: Iterator[Block], wanted: WantedColumns) -> Iterator[Cells]:
    text = first.data[: 4 * MAX_LINE_BYTES].decode(errors="ignore")
    separator, header = _find_header(text, wanted)
    columns = wanted.match(header.cells, header.line)
    width = len(header.cells)
    body = Block(header.next_line, first.data[len(text[: header.end].encode()) :])
    unclosed: _OpenQuote | None = None
    carried = b""  # the start of a record whose quoted cell runs on into the next block
    for line, data in chain([body], rest):
        block = Block(unclosed.line or line, carried + data) if unclosed else Block(line, data)
        unclosed = None
        if is_blank(block.data):
            yield _gathered([], separator, width, columns)
            continue
        if cells := _read_regular(block, separator, width, columns) or _read_spaced(
            block, separator, width, columns
        ):
            yield cells
            continue
        text = block.data.decode()
        records: list[Record] = []
        try:
            records.extend(_records(text, block.line, separator))
        except _OpenQuote as error:
            unclosed, carried = error, text[error.start :].encode()
        yield _gathered(records, separator, width, columns)
        if unclosed and len(carried) > MAX_LINE_BYTES:
            break
    if unclosed:
        raise InputError(unclosed.cause, unclosed.remedy, line=unclosed.line)


def first_records(text: str) -> dict[str, list[Record]]:
    """The first records of ``text``, among which is its header, as each separator would cut them."""
    samples: dict[str, list[Record]] = {separator: [] for separator in _SEPARATORS}
    for separator, sample in samples.items():
        with suppress(_OpenQuote):
            sample.extend(islice(_records(text, 1, separator), MAX_TITLE_LINES + 1))
    return samples


def _find_header(text: str, wanted: WantedColumns) -> _Header:
    """The first record that names the columns, under the separator that makes it do so."""
    samples = first_records(text)
    headers = [_Header(separator, record) for separator, sample in samples.items() for record in sample]
    if not headers:
        raise InputError("the file is empty", "it needs a header and rows")
    if wanted.labels:
        return _matrix_header(samples) or headers[0]
    names = {column.name for column in wanted.named}

    def misfit(header: _Header) -> tuple[int, ...]:
        cells = header.record.cells
        known = len(names.intersection(map(folded, cells)))
        return len(wanted.missing(cells)), header.record.line, -known, -len(cells), header.separator != ","

    return min(headers, key=misfit)


def _matrix_header(samples: dict[str, list[Record]]) -> _Header | None:
    """With no names to look for, the header is the first full record as wide as most of the text."""
    for separator, sample in samples.items():
        cells: Counter[int] = Counter()
        for record in sample:
            cells[_filled_width(record)] += _filled_width(record)
        width = max(cells, key=cells.__getitem__, default=0)
        for record in sample:
            if width > 1 and _filled_width(record) >= width and all(record.cells[1:width]):
                return _Header(separator, record)
    return None


def _filled_width(record: Record) -> int:
    return max(position for position, cell in enumerate(record.cells, 1) if cell)


@cache
def _regular_rows(separator: str, width: int) -> str:
    if width > 256:  # The pattern would be too large to compile.
        return r"[^\s\S]"
    mark = f"\\x{ord(separator):02x}"
    inner, edge = f'[^"\\r\\n{mark}]', f'[^"\\r\\n{mark}{PADDING}\ufeff]'
    cell = f'(?:{edge}(?:{inner}*{edge})?|"(?:[^"\\r\\n]|"")*")?'
    return f"\\A(?:{cell}(?:{mark}{cell}){{{width - 1}}}\\r?\\n)+\\z"


def _read_regular(block: Block, separator: str, width: int, columns: dict[int, Column]) -> Cells | None:
    """None unless each line is one row of ``width`` cells with no padding."""
    data = block.data
    # With no quotes or spaces at all, counting separators proves as much as the pattern does, since
    # Polars refuses a row with too many cells when it reads every column.
    bare = data.isascii() and not any(mark in data for mark in b'" \t\r' if mark != ord(separator))
    if bare and len(columns) == width > 1:
        if np.count_nonzero(np.frombuffer(data, np.uint8) == ord(separator)) != (width - 1) * count_lines(
            data
        ):
            return None
    elif not pl.Series([data.decode()]).str.contains(_regular_rows(separator, width)).item():
        return None
    # A header of our own keeps Polars from taking the first row for a blank or for compressed data.
    header = separator.join(f"c{position}" for position in range(width)).encode() + b"\n"
    try:
        used = list(columns) if len(columns) < width else None
        frame = pl.read_csv(header + data, separator=separator, infer_schema=False, columns=used)
    except pl.exceptions.PolarsError:
        return None
    frame = frame.select(pl.col(f"c{position}").alias(column.name) for position, column in columns.items())
    if not bare and b'""' in data:
        frame = pl.DataFrame([cells.replace("", None) for cells in frame])
    return Cells(list(columns.values()), frame, block.line + np.arange(frame.height), separator)


def _read_spaced(block: Block, separator: str, width: int, columns: dict[int, Column]) -> Cells | None:
    """Like ``_read_regular``, for rows with empty lines between them."""
    data, lines = without_empty_lines(block)
    if not data or len(data) == len(block.data):
        return None
    cells = _read_regular(Block(block.line, data), separator, width, columns)
    return cells and cells._replace(lines=lines)


def _gathered(records: list[Record], separator: str, width: int, columns: dict[int, Column]) -> Cells:
    for line, cells, _, _ in records:
        if len(cells) < width:
            cells.extend([""] * (width - len(cells)))
        elif any(cells[width:]):
            raise InputError(
                f"the row has {len(cells)} cells, but the header has {width}",
                f"put quotes around a cell that holds {separator!r}",
                line=line,
            )
    frame = pl.DataFrame(
        [
            pl.Series(column.name, [record.cells[position] or None for record in records], pl.String)
            for position, column in columns.items()
        ]
    )
    lines = np.array([record.line for record in records], np.int64)
    return Cells(list(columns.values()), frame, lines, separator)


def _records(text: str, line: int, separator: str) -> Iterator[Record]:
    """The records of ``text`` that are not blank."""
    start, blanks = 0, re.compile(f"[\\r\\n{PADDING}{re.escape(separator)}]*[\\r\\n]")
    while match := _LINE.match(text, start):
        if match.end() - start > MAX_LINE_BYTES:
            raise line_too_long(line)
        if '"' in match[1]:
            cells, end = _quoted_cells(text, start, line, separator)
            lines = count_lines(text[start:end].encode())
        else:
            cells, end, lines = [cell.strip(PADDING) for cell in match[1].split(separator)], match.end(), 1
        if any(cells):
            yield Record(line, cells, end, line + lines)
        elif more := blanks.match(text, end):
            end, lines = more.end(), lines + count_lines(more[0].encode())
        start, line = end, line + lines


@cache
def _cell_patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    pad, mark = f"[{PADDING.replace(separator, '')}]*+", re.escape(separator)
    inside = '(?:[^"]++|"")*+'
    cell = f'{pad}(?:"({inside})"{pad}|([^{mark}\\r\\n]*+))({mark}|\\r\\n?|\\n|\\Z)'
    return re.compile(cell), re.compile(f'{pad}"{inside}\\Z')


def _quoted_cells(text: str, start: int, line: int, separator: str) -> tuple[list[str], int]:
    """One record and its end. Quotes that do not enclose a whole cell are part of its text."""
    cell, unclosed = _cell_patterns(separator)
    cells: list[str] = []
    for match in cell.finditer(text, start):
        enclosed, bare, end = match.groups()
        if enclosed is None and bare.startswith('"') and unclosed.match(text, match.start()):
            raise _OpenQuote(line, start)
        cells.append(bare.strip(PADDING) if enclosed is None else enclosed.replace('""', '"'))
        if end != separator:
            break
    return cells, match.end()
