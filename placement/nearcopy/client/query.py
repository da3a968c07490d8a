"""The clients that ask a coordinator."""

import asyncio
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import Self, TypeVar

import grpc

from nearcopy.client import answers
from nearcopy.client.calls import DEFAULT_RETRIES, DEFAULT_TIMEOUT, Attempts
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR, parse_coordinators
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, DiskShare, Holder
from nearcopy.fleet.protocol.status_messages import PlanSummary, Status
from nearcopy.fleet.protocol.wire import decode_coordinators_topology
from nearcopy.fleet.runtime.leader_channels import open_async_leader_channel, open_leader_channel
from nearcopy.fleet.security.access import Credentials
from nearcopy.model import Plan, Topology
from nearcopy.model.pools import PoolPlan
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import query_pb2 as pb
from nearcopy.v1.query_pb2_grpc import QueryServiceStub

_T = TypeVar("_T")

# A coordinator of release 0.2 goes by `all_keys`.
_TOPOLOGY_REQUEST = pb.GetTopologyRequest(all_keys=True, release=THIS_RELEASE)


class Client:
    """Asks a coordinator. Threads may share one.

    ``address`` may name several, as a list or with commas. Calls then go to the one that leads.

    Each call has ``timeout`` seconds in all, within which it is tried again up to ``retries``
    times while the coordinator is out of reach. A failure raises CoordinatorError.
    """

    def __init__(
        self,
        address: str | Sequence[str] = DEFAULT_COORDINATOR,
        credentials: Credentials | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        retries: int = DEFAULT_RETRIES,
    ) -> None:
        credentials, address = credentials or Credentials(), ",".join(parse_coordinators(address))
        self._attempts = partial(Attempts, address, credentials, timeout=timeout, retries=retries)
        self._channel = open_leader_channel(address, credentials, timeout)
        self._query = QueryServiceStub(self._channel)

    def lookup(self, name: str, *, node: str = "", limit: int = DEFAULT_HOLDERS) -> list[Holder]:
        """The live holders of an object, nearest to ``node`` first. With none, use the origin."""
        return self.lookup_many([name], node=node, limit=limit)[0]

    def lookup_many(
        self, names: Iterable[str], *, node: str = "", limit: int = DEFAULT_HOLDERS
    ) -> list[list[Holder]]:
        """``lookup`` for any number of objects, in as few calls as the limits allow."""
        found: list[list[Holder]] = []
        for request in answers.lookup_requests(names, node, limit):
            found += answers.locations(self._call(self._query.Lookup, request))
        return found

    def lookup_disks(self, name: str, *, pool: str = "", stand_in: bool = False) -> list[DiskShare]:
        """The live disks of ``pool`` that hold an object, each with its share of the reads, largest first.

        The only pool need not be named. If no disk holds the object, ``stand_in`` asks for one to relay it.
        """
        request = answers.disks_request(name, pool, stand_in)
        return answers.shares(self._call(self._query.LookupDisks, request))

    def contents(self, node: str) -> list[str]:
        """The objects present on a node or disk, sorted."""
        return answers.contents(self._stream(self._query.ListContents, pb.ListContentsRequest(node=node)))

    def plan(self) -> Plan:
        """The caches' current plan."""
        return answers.plan(self._stream(self._query.GetPlan, pb.GetPlanRequest()))

    def pool_plan(self, pool: str = "") -> PoolPlan:
        """A pool's current plan. The only pool need not be named."""
        return answers.pool_plan(self._stream(self._query.GetPoolPlan, pb.GetPoolPlanRequest(pool=pool)))

    def status(self) -> Status:
        """How far the fleet is from the current plan."""
        return answers.status(self._call(self._query.GetStatus, pb.GetStatusRequest()))

    def topology(self) -> Topology:
        """The current topology."""
        return decode_coordinators_topology(
            self._call(self._query.GetTopology, _TOPOLOGY_REQUEST).topology_json
        )

    def history(self) -> list[PlanSummary]:
        """The versions that the coordinator retains, newest first."""
        response = self._call(self._query.ListVersions, pb.ListVersionsRequest())
        return [*map(answers.summary, response.versions)]

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: Callable[..., _T], request: object, attempts: Attempts | None = None) -> _T:
        attempts = attempts or self._attempts()
        while True:
            try:
                return method(request, **attempts.options())
            except grpc.RpcError as error:
                time.sleep(attempts.pause_after(error))

    def _stream(self, method: Callable[..., Iterable[_T]], request: object) -> list[_T]:
        return self._call(lambda request, **options: [*method(request, **options)], request)


class AsyncClient:
    """``Client`` for asyncio. Create it inside the event loop that will use it."""

    def __init__(
        self,
        address: str | Sequence[str] = DEFAULT_COORDINATOR,
        credentials: Credentials | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        retries: int = DEFAULT_RETRIES,
    ) -> None:
        credentials, address = credentials or Credentials(), ",".join(parse_coordinators(address))
        self._attempts = partial(Attempts, address, credentials, timeout=timeout, retries=retries)
        self._channel = open_async_leader_channel(address, credentials, timeout)
        self._query = QueryServiceStub(self._channel)

    async def lookup(self, name: str, *, node: str = "", limit: int = DEFAULT_HOLDERS) -> list[Holder]:
        return (await self.lookup_many([name], node=node, limit=limit))[0]

    async def lookup_many(
        self, names: Iterable[str], *, node: str = "", limit: int = DEFAULT_HOLDERS
    ) -> list[list[Holder]]:
        found: list[list[Holder]] = []
        for request in answers.lookup_requests(names, node, limit):
            found += answers.locations(await self._call(self._query.Lookup, request))
        return found

    async def lookup_disks(self, name: str, *, pool: str = "", stand_in: bool = False) -> list[DiskShare]:
        request = answers.disks_request(name, pool, stand_in)
        return answers.shares(await self._call(self._query.LookupDisks, request))

    async def contents(self, node: str) -> list[str]:
        return answers.contents(
            await self._stream(self._query.ListContents, pb.ListContentsRequest(node=node))
        )

    async def plan(self) -> Plan:
        return answers.plan(await self._stream(self._query.GetPlan, pb.GetPlanRequest()))

    async def pool_plan(self, pool: str = "") -> PoolPlan:
        request = pb.GetPoolPlanRequest(pool=pool)
        return answers.pool_plan(await self._stream(self._query.GetPoolPlan, request))

    async def status(self) -> Status:
        return answers.status(await self._call(self._query.GetStatus, pb.GetStatusRequest()))

    async def topology(self) -> Topology:
        response = await self._call(self._query.GetTopology, _TOPOLOGY_REQUEST)
        return decode_coordinators_topology(response.topology_json)

    async def history(self) -> list[PlanSummary]:
        response = await self._call(self._query.ListVersions, pb.ListVersionsRequest())
        return [*map(answers.summary, response.versions)]

    async def close(self) -> None:
        await self._channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _call(self, method: Callable[..., Awaitable[_T]], request: object) -> _T:
        attempts = self._attempts()
        while True:
            try:
                return await method(request, **attempts.options())
            except grpc.RpcError as error:
                await asyncio.sleep(attempts.pause_after(error))

    async def _stream(self, method: Callable[..., AsyncIterable[_T]], request: object) -> list[_T]:
        async def whole(request: object, **options: object) -> list[_T]:
            return [response async for response in method(request, **options)]

        return await self._call(whole, request)
