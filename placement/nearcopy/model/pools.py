"""Pools of disks, which are planned apart from the caches."""

from dataclasses import dataclass

from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_TOTAL, check_name, check_number, check_unique


@dataclass(frozen=True, slots=True)
class Disk:
    """A disk holds up to ``storage`` objects and serves up to ``load`` clients at once."""

    name: str
    storage: int
    load: int

    def __post_init__(self) -> None:
        check_name(self.name, "a disk")
        check_number(self.storage, f"the storage of {quoted(self.name)}", MAX_TOTAL, whole=True)
        check_number(self.load, f"the load of {quoted(self.name)}", MAX_TOTAL, whole=True)


@dataclass(frozen=True, slots=True)
class Pool:
    name: str
    disks: tuple[Disk, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "disks", tuple(self.disks))
        check_name(self.name, "a pool")
        check_unique((disk.name for disk in self.disks), "disk")
        if not self.disks:
            raise InputError(f"the pool {quoted(self.name)} has no disks", "add one, or remove the pool")
