"""JSON that is not one record to a line: an array, or objects spread over lines."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from nearcopy.errors import InputError
from nearcopy.formats.records import NUMBERS_AS_TEXT
from nearcopy.formats.streams import MAX_LINE_BYTES, Block, as_utf8, narrowed

MAX_DOCUMENT_BYTES = 256 << 20

_SPREAD = re.compile(rb"\s*(?:\[\s*\{\s*\"|\{[ \t]*[\r\n]\s*\")")
_DOCUMENT = re.compile(rb'\s*(?:\{\s*"|\[\s*[\[{])')
# Azure and CloudWatch export their records as an array inside an object.
_WRAPPED = re.compile(rb'\s*\{\s*"(?:records|events)"\s*:\s*\[\s*\{')
_ODD_BITS = np.array([number.bit_count() % 2 for number in range(256)], np.bool_)


def records_on_lines(source: Iterator[bytes]) -> Iterator[bytes]:
    """A stream with each object of a JSON array, or each indented object, on a line. Other text passes."""
    source = narrowed(source)
    first = next(source, b"")
    wrappers = int(bool(_WRAPPED.match(first)))
    if not wrappers and not _SPREAD.match(first):
        yield from chain([first], source)
        return
    rest = b""
    for chunk in chain([first], source):
        data = rest + chunk.replace(b"\n", b" ").replace(b"\r", b" ")
        starts, stops, rest = _objects(data, wrappers)
        yield b"\n".join([*(data[start:stop] for start, stop in zip(starts, stops, strict=False)), b""])
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"a JSON object does not end within {MAX_LINE_BYTES >> 20} MiB",
                "write one record on each line, as `jq -c '.[]'` does",
            )
    if b"{" in rest[wrappers:]:  # The file ends inside a record.
        yield rest[wrappers:]


def _objects(data: bytes, wrappers: int) -> tuple[list[int], list[int], bytes]:
    """Where the objects inside ``wrappers`` others start and stop, and the text that more data continues."""
    plain = data.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in data else data
    text = np.frombuffer(plain, np.uint8)
    braces = np.flatnonzero((text == ord("{")) | (text == ord("}")))
    # A brace is in a string if the quotes before it are odd in number. Count eight bytes at a time.
    quotes, eighth = np.packbits(text == ord('"')), braces >> 3
    before = np.bitwise_xor.accumulate(quotes)[eighth] ^ (quotes[eighth] & (0xFF >> (braces & 7)))
    braces = braces[~_ODD_BITS[before]]
    opens = text[braces] == ord("{")
    depth = np.cumsum(np.where(opens, 1, -1))
    starts, stops = braces[opens & (depth == wrappers + 1)], braces[~opens & (depth == wrappers)] + 1
    if len(starts) > len(stops):
        rest = b"{" * wrappers + data[starts[-1] :]
    else:
        rest = b"{" * int(depth[-1]) + data[braces[-1] + 1 :].strip() if len(braces) else b""
    return starts.tolist(), stops.tolist(), rest


def json_document(source: Iterator[bytes]) -> tuple[object, Iterator[bytes]]:
    """The one JSON value that a stream holds, with numbers as text, and the stream again.

    The value is None if the stream is something else, such as JSON Lines or CSV.
    """
    source = narrowed(source)
    data = bytearray(next(source, b""))
    if not _DOCUMENT.match(data):
        return None, chain([bytes(data)], source)
    for chunk in source:
        data += chunk
        if len(data) > MAX_DOCUMENT_BYTES:
            raise InputError("the JSON file is too large", f"the limit is {MAX_DOCUMENT_BYTES >> 20} MiB")
    text = as_utf8(Block(1, bytes(data))).decode()
    try:
        return NUMBERS_AS_TEXT.decode(text), iter([text.encode()])
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        if _SPREAD.match(data):
            cause = f"the file is not valid JSON ({getattr(error, 'msg', error)})"
            raise InputError(
                cause, "check its brackets and commas", line=getattr(error, "lineno", None)
            ) from None
        return None, iter([text.encode()])
