"""An object as ``Objects`` gives it: what it is, where from, and its bytes. Never an HTTP response."""

from collections.abc import Callable
from contextlib import ExitStack

from nearcopy_agent.decisions.pieces import Description
from nearcopy_agent.http.messages import Parts


class Opened:
    """Close it. Without ``read`` it is only a description."""

    def __init__(self, about: Description, source: str, read: Callable[..., Parts] | None = None) -> None:
        self.about = about
        self.source = source  # `local`, `peer` or `origin`
        self.is_no_store = False  # The origin forbids keeping it.
        self.awaits_digest = False  # Its bytes are right only if the whole turns out to be.
        self._read = read
        self._on_close: list[Callable[[int], None]] = []
        self.resources = ExitStack()

    def parts(
        self, start: int, stop: int | None, *, trailers: bool = False, zero_copy: bool = False
    ) -> Parts:
        """Raises FetchError rather than complete wrong bytes. All stretches are of one version.

        ``trailers`` follows each piece with its checksum. ``zero_copy`` allows parts that are files.
        """
        assert self._read
        return self._read(start, stop, trailers=trailers, zero_copy=zero_copy)

    def on_close(self, action: Callable[[int], None]) -> None:
        self._on_close.append(action)

    def close(self, sent: int = 0) -> None:
        """``sent`` is how many of its bytes the caller got."""
        with self.resources:
            while self._on_close:
                self._on_close.pop()(sent)
        self._read = None
