"""What is worked out from pages' bodies, remembered so that a hit does not parse them again."""

import asyncio
import hashlib
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_128_hexdigest

from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.shared_work import SharedWork

_T = TypeVar("_T")

_MEMORY_BYTES, _ENTRY_BYTES = 32 << 20, 512
_SMALL_BYTES, _MAX_UNPACKED_BYTES = 256 << 10, 256 << 20


class Rewritten(NamedTuple):
    """A body of the mirror's making."""

    body: bytes
    etag: str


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
        self._shared = SharedWork[Any]()
        # A parsed page takes many times its size, so there is one at a time. Small ones have their own line.
        self._large_turn, self._small_turn = asyncio.Lock(), asyncio.Lock()

    async def of(self, page: Page, purpose: Hashable, work: Callable[[bytes], _T]) -> _T:
        """``work`` gets the unpacked body, in a thread. Its ValueError becomes a FetchError."""
        is_large = len(page.body) > _SMALL_BYTES
        version = await asyncio.to_thread(fingerprint, page) if is_large else fingerprint(page)
        key = purpose, page.url, page.headers.get("content-type"), version

        async def derive() -> _T:
            async with self._large_turn if is_large else self._small_turn:
                try:
                    derived = await asyncio.to_thread(lambda: work(_unpacked(page)))
                except (ValueError, RecursionError, zlib.error) as error:
                    raise FetchError(f"its page cannot be read ({error})") from error
            self._remember(key, derived)
            return derived

        result: _T
        if key in self._results:
            self._results.move_to_end(key)
            result = self._results[key][0]
        else:
            result = await self._shared.result(key, derive)
        return result

    async def rewritten(
        self, page: Page, base: str, rewrite: Callable[[Page, bytes, str], bytes]
    ) -> Rewritten:
        """For a client that reaches the mirror at ``base``."""

        def work(body: bytes) -> Rewritten:
            body = rewrite(page, body, base)
            return Rewritten(body, f'"{hashlib.sha256(body).hexdigest()[:32]}"')

        return await self.of(page, base, work)

    def _remember(self, key: Hashable, result: Any) -> None:
        content = result.body if isinstance(result, Rewritten) else result
        size = _ENTRY_BYTES + len(content) * (1 if isinstance(content, bytes) else _ENTRY_BYTES)
        self._bytes += size
        while self._results and self._bytes > _MEMORY_BYTES:
            self._bytes -= self._results.popitem(last=False)[1][1]
        self._results[key] = result, size
