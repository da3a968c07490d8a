"""gRPC channels that follow renewed certificates, which gRPC's own cannot.

Each is a real channel for every set of certificates. New calls go to the newest, and an older one is
closed when its last call has ended.
"""

import asyncio
import threading
from collections import Counter
from collections.abc import Callable
from functools import partialmethod
from typing import Any, Generic, Self, TypeVar

import grpc

from nearcopy.fleet.security.access import Credentials, current_tls
from nearcopy.fleet.security.tls import TlsMaterial

_Channel = TypeVar("_Channel")


class _Renewing(Generic[_Channel]):
    """As much of a channel as a generated stub uses."""

    def __init__(self, credentials: Credentials, connect: Callable[[TlsMaterial], _Channel]) -> None:
        self._credentials, self._connect = credentials, connect
        self._tls = current_tls(credentials)
        self._newest = connect(self._tls)
        self._calls = Counter({self._newest: 0})  # under way on each open channel
        self._lock, self._closed = threading.Lock(), False

    def _method(self, kind: str, *details: Any, **named: Any) -> Callable[..., Any]:
        bound: tuple[object, Any] = None, None

        def call(*arguments: Any, **options: Any) -> Any:
            nonlocal bound
            channel, result = self._take(), None
            try:
                if (latest := bound)[0] is not channel:
                    latest = bound = channel, getattr(channel, kind)(*details, **named)
                result = latest[1](*arguments, **options)
                return result
            finally:
                if isinstance(result, grpc.Future | grpc.aio.Call):
                    result.add_done_callback(lambda _: self._release(channel))
                else:
                    self._release(channel)

        return call

    unary_unary = partialmethod(_method, "unary_unary")
    unary_stream = partialmethod(_method, "unary_stream")
    stream_unary = partialmethod(_method, "stream_unary")
    stream_stream = partialmethod(_method, "stream_stream")

    def _take(self) -> _Channel:
        with self._lock:
            if (tls := current_tls(self._credentials)) is not self._tls and not self._closed:
                self._tls, self._newest = tls, self._connect(tls)
            self._calls[channel := self._newest] += 1
            finished = [each for each, calls in self._calls.items() if not calls]
            for each in finished:
                del self._calls[each]
        for each in finished:
            self._retire(each)
        return channel

    def _release(self, channel: _Channel) -> None:
        """The next call closes the channel, since gRPC deadlocks if one of its callbacks does."""
        with self._lock:
            self._calls[channel] -= 1

    def _retire(self, channel: _Channel) -> None:
        raise NotImplementedError

    def _open_channels(self) -> list[_Channel]:
        """No other is opened after this."""
        with self._lock:
            self._closed = True
            return [*self._calls]


class RenewingChannel(_Renewing[grpc.Channel]):
    def _retire(self, channel: grpc.Channel) -> None:
        channel.close()

    def close(self) -> None:
        for channel in self._open_channels():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncRenewingChannel(_Renewing[grpc.aio.Channel]):
    _closing: asyncio.Future[Any] | None = None

    def _retire(self, channel: grpc.aio.Channel) -> None:
        self._closing = asyncio.gather(channel.close(), *filter(None, [self._closing]))

    async def close(self) -> None:
        for channel in self._open_channels():
            await channel.close()
        if self._closing:
            await self._closing

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
