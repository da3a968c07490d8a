"""A topology with every key and kind that some release does not know. test_vocabulary.py checks that."""

from nearcopy.model import Disk, Group, Mirror, Node, Pool, Topology
from nearcopy.model.mirrors import KINDS
from tests.release.releases import recorded_releases

# Each node's agent is of the release that it is named for.
RELEASES = [folder.name for folder in recorded_releases()]
TODAY = "today"
NODES = [*RELEASES, TODAY]


def newest_topology(upstream, uplink=2):
    mirrors = [
        Mirror(path=f"/{kind}", kind=kind, url=upstream, hosts=("127.0.0.1:17622",), anonymous=True)
        for kind in KINDS
    ]
    return Topology(
        Group("eu", 10, tuple(Node(name, 199, uplink=uplink) for name in NODES)),
        200,
        pools=(Pool("vod", (Disk("disk", 2, 10),)),),
        mirrors=tuple(mirrors),
    )
