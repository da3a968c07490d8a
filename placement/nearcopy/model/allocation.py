"""Where a volume lies, and how full a site is."""

from typing import NamedTuple


class Allocation(NamedTuple):
    """Where a request lies: (site, size) parts, which add up to its size."""

    request: str
    source: str
    parts: tuple[tuple[str, int], ...]

    @property
    def size(self) -> int:
        return sum(size for _, size in self.parts)


class Site(NamedTuple):
    """``used`` exceeds ``capacity`` only if the capacity was lowered."""

    name: str
    capacity: int
    used: int
