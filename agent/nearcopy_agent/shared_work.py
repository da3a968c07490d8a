"""Work that is done once for all who need it at the same time."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from functools import partial
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")


class SharedWork(Generic[_T]):
    """Work goes on if its callers leave. Nothing is remembered once it has ended."""

    def __init__(self) -> None:
        self._by_key: dict[Hashable, asyncio.Task[_T]] = {}
        self._tasks: set[asyncio.Task[_T]] = set()

    async def result(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
        """Joins the work under way for ``key``, or starts it."""
        task = self.under_way(key) or self.start(key, work)
        return await asyncio.shield(task)

    def under_way(self, key: Hashable) -> asyncio.Task[_T] | None:
        return self._by_key.get(key)

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, _T]]) -> asyncio.Task[_T]:
        """For a caller that cannot use what is under way. Others still join the earlier work."""
        task = asyncio.create_task(work())
        self._tasks.add(task)
        self._by_key.setdefault(key, task)
        task.add_done_callback(partial(self._ended, key))
        return task

    def close(self) -> None:
        """Cancels what is under way. Whoever waits for it gets CancelledError."""
        self._by_key.clear()
        for task in self._tasks:
            task.cancel()

    async def wait_closed(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, key: Hashable, task: asyncio.Task[_T]) -> None:
        self._tasks.discard(task)
        if self._by_key.get(key) is task:
            del self._by_key[key]
        if not task.cancelled():
            task.exception()  # Otherwise it is logged if no caller is left.
