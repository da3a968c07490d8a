"""What is worked out from pages' bodies, remembered so that a hit does not parse them again."""

import asyncio
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from xxhash import xxh3_128_hexdigest

from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.mirrors.freshness import Page

_T = TypeVar("_T")

_MEMORY_BYTES, _ENTRY_BYTES = 32 << 20, 512
_MAX_UNPACKED_BYTES = 256 << 20


def fingerprint(page: Page) -> str:
    return xxh3_128_hexdigest(page.body)


def _unpacked(page: Page) -> bytes:
    if page.headers.get("content-encoding", "").lower() not in ("gzip", "x-gzip"):
        return page.body
    data = (unpacker := zlib.decompressobj(wbits=31)).decompress(page.body, _MAX_UNPACKED_BYTES)
    if not unpacker.eof:
        raise ValueError(f"it is cut short, or unpacks to over {_MAX_UNPACKED_BYTES:,} bytes")
    return data


class Derived:
    def __init__(self) -> None:
        self._results: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()  # least recently used first
        self._bytes = 0
        self._turn = asyncio.Lock()  # A parsed page takes many times its size, so there is one at a time.

    async def of(self, page: Page, purpose: Hashable, work: Callable[[bytes], _T]) -> _T:
        """``work`` gets the unpacked body, in a thread. Its ValueError becomes a FetchError."""
        key = purpose, page.url, page.headers.get("content-type"), fingerprint(page)
        if key not in self._results:
            async with self._turn:
                if key not in self._results:
                    try:
                        self._remember(key, await asyncio.to_thread(lambda: work(_unpacked(page))))
                    except (ValueError, RecursionError, zlib.error) as error:
                        raise FetchError(f"its page cannot be read ({error})") from error
        self._results.move_to_end(key)
        result: _T = self._results[key][0]
        return result

    def _remember(self, key: Hashable, result: Any) -> None:
        size = _ENTRY_BYTES + len(result) * (1 if isinstance(result, bytes) else _ENTRY_BYTES)
        self._bytes += size
        while self._results and self._bytes > _MEMORY_BYTES:
            self._bytes -= self._results.popitem(last=False)[1][1]
        self._results[key] = result, size
