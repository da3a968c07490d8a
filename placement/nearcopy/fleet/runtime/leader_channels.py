"""Channels to whichever of several coordinators leads. For a single address they are gRPC's own.

A call waits for there to be a leader. If another takes over meanwhile, the call fails as UNAVAILABLE.
"""

import asyncio
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partialmethod
from typing import Any, cast

import grpc

from nearcopy.fleet.addresses import parse_coordinators
from nearcopy.fleet.protocol.sync_messages import Term
from nearcopy.fleet.runtime.grpc_channels import open_async_channel, open_channel
from nearcopy.fleet.runtime.leader_watch import LeaderWatch
from nearcopy.fleet.security.access import Credentials

_Method = Callable[..., Any]


class LeaderError(grpc.RpcError):
    """There was no leader to call, or it was replaced during the call."""

    def __init__(
        self, reason: str = "the coordinator stopped leading during the call", *, waited: bool = False
    ) -> None:
        super().__init__(reason)
        self.waited = waited  # for a leader, as long as the caller would

    def code(self) -> grpc.StatusCode:
        return grpc.StatusCode.UNAVAILABLE

    def details(self) -> str:
        return str(self)


def open_leader_channel(
    address: str | Sequence[str], credentials: Credentials, patience: float
) -> grpc.Channel:
    """A call waits up to ``patience`` seconds for a leader, even if its own timeout is longer."""
    if len(addresses := parse_coordinators(address)) == 1:
        return open_channel(addresses[0], credentials)
    return cast(grpc.Channel, _LeaderChannel(addresses, credentials, patience))


def open_async_leader_channel(
    address: str | Sequence[str],
    credentials: Credentials,
    patience: float,
    newest: Term | None = None,
    *,
    is_agent: bool = False,
) -> grpc.aio.Channel:
    """As ``open_leader_channel``. For a stream of requests use ``to_leader``."""
    if len(addresses := parse_coordinators(address)) == 1:
        return open_async_channel(addresses[0], credentials)
    return cast(grpc.aio.Channel, _AsyncLeaderChannel(addresses, credentials, patience, newest, is_agent))


@asynccontextmanager
async def to_leader(channel: grpc.aio.Channel) -> AsyncIterator[grpc.aio.Channel]:
    """The leader's own channel. If another takes over, the block is cancelled and raises LeaderError."""
    if isinstance(channel, _AsyncLeaderChannel):
        async with channel.leader(math.inf) as (leaders, _):
            yield leaders
    else:
        yield channel


def _was_cancelled(error: Exception) -> bool:
    """By a server that is stopping, or by the closing of the channel."""
    return isinstance(error, grpc.RpcError) and error.code() is grpc.StatusCode.CANCELLED


def _left(timeout: float, began: float) -> float | None:
    return None if timeout == math.inf else timeout - (time.monotonic() - began)


class _LeaderChannel:
    """As much of a channel as a generated stub uses. Closing the last leader's channel ends its calls."""

    def __init__(self, addresses: Sequence[str], credentials: Credentials, patience: float) -> None:
        self._credentials, self._patience = credentials, patience
        self._changed, self._is_closed = threading.Condition(), False
        self._address: str | None = None
        self._channel: grpc.Channel | None = None
        with self._changed:
            self._watch = LeaderWatch(addresses, credentials, self._note_change)

    def _note_change(self) -> None:
        old = None
        with self._changed:
            if self._watch.leader not in (None, self._address):
                old, self._address, self._channel = self._channel, self._watch.leader, None
            self._changed.notify_all()
        if old:
            old.close()

    @contextmanager
    def _leader(self, timeout: float) -> Iterator[tuple[grpc.Channel, float | None]]:
        """The leader's channel, and what is left of ``timeout``."""

        def is_found() -> bool:
            return self._is_closed or (self._address is not None and self._address == self._watch.leader)

        began = time.monotonic()
        with self._changed:
            if not self._changed.wait_for(is_found, min(timeout, self._patience, threading.TIMEOUT_MAX)):
                raise LeaderError(self._watch.why_none_leads(), waited=True)
            if self._is_closed or self._address is None:
                raise LeaderError("the client is closed", waited=True)
            channel = self._channel = self._channel or open_channel(self._address, self._credentials)
        try:
            yield channel, _left(timeout, began)
        except (grpc.RpcError, ValueError) as error:  # The second is what a closed channel raises.
            if _was_cancelled(error) or (isinstance(error, ValueError) and channel is not self._channel):
                raise LeaderError from None
            raise

    def _method(self, kind: str, *details: Any, **named: Any) -> _Method:
        def call(request: object, timeout: float = math.inf, **options: Any) -> Any:
            with self._leader(timeout) as (channel, left):
                return getattr(channel, kind)(*details, **named)(request, timeout=left, **options)

        return call

    unary_unary = partialmethod(_method, "unary_unary")
    stream_unary = partialmethod(_method, "stream_unary")

    def unary_stream(self, *details: Any, **named: Any) -> _Method:
        def call(request: object, timeout: float = math.inf, **options: Any) -> Iterator[Any]:
            with self._leader(timeout) as (channel, left):
                yield from channel.unary_stream(*details, **named)(request, timeout=left, **options)

        return call

    def close(self) -> None:
        self._watch.close()
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        if self._channel:
            self._channel.close()


class _AsyncLeaderChannel:
    """As much of a channel as the query service's stub uses."""

    def __init__(
        self,
        addresses: Sequence[str],
        credentials: Credentials,
        patience: float,
        newest: Term | None,
        is_agent: bool,
    ) -> None:
        self._channels = {address: open_async_channel(address, credentials) for address in addresses}
        self._patience, self._loop, self._changed = patience, asyncio.get_running_loop(), asyncio.Event()
        self._under_way: dict[asyncio.Timeout, str] = {}  # with the address that each calls
        self._watch = LeaderWatch(addresses, credentials, self._note_change_soon, newest, is_agent=is_agent)

    def _note_change_soon(self) -> None:
        with suppress(RuntimeError):  # The loop has ended, and nobody closed the channel.
            self._loop.call_soon_threadsafe(self._note_change)

    def _note_change(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
        for scope, address in self._under_way.items():
            if self._watch.leader not in (None, address) and not scope.expired():
                scope.reschedule(0)

    @asynccontextmanager
    async def leader(self, timeout: float) -> AsyncIterator[tuple[grpc.aio.Channel, float | None]]:
        """The leader's channel, and what is left of ``timeout``."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(min(timeout, self._patience)):
                while (address := self._watch.leader) is None:
                    await self._changed.wait()
        except TimeoutError:
            raise LeaderError(self._watch.why_none_leads(), waited=True) from None
        try:
            async with asyncio.timeout(None) as scope:
                self._under_way[scope] = address
                try:
                    yield self._channels[address], _left(timeout, began)
                finally:
                    del self._under_way[scope]
        except (TimeoutError, grpc.RpcError) as error:
            if isinstance(error, TimeoutError) or _was_cancelled(error):
                raise LeaderError from None
            raise

    def unary_unary(self, *details: Any, **named: Any) -> _Method:
        async def call(request: object, timeout: float = math.inf, **options: Any) -> Any:
            async with self.leader(timeout) as (channel, left):
                return await channel.unary_unary(*details, **named)(request, timeout=left, **options)

        return call

    def unary_stream(self, *details: Any, **named: Any) -> _Method:
        async def call(request: object, timeout: float = math.inf, **options: Any) -> AsyncIterator[Any]:
            async with self.leader(timeout) as (channel, left):
                method = channel.unary_stream(*details, **named)
                responses = [response async for response in method(request, timeout=left, **options)]
            for response in responses:  # Outside the block, since a cancellation must land within it.
                yield response

        return call

    async def close(self) -> None:
        await asyncio.to_thread(self._watch.close)
        for channel in self._channels.values():
            await channel.close()
