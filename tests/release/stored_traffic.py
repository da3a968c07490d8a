"""Has a release store what only a fleet that follows its traffic does. See stored.py for the rest."""

from nearcopy.client import Admin
from nearcopy.formats import write_topology
from nearcopy.model import Group, Node, Topology
from tests.release.outside import FIXED_COORDINATOR, MIB, content, plain, sha256, wait_for

SIZE = 1000
REQUESTED = [f"clip/{number}" for number in range(12)]
FLAGS = ("--objective", "bytes", "--max-egress", "3", "--interval", "0.3s")
SEEN, SEEN_SIZE = "seen", 5 * MIB


def topology(slots):
    """`nil` keeps nothing, so all that it can have of an object is the digest."""
    return Topology(Group("world", 100, (Node("ams", slots * SIZE, uplink=2), Node("nil", 0))), 200, "bytes")


def write_traffic(fleet, folder):
    """Fill ``folder``, and return what a later release must find there."""
    folder.mkdir()
    write_topology(folder / "topology.yaml", topology(8))
    fleet.origin.objects |= {name: content(name, SIZE) for name in REQUESTED}
    seen = fleet.origin.objects[SEEN] = content(SEEN, SEEN_SIZE)
    flags = ("--topology", folder / "topology.yaml", "--listen", FIXED_COORDINATOR, *FLAGS)
    coordinator = fleet.coordinator(folder / "state", *flags)
    ams, nil = (fleet.agent(node, folder / node, coordinator.address) for node in ("ams", "nil"))
    term = nil.printed("term")["term"]
    assert nil.get(SEEN).body == seen
    with Admin(coordinator.address) as admin:
        # A second favourite makes a version that is stored as a change to the one before.
        for favourite in (REQUESTED[0], REQUESTED[-1]):
            wait_for(lambda name=favourite: _is_planned_after_requests(admin, ams, name), "a plan")
    assert [daemon.stop() for daemon in (ams, nil, coordinator)] == [0] * 3

    at_rest = fleet.coordinator(folder / "state")
    with Admin(at_rest.address) as admin:
        admin.backup(folder / "backup.db")
        expected = {"history": plain(admin.history()), "plan": sorted(plain(list(admin.plan())))}
    assert at_rest.stop() == 0
    return expected | {"term": term, "seen": sha256(seen)}


def _is_planned_after_requests(admin, agent, favourite):
    for name in [*REQUESTED[:-1], *[favourite] * 10]:
        assert agent.get(name).status == 200
    return admin.status().version > 0 and ("ams", favourite) in list(admin.plan())
