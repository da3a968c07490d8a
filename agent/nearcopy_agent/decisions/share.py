"""The node's share of the plan, by canonical names, with the spellings that the plan gives them."""

from nearcopy.adaptive.split_dict import SplitDict
from nearcopy.fleet.protocol.sync_messages import Version, Wanted


class Share:
    def __init__(self) -> None:
        self.version: Version | None = None
        self.sizes = SplitDict[int]()  # as the plan assumed them
        self.bytes = 0
        self.keep: dict[str, None] = {}  # copies beyond the share that other nodes still need
        self._seeders = SplitDict[str]()
        self._slashed = SplitDict[bool]()  # The value says whether the plan has the plain spelling too.

    def __contains__(self, name: str) -> bool:
        return name in self.sizes

    def wanted(self, name: str) -> Wanted:
        return Wanted(self.sizes[name], self._seeders.get(name, ""))

    def spellings(self, name: str) -> tuple[str, ...]:
        if name not in self._slashed:
            return (name,) if name in self.sizes else ()
        return (name, f"/{name}") if self._slashed[name] else (f"/{name}",)

    def add(self, name: str, spelling: str, wanted: Wanted, *, alone: bool) -> None:
        """``alone`` replaces the spelling that it had. Otherwise the plan has both."""
        if spelling != name or name in self._slashed:
            self._set_spellings(name, {spelling} if alone else {spelling, *self.spellings(name)})
        self.bytes += wanted.size - self.sizes.get(name, 0)
        self.sizes[name] = wanted.size
        if wanted.seeder:
            self._seeders[name] = wanted.seeder
        elif name in self._seeders:
            del self._seeders[name]

    def remove(self, name: str, spelling: str) -> None:
        left = {*self.spellings(name)} - {spelling}
        self._set_spellings(name, left)
        if not left:
            self.bytes -= self.sizes.pop(name, 0)
            self._seeders.pop(name, None)

    def _set_spellings(self, name: str, spellings: set[str]) -> None:
        if spellings - {name}:
            self._slashed[name] = name in spellings
        else:
            self._slashed.pop(name, None)
