"""How pieces get room, and when they go, where neither the plan nor the policy keeps their object."""

from collections.abc import Callable, Container, Sequence
from itertools import takewhile

from nearcopy.model import Exclude
from nearcopy_agent.decisions.instructions import Instruction, Trim
from nearcopy_agent.decisions.pieces import piece_start
from nearcopy_agent.decisions.quota import Quota, Space

_LINGER_SECONDS = 30.0  # on a node that keeps nothing beyond its plan


class LoosePieces:
    def __init__(self, space: Space, instruct: Callable[[Instruction], None]) -> None:
        self.now = 0.0  # as of the node's last step
        self._space, self._instruct = space, instruct
        self._exclusions: Sequence[Exclude] = ()

    def exclude(self, rules: Sequence[Exclude]) -> None:
        self._exclusions = rules
        for name in [*filter(self._is_excluded, self._space.loose)]:
            self.trim(name, 0)

    def reserve(self, name: str, size: int, *, displace: bool, drop: Callable[[str], None] | None) -> bool:
        """Whether an object's pieces may take ``size`` bytes in all. Without ``drop``, no copy makes way."""
        space = self._space
        if name in space.held or space.quota == Quota() or self._is_excluded(name):
            return False
        while not space.fits(new := name not in space.loose, more := size - space.loose_size(name)):
            victim = space.spare_victim(self.now, new, more) if displace else None
            if victim is None or victim == name:
                return False
            if victim not in space.held:
                self.give_way(victim, new, more)
            elif drop:
                drop(victim)
            else:
                return False
        space.set_loose(name, size, self.now)
        return True

    def leave(self, name: str, size: int) -> None:
        """A fetch, a damaged copy or the last run has left pieces of ``size`` bytes."""
        self._space.set_loose(name, size, self.now)
        if size and self._is_excluded(name):
            self.trim(name, 0)

    def shrank(self, name: str, size: int) -> None:
        if size < self._space.loose_size(name):
            self._space.set_loose(name, size)

    def set_in_use(self, name: str, in_use: bool) -> None:
        """Someone has begun to read an object's pieces, or the last reader has left."""
        space = self._space
        (space.in_use.add if in_use else space.in_use.discard)(name)
        if name in space.loose:
            space.set_loose(name, space.loose_size(name), self.now)

    def give_way(self, name: str, objects: int = 0, size: int = 0) -> None:
        """Give up as many pieces as ``objects`` and ``size`` more need."""
        lacking_objects, lacking_bytes = self._space.lacking(objects, size)
        left = 0 if lacking_objects > 0 else max(self._space.loose_size(name) - lacking_bytes, 0)
        self.trim(name, piece_start(int(left)))

    def drop_unused(self) -> None:
        for name in [name for name in self._space.loose if name not in self._space.in_use]:
            self.trim(name, 0)

    def expire(self, but: Container[str]) -> None:
        space, oldest = self._space, self.now - _LINGER_SECONDS
        for name in [*takewhile(lambda name: space.loose[name].last_read < oldest, space.loose)]:
            if name not in space.in_use and name not in but:
                self.trim(name, 0)

    def trim(self, name: str, size: int) -> None:
        self._space.set_loose(name, size)
        self._instruct(Trim(name, size))

    def _is_excluded(self, name: str) -> bool:
        return any(rule.covers(name) for rule in self._exclusions)
