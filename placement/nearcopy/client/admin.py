"""The client that changes a fleet."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from nearcopy.client import answers
from nearcopy.client.query import Client
from nearcopy.errors import InputError
from nearcopy.files import FilePath, replacing
from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.model import Demand, Plan, Topology
from nearcopy.model.pools import PoolDemand
from nearcopy.v1 import admin_pb2 as pb
from nearcopy.v1 import common_pb2
from nearcopy.v1.admin_pb2_grpc import AdminServiceStub

_LONG_SECONDS = 3600.0


class Admin(Client):
    """A ``Client`` that can also change the fleet, given the admin role.

    A change that returns is on the coordinator's disk. Calls that may wait for a plan or carry a
    whole store have a ``timeout`` of their own.
    """

    @cached_property
    def _admin(self) -> AdminServiceStub:
        return AdminServiceStub(self._channel)

    def propose(
        self,
        *,
        topology: Topology | None = None,
        demand: Demand | None = None,
        plan: Plan | None = None,
        pool_demand: Mapping[str, PoolDemand | Mapping[str, int]] | None = None,
        drain: Sequence[str] = (),
        undrain: Sequence[str] = (),
        apply: bool = False,
        timeout: float = _LONG_SECONDS,
    ) -> PlanSummary:
        """Plan for a change. With ``apply`` it takes effect; else it is kept as a proposal.

        A ``plan`` that was made for ``demand`` is checked and used as it is.
        ``pool_demand`` gives, for each pool whose demand is to be replaced, the clients of each object.
        """
        if isinstance(drain, str) or isinstance(undrain, str):
            raise TypeError("drain and undrain take lists of nodes")
        text = "" if topology is None else wire.encode_topology(topology)
        pools = {
            pool: table if isinstance(table, PoolDemand) else PoolDemand.from_rows(table.items())
            for pool, table in (pool_demand or {}).items()
        }
        try:
            pool_rows = [pb.ProposeRequest(pool_demand=rows) for rows in wire.encode_pool_demand(pools)]
            last = pb.ProposeRequest(
                topology_json=text, drain=drain, undrain=undrain, apply=apply, complete=True
            )
        except UnicodeError as error:
            raise InputError("a name is not valid Unicode") from error

        def requests() -> Iterator[pb.ProposeRequest]:
            if demand is not None:
                yield from (pb.ProposeRequest(demand=rows) for rows in wire.encode_demand(demand))
            if plan is not None:
                yield from (pb.ProposeRequest(plan=rows) for rows in wire.encode_plan_rows(plan))
            yield from pool_rows
            yield last

        def send(_: object, **options: Any) -> pb.ProposeResponse:
            return self._admin.Propose(requests(), **options)

        return answers.summary(self._call(send, None, self._attempts(timeout=timeout)).plan)

    def apply(self, proposal: str, *, timeout: float = _LONG_SECONDS) -> PlanSummary:
        """Commit a proposal, exactly as it was previewed. A stale one is refused."""
        request = pb.ApplyRequest(proposal=proposal)
        return answers.summary(self._call(self._admin.Apply, request, self._attempts(timeout=timeout)).plan)

    def rollback(self, version: int | None = None, *, timeout: float = _LONG_SECONDS) -> PlanSummary:
        """Commit ``version`` again, or the one before the current."""
        # Said again after a lost answer, "the one before" would mean another version.
        attempts = self._attempts(timeout=timeout, **({"retries": 0} if version is None else {}))
        return answers.summary(
            self._call(self._admin.Rollback, pb.RollbackRequest(version=version), attempts).plan
        )

    def purge(self, name: str, *, sha256: str = "", size: int | None = None) -> None:
        """Discard every copy of an object. ``sha256`` and ``size`` describe its new content."""
        self._update_catalog({name: ObjectInfo(sha256=sha256.lower(), size=size)}, purge=True)

    def record_digests(self, digests: Mapping[str, str]) -> None:
        """Tell the fleet objects' SHA-256 digests, in hex. Copies that differ are discarded."""
        self._update_catalog(
            {name: ObjectInfo(sha256=text.lower()) for name, text in digests.items()}, purge=False
        )

    def backup(self, path: FilePath, *, timeout: float = _LONG_SECONDS) -> int:
        """Write a consistent copy of the store to ``path``, for its owner alone. Returns its bytes."""

        def save(request: pb.BackupRequest, **options: Any) -> int:
            with replacing(path, private=True) as file:
                return sum(file.write(part.data) for part in self._admin.Backup(request, **options))

        return self._call(save, pb.BackupRequest(), self._attempts(timeout=timeout))

    def rotate_peer_token(self, *, timeout: float = _LONG_SECONDS) -> None:
        """Replace the token with which agents read from each other, and wait until the old is out of use."""
        self._call(self._admin.RotatePeerToken, pb.RotatePeerTokenRequest(), self._attempts(timeout=timeout))

    def _update_catalog(self, entries: Mapping[str, ObjectInfo], *, purge: bool) -> None:
        for name, info in entries.items():
            info.check(name)
        for names in chunking.batches(entries, extra=96, most=wire.MAX_BATCH):
            objects = [common_pb2.ObjectInfo(name=name, **entries[name]._asdict()) for name in names]
            self._call(self._admin.UpdateCatalog, pb.UpdateCatalogRequest(objects=objects, purge=purge))
