"""Tables whose cells come already apart: JSON Lines and Parquet."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.formats.columns import Cells, WantedColumns, folded
from nearcopy.formats.streams import Block, count_lines, is_blank, without_empty_lines
from nearcopy.model.checks import SURROGATE

_PARQUET_BATCH_ROWS = 1 << 20
# Numbers stay as they are spelled, so that the name 1.10 is not 1.1.
NUMBERS_AS_TEXT = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def read_parquet(data: bytes, wanted: WantedColumns) -> Iterator[Cells]:
    try:
        header = list(pl.read_parquet_schema(io.BytesIO(data)))
        columns = wanted.match(header, None)
        frame = pl.read_parquet(io.BytesIO(data), columns=[header[position] for position in columns])
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the Parquet file is damaged or cut short ({cause})", "export it again") from error
    frame.columns = [column.name for column in columns.values()]
    for start in range(0, max(frame.height, 1), _PARQUET_BATCH_ROWS):
        yield Cells(list(columns.values()), frame.slice(start, _PARQUET_BATCH_ROWS), None)


def read_json_lines(blocks: Iterable[Block], wanted: WantedColumns) -> Iterator[Cells]:
    for block in blocks:
        if not is_blank(block.data):
            yield _uniform(block, wanted) or _line_by_line(block, wanted)


def _uniform(block: Block, wanted: WantedColumns) -> Cells | None:
    """Read with Polars a block whose lines all spell their keys as the first does, if this is one."""
    first = block.data[: block.data.find(b"\n")]
    with suppress(ValueError, RecursionError, pl.exceptions.PolarsError):
        record = json.loads(first)
        if not isinstance(record, dict) or wanted.others:
            return None
        header = list(record)
        columns = wanted.match(header, block.line)
        # Polars respells fractions, nested values and lone surrogates, and misses a key that comes later.
        names = [re.escape(c.name) for c in columns.values() if c.kind == "text"]
        absent = [re.escape(c.name) for c in wanted.named if c not in columns.values()]
        doubts = [rf'"\s*{name}\s*"\s*:\s*[^"\s]' for name in names] + [rf'"\s*{n}\s*"\s*:' for n in absent]
        doubts.append(r"\\ud[89a-f]")
        if pl.Series([block.data.decode()]).str.contains(f"(?i){'|'.join(doubts)}").item():
            return None
        frame = pl.read_ndjson(io.BytesIO(block.data), schema={header[p]: pl.String for p in columns})
        frame.columns = [column.name for column in columns.values()]
        if frame.height == count_lines(block.data) and not any(cells.has_nulls() for cells in frame):
            return Cells(list(columns.values()), frame, block.line + np.arange(frame.height))
    return None


def _line_by_line(block: Block, wanted: WantedColumns) -> Cells:
    names = {column.name for column in wanted.named}
    lines, records = [], []
    data, numbers = without_empty_lines(block)
    for line, text in zip(numbers.tolist(), data.splitlines(), strict=True):
        if text.strip():
            record = _record(text, line)
            lines.append(line)
            records.append({folded(k) if folded(k) in names else k: v for k, v in record.items()})
    header = list(dict.fromkeys(key for record in records for key in record))
    columns = wanted.match(header, lines[0])
    cells = []
    for position, column in columns.items():
        values = [record.get(header[position]) for record in records]
        for line, value in zip(lines, values, strict=True):
            if value is not None and (not isinstance(value, str) or SURROGATE.search(value)):
                raise InputError(f"`{column.name}` is {quoted(value)}", "use text or a number", line=line)
        cells.append(pl.Series(column.name, values, pl.String))
    return Cells(list(columns.values()), pl.DataFrame(cells), np.array(lines, np.int64))


def _record(text: bytes, line: int) -> dict[str, Any]:
    remedy = "write one whole JSON object on each line"
    try:
        record = NUMBERS_AS_TEXT.decode(text.decode())
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith(b"["):
            raise InputError("a JSON array starts here", remedy, line=line) from None
        cause = getattr(error, "msg", "nested too deeply")
        raise InputError(f"the line is not valid JSON ({cause})", remedy, line=line) from None
    if not isinstance(record, dict):
        raise InputError("the line is not a JSON object", remedy, line=line)
    return record
