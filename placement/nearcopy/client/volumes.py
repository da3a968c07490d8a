"""The client that allocates volumes."""

from functools import cached_property

from nearcopy.client.query import Client
from nearcopy.model.allocation import Allocation, Site
from nearcopy.model.checks import MAX_CAPACITY, check_name, check_number
from nearcopy.v1 import volumes_pb2 as pb
from nearcopy.v1.volumes_pb2_grpc import VolumeServiceStub


class Volumes(Client):
    """A ``Client`` that can also allocate and release volumes, given the admin role.

    A change that returns is on the coordinator's disk. One that failed on the way is safe to repeat.
    """

    @cached_property
    def _volumes(self) -> VolumeServiceStub:
        return VolumeServiceStub(self._channel)

    def allocate(self, request: str, source: str, size: int, *, split: bool = True) -> Allocation:
        """Place a volume whole. If it does not fit, the error's ``code`` is ``RESOURCE_EXHAUSTED``."""
        check_name(request, "a request")
        check_name(source, "a source")
        check_number(size, "the size", MAX_CAPACITY, whole=True)
        message = pb.AllocateRequest(request=request, source=source, size=int(size), forbid_split=not split)
        return _decoded(self._call(self._volumes.Allocate, message).allocation)

    def release(self, request: str) -> Allocation | None:
        """Free a request's room, and return what it held. None if it holds nothing, as on a repeat."""
        check_name(request, "a request")
        response = self._call(self._volumes.Release, pb.ReleaseRequest(request=request))
        return _decoded(response.allocation) if response.HasField("allocation") else None

    def allocation(self, request: str) -> Allocation:
        """Where a volume lies. If the request holds nothing, the error's ``code`` is ``NOT_FOUND``."""
        check_name(request, "a request")
        response = self._call(self._volumes.GetAllocation, pb.GetAllocationRequest(request=request))
        return _decoded(response.allocation)

    def sites(self) -> list[Site]:
        """How full each site is, sorted by name."""
        response = self._call(self._volumes.ListSites, pb.ListSitesRequest())
        return [Site(site.name, site.capacity, site.used) for site in response.sites]


def _decoded(message: pb.Allocation) -> Allocation:
    return Allocation(message.request, message.source, tuple((p.site, p.size) for p in message.parts))
