"""A mapping that never takes long to grow. A dict of a million names takes 100 ms each time that it does."""

from collections.abc import Iterator, MutableMapping
from itertools import chain
from typing import Any, TypeVar

_V = TypeVar("_V")

_MOST_IN_ONE, _PARTS = 50_000, 61


class SplitDict(MutableMapping[str, _V]):
    """It keeps the order of insertion only until it is large, and is then split by the keys' hashes."""

    def __init__(self, first: dict[str, _V] | None = None) -> None:
        self._parts: list[dict[str, _V]] = [first or {}]
        self._count = 1  # of the parts

    def __contains__(self, key: object) -> bool:
        return key in self._parts[hash(key) % self._count]

    def __getitem__(self, key: str) -> _V:
        return self._parts[hash(key) % self._count][key]

    def get(self, key: str, default: Any = None) -> Any:
        return self._parts[hash(key) % self._count].get(key, default)

    def __setitem__(self, key: str, value: _V) -> None:
        part = self._parts[hash(key) % self._count]
        part[key] = value
        if self._count == 1 and len(part) > _MOST_IN_ONE:
            self._split(part)

    def __delitem__(self, key: str) -> None:
        del self._parts[hash(key) % self._count][key]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self._parts)

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __bool__(self) -> bool:
        return any(self._parts)

    def popitem(self) -> tuple[str, _V]:
        """The last that was inserted or, once it is split, one of the last."""
        return max(self._parts, key=len).popitem()

    def _split(self, whole: dict[str, _V]) -> None:
        self._parts = [{} for _ in range(_PARTS)]
        self._count = _PARTS
        for key, value in whole.items():
            self._parts[hash(key) % _PARTS][key] = value


def split_if_large(table: MutableMapping[str, _V]) -> MutableMapping[str, _V]:
    """For a table that should have a dict's speed while it is small."""
    return SplitDict(table) if isinstance(table, dict) and len(table) > _MOST_IN_ONE else table
