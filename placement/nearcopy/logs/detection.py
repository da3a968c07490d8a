"""From a file to batches of fields: its lines, any envelope around them, and the reader that fits."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from nearcopy.errors import InputError
from nearcopy.formats.json_documents import records_on_lines
from nearcopy.formats.streams import (
    ENCODING_VARIABLE,
    Block,
    ahead,
    as_utf8,
    chunks,
    count_lines,
    is_blank,
    line_blocks,
    without_empty_lines,
)
from nearcopy.logs import json_reader
from nearcopy.logs.column_readers import W3C_HEADER, W3C_ROW, W3cReader, no_header, read_log_table, table_head
from nearcopy.logs.dialects import ENVELOPE_KEYS, TEXT_DIALECTS, Dialect
from nearcopy.logs.json_reader import JsonReader, JsonSample, KeyPath, json_columns
from nearcopy.logs.options import LogOptions
from nearcopy.logs.reading import Batch, Reader, sampled
from nearcopy.logs.roles import NotALogError
from nearcopy.logs.text_reader import TextReader, first_good, fitting_lines

_REPEATED = r'^([^"{]*: )message repeated ([0-9]{1,9}) times: \[ ?(.*)\]$'
_MAX_REPEATS = 2_000_000


class Stretch(NamedTuple):
    """What became of some lines of a file."""

    batches: list[Batch]
    blank: int = 0
    headers: int = 0
    unreadable: int = 0


def read_log(path: Path, options: LogOptions) -> Iterator[Stretch]:
    blocks = map(_as_text, line_blocks(records_on_lines(chunks(path)), clip=True))
    reader: Reader | None = None
    for block in blocks:
        lines, blank = _lines(block)
        if len(lines) and (reader := _reader_for(lines, options)):
            for lines, blank in ahead(map(_lines, chain([block], blocks))):
                batches = list(reader(lines)) if len(lines) else []
                yield Stretch(batches, blank, headers=len(lines) - sum(len(b.frame) for b in batches))
        elif len(lines) and options.allows("table") and (head := table_head(block, options)):
            yield Stretch([], headers=1)
            yield from (Stretch([batch]) for batch in read_log_table(head, block, blocks, options))
        elif options.allows("w3c", "cloudfront") and lines.str.contains(W3C_ROW).any():
            raise no_header()
        else:
            yield Stretch([], blank, unreadable=len(lines))


def _as_text(block: Block) -> Block:
    """Clients put any bytes in a log. Only those in an object's name cost the line."""
    if block.data.isascii():
        return block
    if os.environ.get(ENCODING_VARIABLE):
        return Block(block.line, as_utf8(block))
    return Block(block.line, block.data.decode(errors="replace").encode())


def _lines(block: Block) -> tuple[pl.Series, int]:
    """The lines that hold text, and the number that do not."""
    data, count = block.data, count_lines(block.data)
    if is_blank(data):
        return pl.Series(dtype=pl.String), count
    if 16 * count > len(data):
        data = without_empty_lines(block)[0]
    elif b"\r" in data:
        data = data.replace(b"\r", b"\n")
    # Polars would take a block that starts like a zlib stream for one.
    if data.startswith((b"x", b"\x1f", b"(")):
        data = b" " + data
    lines = pl.read_lines(data).to_series()
    if not _are_trim(lines, data):
        # Files that were joined may each have brought a byte-order mark.
        lines = lines.str.strip_chars().str.strip_prefix("\ufeff")
        lines = lines.filter(lines != "")
    return _with_repeats(lines), count - len(lines)


def _are_trim(lines: pl.Series, data: bytes) -> bool:
    """Does each line of ``data`` start and end with visible ASCII? Trimming would copy them all."""
    lengths = lines.str.len_bytes().to_numpy().astype(np.int64)
    ends = np.cumsum(lengths + 1) - 1
    if not len(ends) or ends[-1] != len(data) - 1:
        return False
    edges = np.frombuffer(data, np.int8)[np.concatenate([ends - lengths, ends - 1])]
    return bool((edges > ord(" ")).all())


def _with_repeats(lines: pl.Series) -> pl.Series:
    """Write out the lines that rsyslog folded into one."""
    if not lines.str.contains("message repeated ", literal=True).any():
        return lines
    prefix, times, message = lines.str.extract_groups(_REPEATED).struct.unnest()
    counts = times.cast(pl.Int64).fill_null(1).to_numpy()
    if counts.sum() > len(lines) + _MAX_REPEATS:
        raise InputError(
            f"syslog's `message repeated` stands for over {_MAX_REPEATS:,} lines in one block",
            "split the file, or set `$RepeatedMsgReduction off`",
        )
    return (prefix + message).fill_null(lines).gather(np.repeat(np.arange(len(lines)), counts))


def _reader_for(lines: pl.Series, options: LogOptions) -> Reader | None:
    """The reader for the format that most lines are in, judged by a sample if that shows any."""
    if options.log_format is not None:
        dialects = [Dialect("custom", (options.log_format,), backslashes=True)]
    else:
        dialects = [dialect for dialect in TEXT_DIALECTS if options.allows(dialect.name)]
    for sample in (sampled(lines), lines)[: 1 + (len(lines) > len(sampled(lines)))]:
        if options.allows("w3c", "cloudfront") and sample.str.contains(W3C_HEADER).any():
            return W3cReader(options)
        records = sample.filter(sample.str.contains(json_reader.SIGN))
        if len(records) == len(sample):  # No vote can be higher, so save the count.
            with suppress(NotALogError):
                if reader := _json_reader(sampled(records), options):
                    return reader
        votes = [max(fitting_lines(dialect, sample)) for dialect in dialects]
        if len(records) >= max([1, *votes]):
            try:
                if reader := _json_reader(sampled(records), options):
                    return reader
            except NotALogError:  # A program's own messages in JSON may outnumber its access log.
                if not any(votes):
                    raise
        if any(votes):
            return TextReader(dialects[first_good(votes)], sample, options)
    return None


def _json_reader(records: pl.Series, options: LogOptions) -> Reader | None:
    sample = JsonSample(records)
    if not sample.values:
        return None
    with suppress(InputError):
        if options.allows("json") and "status" in (reader := JsonReader(sample, options)).choice.fields:
            return reader
    for path in sample.paths.values():
        if path[-1].casefold() in ENVELOPE_KEYS and (inner := _reader_for(_opened(records, path), options)):
            return _in_envelope(inner, path)
    return JsonReader(sample, options) if options.allows("json") else None


def _in_envelope(reader: Reader, path: KeyPath) -> Reader:
    return lambda lines: reader(_opened(lines, path))


def _opened(envelopes: pl.Series, path: KeyPath) -> pl.Series:
    return json_columns(envelopes, {"line": path})["line"].str.strip_chars().fill_null("")
