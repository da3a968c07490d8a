"""What a caller wants of an object that it knows nothing about yet."""

from collections.abc import Callable
from typing import NamedTuple

from nearcopy_agent.decisions.pieces import Description

Span = tuple[int, int | None]  # a start and a stop; with no stop, to the object's end

NOTHING: Span = (0, 0)
EVERYTHING: Span = (0, None)


class Ask(NamedTuple):
    first: Span  # what to ask a source for, while the object is not known
    select: Callable[[Description], Span]  # the bytes that are wanted first, once it is
    needs_digest: bool = False  # That choice depends on the object's SHA-256.

    @classmethod
    def of(cls, start: int, stop: int | None) -> "Ask":
        return cls((start, stop), lambda _: (start, stop))

    @property
    def wants_bytes(self) -> bool:
        return self.first != NOTHING


TO_STORE = Ask(EVERYTHING, lambda _: NOTHING)  # Storing it will meet any change at its source.
