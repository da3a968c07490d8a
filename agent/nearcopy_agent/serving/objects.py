"""Answers a request for an object: from a copy, or from a transfer."""

from contextlib import aclosing, closing, suppress
from typing import NamedTuple

from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.caching.held_copies import AT_ONCE_BYTES, CopyReader, DamagedError
from nearcopy_agent.decisions.pieces import PIECE_BYTES, SMALL_BYTES, checksum, pieces_between
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.sources import ChangedError, FetchError
from nearcopy_agent.http.conditions import asked_range, byte_range, names_a_digest
from nearcopy_agent.http.messages import CutOffError, HttpRequest, Parts, Response
from nearcopy_agent.serving.heads import Head, head_for, refusal
from nearcopy_agent.transfers.progress import Role
from nearcopy_agent.transfers.reader import Reader

_ATTEMPTS = 3


class Served(NamedTuple):
    response: Response
    source: str  # `local`, `peer`, `origin`, or for a refusal `none` or `busy`
    size: int | None = None


class Objects:
    def __init__(self, cache: Cache) -> None:
        self._cache, self._node = cache, cache.node

    def at_once(self, request: HttpRequest, name: str) -> Served | None:
        """A small hit, if it needs no waiting."""
        copy = self._node.space.held.get(name)
        if not (
            copy and copy.size <= AT_ONCE_BYTES and (data := self._cache.copies.read_at_once(name, copy))
        ):
            return None
        response, start, stop, trailers = head_for(request, copy, "local")
        response.body = data + checksum(data) if trailers else data[start:stop]
        return Served(response, "local", copy.size)

    async def from_copy(self, request: HttpRequest, name: str, *, repair: bool) -> Served | None:
        """With ``repair``, a piece that turns out to be damaged is fetched, and the answer goes on."""
        if (reader := await self._cache.copies.open(name)) is None:
            return None
        head = head_for(request, reader.copy, "local")
        if head.has_body(request):
            try:
                await reader.check(head.start)
            except DamagedError:
                return None
            head.response.body = self._copy_parts(
                name, reader, head, zero_copy=not request.secure, repair=repair
            )
        return Served(head.response, "local", reader.copy.size)

    async def from_transfer(self, request: HttpRequest, name: str, role: Role) -> Served:
        self._cache.fill_now(name)
        size, alone = None, False
        for _ in range(_ATTEMPTS):
            reader = self._cache.transfers.reader(name, role, alone=alone)
            try:
                return await self._from_reader(request, name, reader, role, size)
            except FetchError as error:
                failure = error
                reader.close()
            except BaseException:
                reader.close()
                raise
            if not isinstance(failure, ChangedError):
                break
            # If the transfer is sound but could not serve this range, the next would be no better.
            size, alone = reader.about.size if reader.progress.draft else None, reader.progress.error is None
        return Served(refusal(failure), "none")

    async def _from_reader(
        self, request: HttpRequest, name: str, reader: Reader, role: Role, size: int | None
    ) -> Served:
        progress = reader.progress
        await reader.describe(*_first_wanted(request, size))
        await reader.check_if_small()
        head = head_for(request, reader.about, "")
        await reader.confirm(*((head.start, head.stop) if head.has_body(request) else (0, 0)))
        if not reader.about.sha256 and names_a_digest(request.headers):
            await reader.digest()
        head = head_for(request, about := reader.about, "")
        if (
            role is Role.PEER
            and not progress.pieces.verified
            and (progress.pieces.doubtful or progress.has_digest)
        ):
            head.response.headers[protocol.DOUBTFUL] = "1"
        if role is Role.CLIENT and request.method == "GET":
            self._offer(name, reader, head)
        is_here = (
            reader.is_on_disk(head.start, head.stop) and head.has_body(request) and not progress.is_small
        )
        if head.has_body(request):
            await reader.prepare(head.start, head.stop)
        source = "local" if is_here else progress.came_from or "local"
        head.response.headers["Nearcopy-Source"] = source
        if not head.has_body(request):
            reader.close()
            return Served(head.response, source, about.size)
        head.response.body = self._transfer_parts(name, reader, head)

        def ended(sent: int) -> None:
            if role is Role.CLIENT and about.size is None and reader.about.size is not None:
                # Only its end has told the size.
                self._node.request_counts.count_object(name, reader.about.size, sent)
                self._offer(name, reader, head)
            reader.close()

        head.response.at_end(ended)
        return Served(head.response, source, about.size)

    def _offer(self, name: str, reader: Reader, head: Head) -> None:
        """Let the policy keep the object, unless its source can send just the pieces that are asked for."""
        progress, pieces = reader.progress, reader.progress.pieces
        if pieces.about.size is None or progress.info != self._node.directory.info(name):
            return
        touched = pieces_between(head.start, pieces.end if head.stop is None else head.stop)
        if progress.is_small or progress.is_rangeless or pieces.is_whole or len(touched) == pieces.count:
            self._cache.missed(name, pieces.end, progress.latency or self._cache.peers.origin_latency)

    async def _transfer_parts(self, name: str, reader: Reader, head: Head) -> Parts:
        try:
            async with aclosing(reader.parts(head.start, head.stop, trailers=head.trailers)) as parts:
                async for part in parts:
                    yield part
                    del part
        except FetchError as error:
            warn("an answer was cut off", object=name, reason=str(error))
            raise CutOffError from error

    async def _copy_parts(
        self, name: str, copy: CopyReader, head: Head, *, zero_copy: bool, repair: bool
    ) -> Parts:
        assert head.stop is not None
        try:
            async with aclosing(
                copy.parts(head.start, head.stop, trailers=head.trailers, zero_copy=zero_copy)
            ) as parts:
                async for part in parts:
                    yield part
                    del part
            return
        except DamagedError as damage:
            rest = head._replace(start=damage.offset)
        # What was sent of a copy without checksums may have been the damage.
        if repair and copy.copy.checksums:
            with closing(self._cache.transfers.reader(name, Role.CLIENT)) as reader, suppress(FetchError):
                await reader.describe(rest.start, rest.stop)
                if reader.about.sha256 == copy.copy.sha256:
                    self._offer(name, reader, head)
                    async with aclosing(self._transfer_parts(name, reader, rest)) as parts:
                        async for part in parts:
                            yield part
                    return
        raise CutOffError


def _first_wanted(request: HttpRequest, size: int | None) -> tuple[int, int | None]:
    """What to ask a source for while the object is not known. ``size`` is from an earlier attempt."""
    header = request.headers.get("range", "")
    if size is None:
        return (0, SMALL_BYTES) if request.method == "HEAD" else asked_range(header) or (0, PIECE_BYTES)
    status, start, stop, _ = byte_range(header, size)
    is_part = request.method == "GET" and status == 206 and size > SMALL_BYTES
    return (start, stop) if is_part and not names_a_digest(request.headers) else (0, None)
