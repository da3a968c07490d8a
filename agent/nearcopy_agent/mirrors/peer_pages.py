"""Pages from other agents, for when the upstream cannot give them. No directory says who has a page."""

import asyncio
from contextlib import closing, suppress
from itertools import islice
from urllib.parse import quote

import msgpack

from nearcopy_agent.fetching.peer import Peer
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.upstream import read_up_to

ROUTE = "/.pages/1/"  # then the key; the number is the format's version
PEERS_ASKED = 16
_SECONDS, _MAX_BYTES = 3.0, 64 << 20


def encode(pages: list[Page]) -> bytes:
    return bytes(msgpack.packb([vars(page) for page in pages]))


async def ask_peers(peers: Peers, key: str) -> list[Page]:
    """What the nearest live peers have under a key, newest first."""
    answers = await asyncio.gather(*(_ask(peer, key) for peer in islice(peers.by_latency(), PEERS_ASKED)))
    return sorted((page for pages in answers for page in pages), key=lambda page: -page.received)


async def _ask(peer: Peer, key: str) -> list[Page]:
    with suppress(OSError, FetchError, ValueError, TypeError):
        async with asyncio.timeout(_SECONDS):
            with closing(await peer.get(ROUTE + quote(key, safe=""), _SECONDS)) as answer:
                body = await read_up_to(answer, _MAX_BYTES)
        if answer.status == 200:
            return [Page(**fields) for fields in msgpack.unpackb(body)]
    return []
