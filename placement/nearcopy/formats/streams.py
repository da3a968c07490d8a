"""Bytes in and out: compression, text encodings, and blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from nearcopy.arrays import Ints
from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath, replacing

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 1 << 20
ENCODING_VARIABLE = "NEARCOPY_ENCODING"

_CACHED_BYTES = 1 << 18  # work on this many stays in the processor's cache

_Item = TypeVar("_Item")


class _Compression(NamedTuple):
    suffix: str
    marks: tuple[bytes, ...]
    open: Callable[..., Any]


_COMPRESSIONS = (
    # With no name or time in the header, equal content gives equal files.
    _Compression(".gz", (b"\x1f\x8b",), lambda file, mode: gzip.GzipFile("", mode, 4, file, mtime=0)),
    _Compression(".zst", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), zstd.open),
    _Compression(".bz2", tuple(b"BZh%d" % level for level in range(1, 10)), bz2.open),
    _Compression(".xz", (b"\xfd7zXZ\x00",), lzma.open),
)
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class Block(NamedTuple):
    """Whole lines of a file, the last of which is ended too."""

    line: int  # the number of the first
    data: bytes


def plain_name(path: FilePath) -> Path:
    """The file's name without the suffix of its compression."""
    name = Path(Path(path).name)
    return Path(name.stem) if any(name.suffix.lower() == c.suffix for c in _COMPRESSIONS) else name


def chunks(path: FilePath) -> Iterator[bytes]:
    """A file's bytes, decompressed if its content says so. The file is read once, so a pipe will do."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(io.BufferedReader(io.FileIO(path)))
            head = file.peek(8)
            for compression in _COMPRESSIONS:
                if head.startswith(compression.marks):
                    file = stack.enter_context(compression.open(file, "rb"))
            while chunk := file.read(BLOCK_BYTES):
                yield chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read the file ({error.strerror})", "check the path", path) from error
        raise InputError(
            f"the compressed file is damaged or cut short ({error})", "copy or export it again", path
        ) from error


@contextmanager
def compressing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all, compressed as its name asks."""
    with replacing(path) as file, ExitStack() as stack:
        for compression in _COMPRESSIONS:
            if Path(path).suffix.lower() == compression.suffix:
                file = stack.enter_context(compression.open(file, "wb"))
        yield file


def line_blocks(source: Iterable[bytes], *, clip: bool = False) -> Iterator[Block]:
    """Cut a stream at line ends. UTF-16 and UTF-32 become UTF-8; other bytes pass unchecked.

    A line that goes on and on is refused, or with ``clip`` loses its start.
    """
    line, rest = 1, b""
    for chunk in narrowed(iter(source)):
        # A carriage return at the very end may be half of a CRLF.
        if cut := chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1:
            data, rest = rest + memoryview(chunk)[:cut] if rest else chunk[:cut], b""
            yield Block(line, data)
            line += count_lines(data)
        rest += chunk[cut:]
        if len(rest) > MAX_LINE_BYTES:
            if not clip:
                raise line_too_long(line)
            rest = b"\0"
    if rest:
        yield Block(line, rest + b"\n")


def text_blocks(source: Iterable[bytes]) -> Iterator[Block]:
    """Like ``line_blocks``, but every block is valid UTF-8."""
    for block in line_blocks(source):
        yield block if block.data.isascii() else Block(block.line, as_utf8(block))


def read_text(path: FilePath, limit: int) -> str:
    """A whole file of at most ``limit`` bytes, in any of the encodings that tables may have."""
    data = bytearray()
    for chunk in narrowed(chunks(path)):
        data += chunk
        if len(data) > limit:
            raise InputError("the file is too large", f"the limit is {limit >> 20} MiB")
    return as_utf8(Block(1, bytes(data))).decode()


def ahead(items: Iterator[_Item], depth: int = 1) -> Iterator[_Item]:
    """Make the next ``depth`` items on another thread while this one is in use. No item may be None."""
    thread = ThreadPoolExecutor(1)
    try:
        coming = deque(thread.submit(lambda: next(items, None)) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(lambda: next(items, None)))
            yield item
    finally:
        thread.shutdown(cancel_futures=True)


def is_blank(data: bytes) -> bool:
    """``data.isspace()``, but many times faster on a long run of line ends."""
    if not data[:64].isspace():
        return False
    codes = np.frombuffer(data, np.uint8)
    return bool(codes.min() >= ord("\t") and codes.max() <= ord("\r")) or data.isspace()


def count_lines(data: bytes) -> int:
    codes, returns, count = np.frombuffer(data, np.uint8), b"\r" in data, 0
    for start in range(0, len(codes), _CACHED_BYTES):
        part = codes[start : start + _CACHED_BYTES]
        count += int(np.count_nonzero(part == ord("\n")))
        if returns:  # One that comes before a line feed ends no line of its own.
            ends, following = part == ord("\r"), codes[start + 1 : start + 1 + _CACHED_BYTES]
            ends[: len(following)] &= following != ord("\n")
            count += int(np.count_nonzero(ends))
    return count


def without_empty_lines(block: Block) -> tuple[bytes, Ints]:
    """The block's other lines, ended by LF, and the number of each. No Python runs for a line."""
    data = np.frombuffer(block.data, np.uint8)
    if b"\r" in block.data:
        returns = data == ord("\r")
        before_feed = np.append(returns[:-1] & (data[1:] == ord("\n")), False)
        data = np.where(returns, np.uint8(ord("\n")), data)[~before_feed]
    ends = data == ord("\n")
    empty = ends & np.append(True, ends[:-1])
    if not empty.any():
        return data.tobytes(), block.line + np.arange(np.count_nonzero(ends))
    kept = data[~empty]
    # A line end moves forward by one byte for each empty line above it.
    empty_above = np.flatnonzero(ends & ~empty) - np.flatnonzero(kept == ord("\n"))
    return kept.tobytes(), block.line + np.arange(len(empty_above)) + empty_above


def line_too_long(line: int) -> InputError:
    return InputError("the line is too long", f"the limit is {MAX_LINE_BYTES >> 20} MiB", line=line)


def narrowed(source: Iterator[bytes]) -> Iterator[bytes]:
    """The stream without a byte-order mark, and as UTF-8 if it was UTF-16 or UTF-32."""
    first = next(source, b"")
    if first.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("the file is a workbook or a zip archive", "save it as CSV, or unpack it")
    if (encoding := _wide_encoding(first)) is None:
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from source
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(chain([first], source), encoding))
    except UnicodeError as error:
        raise InputError(f"the {encoding.upper()} text is damaged or cut short", "save it again") from error


def _wide_encoding(head: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = head[0:8:2], head[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if len(odd) == 4 and all(odd) and not any(even) else None


def as_utf8(block: Block) -> bytes:
    """Nothing in a file says which code page it is in, so one is used only when it is named."""
    encoding = "UTF-8"
    try:
        try:
            block.data.decode()
        except UnicodeDecodeError:
            encoding = os.environ.get(ENCODING_VARIABLE) or encoding
            return block.data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"{ENCODING_VARIABLE} is {quoted(encoding)}", "name an encoding such as cp1252, cp1251 or gbk"
        ) from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"the byte 0x{block.data[error.start]:02X} is not valid in the encoding {encoding}",
            f"save the file as UTF-8, or name its code page, as in {ENCODING_VARIABLE}=cp1252",
            line=block.line + count_lines(block.data[: error.start]),
        ) from None
    return block.data
