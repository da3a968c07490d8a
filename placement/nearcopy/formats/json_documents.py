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
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


def records_on_lines(source: Iterator[bytes]) -> Iterator[bytes]:
    """A stream with each object of a JSON array, or each indented object, on a line. Other text passes."""
    source = narrowed(source)
    first = next(source, b"")
    if not _SPREAD.match(first):
        yield from chain([first], source)
        return
    rest = b""
    for chunk in chain([first], source):
        data = rest + chunk.translate(_ON_ONE_LINE)
        starts, ends = _outer_braces(data)
        yield b"".join([data[start : end + 1] + b"\n" for start, end in zip(starts, ends, strict=False)])
        rest = data[starts[-1] :] if len(starts) > len(ends) else b""
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"a JSON object does not end within {MAX_LINE_BYTES >> 20} MiB",
                "write one record on each line, as `jq -c '.[]'` does",
            )
    yield rest


def _outer_braces(data: bytes) -> tuple[list[int], list[int]]:
    """Where the outermost objects open and close. ``data`` starts outside any."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    text = np.frombuffer(data, np.uint8)
    braces = np.flatnonzero((text == ord("{")) | (text == ord("}")))
    braces = braces[np.searchsorted(np.flatnonzero(text == ord('"')), braces) % 2 == 0]
    opens = text[braces] == ord("{")
    depth = np.cumsum(np.where(opens, 1, -1))
    return braces[opens & (depth == 1)].tolist(), braces[~opens & (depth == 0)].tolist()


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
