"""Pages from other agents, for when the upstream cannot give them. No directory says who has a page."""

import asyncio
from contextlib import closing, suppress
from urllib.parse import quote

import msgpack

from nearcopy.fleet.protocol.directory import Holder
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.client import Url
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.upstream import read_up_to

ROUTE = "/.pages/1/"  # then the key; the number is the format's version
PEERS_ASKED = 16
_SECONDS, _MAX_BYTES = 3.0, 64 << 20


def encode(pages: list[Page]) -> bytes:
    return bytes(msgpack.packb([vars(page) for page in pages]))


async def ask_peers(peers: Peers, key: str) -> list[Page]:
    """What the nearest live peers have under a key, newest first."""
    topology, own = peers.node.directory.topology, peers.node.name
    if topology is None or not topology.has_node(own):
        return []
    nearest: list[Holder] = []
    for index in topology.latencies(own).argsort(kind="stable"):
        if (node := topology.nodes[index]) != own and (peer := peers.usable(node)):
            nearest.append(peer.holder)
            if len(nearest) == PEERS_ASKED:
                break
    answers = await asyncio.gather(*(_ask(peers, holder, key) for holder in nearest))
    return sorted((page for pages in answers for page in pages), key=lambda page: -page.received)


async def _ask(peers: Peers, holder: Holder, key: str) -> list[Page]:
    url = Url.parse(f"{holder.url}{ROUTE}{quote(key, safe='')}")
    with suppress(OSError, FetchError, ValueError, TypeError):
        async with asyncio.timeout(_SECONDS):
            with closing(await peers.request("GET", url, {protocol.PEER: "g"}, _SECONDS)) as answer:
                body = await read_up_to(answer, _MAX_BYTES)
        if answer.status == 200:
            return [Page(**fields) for fields in msgpack.unpackb(body)]
    return []
