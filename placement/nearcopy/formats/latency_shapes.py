"""The shapes in which latencies are saved: a matrix with or without names, pairs, and nested JSON."""

import json
import logging
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nearcopy.arrays import Floats
from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath
from nearcopy.formats.columns import MAX_COLUMNS, folded
from nearcopy.formats.delimited import MAX_TITLE_LINES
from nearcopy.formats.json_documents import json_document
from nearcopy.formats.kubernetes import node_labels
from nearcopy.formats.streams import MAX_LINE_BYTES, Block, as_utf8, chunks
from nearcopy.formats.tables import Column, Table, read_table
from nearcopy.formats.values import BadCell, Notation

_SOURCE = "the source"
_FROM = r"(?:from|src|source|origin)(?:[ _-]?(?:node|region|host|site|name))?"
_TO = r"(?:to|dst|dest|destination|target)(?:[ _-]?(?:node|region|host|site|name))?"
# Of several numbers for a pair, the first that is named like one of these is taken.
_MEASURES = (
    r"ms|(?:latency|rtt|ping|delay)\W*_?(?:[muµμ]?s(?:ec(?:onds)?)?)?\W*",
    r".*(?:avg|average|mean).*",
    r".*(?:median|p_?50).*",
)
_GAP = r"(?i)^(?:nan|n/?a|#n/a|null|none|x|[-–—]*)$"
_BARE_ROW = r'(?i)[ "]*(?:[0-9]|nan|-)(?:[0-9.,;|"\s+e-]|nan|n/a|ms)*+'
_WITH_UNIT = r"(?i)^(?<number>.*[0-9])\s*(?<unit>ms|msec|s|sec|[uµμ]s)$"
_UNIT_IN_NAME = r"(?:.*[\W_])?(ms|msec|s|sec|[uµμ]s)(?:ec|onds|econds)?\W*"
_MILLISECONDS = {"ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}


class Grid(NamedTuple):
    sources: list[str]
    targets: list[str]
    values: Floats  # NaN where none is given
    lines: dict[str, int]  # of each source's row, if the file has such rows
    from_pairs: bool = False


def read_grid(path: FilePath, *, among_nodes: bool) -> Grid:
    document, content = json_document(chunks(path))
    if node_labels(document) is not None:
        raise InputError(
            "the file lists Kubernetes nodes, and no latencies",
            "add --latency world=80 --latency region=10 --latency zone=1, with your own numbers",
        )
    if (records := _records(document)) is not None:
        content = iter(["".join(json.dumps(record) + "\n" for record in records).encode()])
    elif document is None and among_nodes:
        content = _with_names(path, content)
    table = read_table(path, (), labels=Column(_SOURCE), others=Column("", blanks=True), content=content)
    if records is not None:  # Its lines are not the file's.
        table = Table(path, table.frame)
    target = _target_column(table.frame)
    return _from_matrix(table) if target is None else _from_pairs(table, target)


def _records(document: Any) -> list[dict[str, Any]] | None:
    """A JSON document as the rows of a table. Wrappers such as ``{"data": …}`` are opened."""
    if isinstance(document, list):
        if document and all(isinstance(row, list) for row in document):
            return _named_rows([str(number) for number in range(1, len(document) + 1)], document)
        return document if document and all(isinstance(row, dict) for row in document) else None
    if not isinstance(document, dict):
        return None
    inner = [value for value in document.values() if isinstance(value, dict | list)]
    lists = [value for value in inner if isinstance(value, list) and value]
    names = [value for value in lists if all(isinstance(item, str) for item in value)]
    rows = [value for value in lists if all(isinstance(item, list) for item in value)]
    if len(names) == len(rows) == 1:
        return _named_rows(names[0], rows[0])
    if inner and len(inner) == len(document) and all(isinstance(row, dict) for row in inner):
        cells = {source: {to: _measure(cell) for to, cell in row.items()} for source, row in document.items()}
        plain = all(not isinstance(cell, dict | list) for row in cells.values() for cell in row.values())
        if plain:
            return [{"node": source, **row} for source, row in cells.items()]
    for value in sorted(inner, key=lambda value: -len(str(value))):
        if (records := _records(value)) is not None:
            return records
    return None


def _measure(cell: Any) -> Any:
    """A cell may hold several figures, as in ``{"min": 8, "avg": 9}``."""
    return cell[name] if isinstance(cell, dict) and (name := _measure_among(list(cell))) else cell


def _measure_among(names: list[str]) -> str | None:
    return next((name for like in _MEASURES for name in names if re.fullmatch(like, folded(name))), None)


def _named_rows(names: list[str], rows: list[list[Any]]) -> list[dict[str, Any]]:
    if len(rows) != len(names) or any(len(row) > len(names) for row in rows):
        raise InputError("the matrix is not square", "give it a row and a column for each node")
    return [
        {"node": name, **dict(zip(names, row, strict=False))} for name, row in zip(names, rows, strict=True)
    ]


def _with_names(path: FilePath, content: Iterator[bytes]) -> Iterator[bytes]:
    """Give a square of bare numbers a first column: the names in the line above it, or else numbers."""
    first = next(content, b"")
    head = re.findall(r"[^\r\n]+", first[:MAX_LINE_BYTES].decode(errors="replace"))[:MAX_TITLE_LINES]
    start = next((number for number, line in enumerate(head) if re.fullmatch(_BARE_ROW, line)), None)
    if start is None:
        return chain([first], content)
    separator = next((mark for mark in "\t;|," if mark in head[start]), None)
    text = as_utf8(Block(1, b"".join([first, *content])))
    lines = re.findall(r"[^\r\n]+", text.decode())
    cells = [
        [cell.strip('" ') for cell in line.rstrip().rstrip(separator).split(separator)] for line in lines
    ]
    above, rows = ([row for row in part if any(row)] for part in (cells[:start], cells[start:]))
    if len(rows) < 2 or any(len(row) != len(rows) for row in rows) or _has_numbered_header(rows):
        return iter([text])
    if not above or len(names := above[-1]) != len(rows) or not all(names):
        _note(path, f"the matrix has no names, so its nodes are numbered from 1 to {len(rows):,}")
        names = [str(number) for number in range(1, len(rows) + 1)]
    table = [["node", *names], *([name, *row] for name, row in zip(names, rows, strict=True))]
    return iter(["".join((separator or "\t").join(row) + "\n" for row in table).encode()])


def _has_numbered_header(rows: list[list[str]]) -> bool:
    """Do the first row and column count the nodes, from 0 or 1? Their corner may be a number too."""
    counts = [[str(number + start) for number in range(len(rows) - 1)] for start in (0, 1)]
    return len(rows) > 2 and rows[0][1:] == [row[0] for row in rows[1:]] and rows[0][1:] in counts


def _target_column(frame: pl.DataFrame) -> str | None:
    """The column of targets, if each row is a pair."""
    others = [name for name in frame.columns if name != _SOURCE]
    sources = frame[_SOURCE]
    for name in others:
        if len(others) > 1 and re.fullmatch(_TO, folded(name)) and name not in sources:
            return name
    if len(others) == 2 and others[0] not in sources and _is_text(frame[others[0]]):
        return others[0] if frame[others[0]].is_in(sources.implode()).any() else None
    return None


def _is_text(cells: pl.Series) -> bool:
    """Does no cell look like a latency?"""
    return not cells.str.contains(r"(?i)^[+-]?[0-9.,][0-9.,'’ \u00a0\u202fe+-]*(?:[muµμ]?s(?:ec)?)?$").any()


def _from_pairs(table: Table, target: str) -> Grid:
    """Repeated measurements of a pair are averaged."""
    frame = table.frame
    source = next((name for name in frame.columns if re.fullmatch(_FROM, folded(name))), _SOURCE)
    others = [name for name in frame.columns if name not in (_SOURCE, source, target)]
    numeric = [name for name in others if not _is_text(frame[name])]
    if (measure := numeric[0] if len(numeric) == 1 else _measure_among(numeric or others)) is None:
        raise InputError("no one column of the pairs is known to hold the latency", "call it `ms`")
    if len(numeric) > 1:
        _note(table.path, f"took the column {quoted(measure)} for the latency")
    for name in (source, target):
        if frame[name].has_nulls():
            raise table.error(frame[name].is_null().arg_true()[0], f"`{name}` is empty", "fill it in")
    (sources, rows), (targets, columns) = table.encoded(source), table.encoded(target)
    if (count := len({*sources, *targets})) > MAX_COLUMNS:
        raise InputError(f"the pairs name {count:,} places", f"the limit is {MAX_COLUMNS:,}")
    unit = re.fullmatch(_UNIT_IN_NAME, measure.strip().lower())
    latencies = _milliseconds(table, [measure], _MILLISECONDS[unit[1]] if unit else 1.0)[:, 0]
    pairs = pl.DataFrame({"row": rows, "column": columns, "value": latencies})
    means = pairs.fill_nan(None).group_by("row", "column").agg(pl.col("value").sort().mean())
    values = np.full((len(sources), len(targets)), np.nan)
    values[means["row"].to_numpy(), means["column"].to_numpy()] = means["value"].to_numpy()
    return Grid(sources, targets, values, {}, from_pairs=True)


def _from_matrix(table: Table) -> Grid:
    sources = table.frame[_SOURCE]
    if len(repeated := (~sources.is_first_distinct()).arg_true()):
        raise table.error(
            repeated[0], f"the source {quoted(sources[repeated[0]])} appears twice", "remove one"
        )
    targets = [name for name in table.frame.columns if name != _SOURCE]
    known = set(map(folded, sources))
    square = known <= set(map(folded, targets))
    for name in [name for name in targets if folded(name) not in known]:
        cells = table.frame[name]
        # Beside a whole square, a column is one of remarks even if a few of them are numbers.
        if _is_text(cells) or (square and any(_is_text(cells[row : row + 1]) for row in range(len(cells)))):
            _note(table.path, f"left out the column {quoted(name)}, which holds no latencies")
            targets.remove(name)
    if not targets:
        raise InputError("the matrix has no targets", "name them in the header, after the first column")
    lines = {} if table.lines is None else dict(zip(sources, table.lines.tolist(), strict=True))
    return Grid(sources.to_list(), targets, _milliseconds(table, targets), lines)


def _milliseconds(table: Table, columns: list[str], bare: float = 1.0) -> Floats:
    """The numbers of some columns, with NaN for gaps. A number with no unit is multiplied by ``bare``."""
    text = cells = pl.concat([table.frame[name] for name in columns], rechunk=True)
    scale: pl.Series | float = bare
    if cells.cast(pl.Float64, strict=False).is_finite().sum() < cells.count():
        cells = cells.set(cells.str.contains(_GAP).fill_null(False), None)
        number, unit = cells.str.extract_groups(_WITH_UNIT).struct.unnest()
        cells = number.fill_null(cells)
        scale = unit.str.to_lowercase().replace_strict(_MILLISECONDS, default=bare, return_dtype=pl.Float64)
    notation = Notation()
    notation.learn([cells], table.separator)
    try:
        values = notation.numbers(cells.alias("a latency")) * scale
        valid = (values.is_finite() & (values >= 0)).fill_null(False) | cells.is_null()
        for at in (~valid).arg_true().head(1):
            cause = f"`{columns[at // len(table)]}` is {quoted(text[at])}"
            raise BadCell(at, cause, "use a finite number, 0 or more, or leave the cell empty")
    except BadCell as fault:
        raise table.error(fault.row % len(table), fault.cause, fault.remedy) from None
    return values.to_numpy().reshape(len(columns), len(table)).T


def _note(path: FilePath, text: str) -> None:
    logging.getLogger("nearcopy").warning("%s: %s", path, text)
