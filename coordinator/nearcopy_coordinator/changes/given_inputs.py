"""The files that a coordinator is started with. They must not undo what operators have changed since."""

import hashlib
from collections.abc import Mapping

from nearcopy.fleet.protocol import wire
from nearcopy.model import Demand, Topology
from nearcopy.model.pools import PoolDemand
from nearcopy_coordinator.changes.next_revision import Change
from nearcopy_coordinator.storage.database import Store


class GivenInputs:
    """``notes`` are the store's, as of this coordinator's start."""

    def __init__(
        self,
        topology: Topology | None,
        demand: Demand | None,
        pools: Mapping[str, PoolDemand],
        notes: Mapping[str, str],
    ) -> None:
        self.topology = None if topology is None else wire.encode_topology(topology).encode()
        inputs = {"given_topology": [self.topology]} if self.topology else {}
        if demand is not None:
            inputs["given_demand"] = [rows.SerializeToString() for rows in wire.encode_demand(demand)]
        if pools:
            inputs["given_pools"] = [rows.SerializeToString() for rows in wire.encode_pool_demand(pools)]
        self._notes = notes
        self._digests = {key: hashlib.sha256(b"".join(parts)).hexdigest() for key, parts in inputs.items()}
        self._new = {key: parts for key, parts in inputs.items() if self._digests[key] != notes.get(key)}

    def change(self, store: Store) -> Change | None:
        """What is new in the files, unless another coordinator has applied its own since this one started."""
        new = self._new = {k: parts for k, parts in self._new.items() if store.note(k) == self._notes.get(k)}
        if not new:
            return None
        topology = self.topology if "given_topology" in new else None
        return Change(topology, new.get("given_demand"), pool_uploads=new.get("given_pools", ()))

    def note_as_applied(self, store: Store) -> None:
        store.set_notes({key: self._digests[key] for key in self._new})
        self._new = {}
