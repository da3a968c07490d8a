"""Puts the agent's core together from its drives and its sources. The daemon and the simulations share it."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from nearcopy.fleet.runtime.daemon import running
from nearcopy_agent.caching.audit import audit, scrub
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.caching.copies import HeldCopies
from nearcopy_agent.caching.fills import RunningFills
from nearcopy_agent.caching.kept_open import KeptOpen
from nearcopy_agent.caching.notebook import Notebook
from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.caching.request_book import RequestBook
from nearcopy_agent.caching.tending import Tending
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import Source
from nearcopy_agent.fetching.spared_origin import SparedOrigin
from nearcopy_agent.signals import Background
from nearcopy_agent.storage.digests import Digests
from nearcopy_agent.storage.drafts import Drafts
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.transfers.flight import Budgets
from nearcopy_agent.transfers.shelf import Storage
from nearcopy_agent.transfers.table import Transfers
from nearcopy_agent.transfers.transfer import Means

_CLOSE_SECONDS = 10.0  # for a drive to write what waits


class Core(NamedTuple):
    cache: Cache  # for the stream
    objects: Objects  # for all else


@asynccontextmanager
async def running_core(
    node: NodeState,
    drives: Sequence[Drive],
    origin: Source,
    peers: Peers,
    budgets: Budgets,
    kept_open: KeptOpen,
    audit_interval: float,
) -> AsyncIterator[Core]:
    """It opens the drives, and closes them. Raises InputError if they cannot be used."""
    drafts, digests = Drafts(), Digests(drives)
    notebook, requests = Notebook(drives, node.directory), RequestBook(node, peers)
    # The two lambdas are all that the parts below the cache can ask of it. One waits, and one wakes it.
    storage = Storage(node, drives, drafts, lambda drive: cache.make_way(drive))
    means = Means(SparedOrigin(origin), peers, storage, digests, budgets, Background())
    transfers = Transfers(means, node.info)
    fills = RunningFills(node, transfers, storage, peers, budgets.counts, lambda: cache.step_soon())
    cache: Cache = Cache(node, drives, drafts, kept_open, notebook, transfers, fills, requests, peers)
    copies = HeldCopies(cache, node, drives, drafts, kept_open, transfers, budgets.counts)
    objects = Objects(cache, node, copies, kept_open, transfers, requests, peers, budgets.memory)
    tending = Tending(cache, node, drives, drafts, digests, notebook, copies)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(_close, drives)
        await tending.start()
        # It looks at the drives until all else is over.
        await stack.enter_async_context(running(cache.run()))
        stack.push_async_callback(cache.close)
        stack.push_async_callback(tending.stop)
        stack.callback(copies.close)
        checks = (check(drive, copies, audit_interval) for drive in drives for check in (audit, scrub))
        await stack.enter_async_context(running(*checks))
        yield Core(cache, objects)


async def _close(drives: Sequence[Drive]) -> None:
    await asyncio.gather(*(drive.close(_CLOSE_SECONDS) for drive in drives))
