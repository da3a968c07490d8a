"""Work that is done once for all who need it at the same time."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")


class SharedWork(Generic[_T]):
    def __init__(self) -> None:
        self._tasks: dict[Hashable, asyncio.Task[_T]] = {}

    async def result(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
        """Joins the work under way for ``key``, or starts it. It goes on if its callers leave."""

        def ended(task: asyncio.Task[_T]) -> None:
            del self._tasks[key]
            if not task.cancelled():
                task.exception()  # Otherwise it is logged if no caller is left.

        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(work())
            self._tasks[key].add_done_callback(ended)
        return await asyncio.shield(self._tasks[key])
