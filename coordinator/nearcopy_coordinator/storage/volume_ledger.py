"""The volumes that are held: the allocator decides, and the store remembers."""

from collections.abc import Mapping
from dataclasses import dataclass

from nearcopy.errors import InputError, quoted
from nearcopy.model import LatencyMatrix
from nearcopy.model.allocation import Allocation, Site
from nearcopy.model.checks import check_name
from nearcopy_coordinator.errors import ConflictError, ExhaustedError, NotFoundError
from nearcopy_coordinator.storage.database import Store


@dataclass(frozen=True)
class Allocating:
    """Where volumes may lie, and how a site is chosen."""

    sites: Mapping[str, int]
    latency: LatencyMatrix
    policy: str = "priced"
    expected_fill: float | None = None


def load_allocator(settings: Allocating) -> None:
    """Only a coordinator that has sites pays for loading Numba."""
    from nearcopy.volumes.pricing import load_kernels

    if settings.policy == "priced":
        load_kernels()


class Ledger:
    """Call it on the store's thread alone. That puts calls in one order, so no room is given out twice.

    Between calls, the allocator holds exactly what the store does.
    """

    def __init__(self, store: Store, settings: Allocating) -> None:
        from nearcopy.volumes import Allocator

        load_allocator(settings)
        self._store, self._capacities = store, settings.sites
        try:
            self._allocator = Allocator(
                settings.sites,
                settings.latency,
                policy=settings.policy,
                expected_fill=settings.expected_fill,
                allocations=store.volumes(),
            )
        except InputError as error:
            raise InputError(f"cannot hold the volumes in the store: {error.cause}", error.remedy) from error

    def allocate(self, request: str, source: str, size: int, *, split: bool) -> Allocation:
        from nearcopy.volumes import NoRoomError

        self._store.backend.check_writable()
        repeated = request in self._allocator.allocations
        try:
            allocation = self._allocator.allocate(request, source, size, split=split)
        except NoRoomError as error:
            raise ExhaustedError(str(error)) from error
        except InputError as error:
            if repeated:
                raise ConflictError(str(error)) from error
            raise
        if repeated:
            self._store.confirm()
        else:
            try:
                self._store.add_volume(allocation)
            except BaseException:
                self._allocator.release(request)
                raise
        return allocation

    def release(self, request: str) -> Allocation | None:
        check_name(request, "a request")
        self._store.remove_volume(request)
        return self._allocator.release(request)

    def allocation(self, request: str) -> Allocation:
        if (held := self._allocator.allocations.get(request)) is None:
            raise NotFoundError(f"the request {quoted(request)} holds nothing")
        return held

    def sites(self) -> list[Site]:
        return [Site(name, self._capacities[name], used) for name, used in self._allocator.used.items()]
