"""The one count of answers that are under way."""

from collections.abc import Awaitable, MutableSequence

from nearcopy_agent.http.messages import Response

ORIGIN_SHARE = 0.75  # of --max-requests, so that a silent origin leaves room for hits and for peers' objects


class Limiter:
    """Processes that share a limit share ``counts``, in which each writes only its ``own``."""

    def __init__(self, most: float, counts: MutableSequence[int] | None = None, own: int = 0) -> None:
        self.most = most
        self._counts = counts or [0]
        self._own = own

    @property
    def under_way(self) -> int:
        return sum(self._counts)

    @property
    def is_full(self) -> bool:
        return self.under_way >= self.most

    @property
    def is_crowded(self) -> bool:
        """Whether one more answer that waits for an origin would be too many."""
        return self.under_way >= max(ORIGIN_SHARE * self.most, 1)

    async def counting(self, answer: Awaitable[Response]) -> Response:
        """It counts from now until its last byte."""
        self._counts[self._own] += 1
        try:
            response = await answer
        except BaseException:
            self.leave()
            raise
        response.at_end(self.leave)
        return response

    def leave(self, _: int = 0) -> None:
        self._counts[self._own] -= 1
