"""The agent's side of `nearcopy warm`: it keeps a payload that no client has asked for yet."""

import asyncio
import json
from contextlib import closing

from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.messages import Parts, Response
from nearcopy_agent.transfers.progress import QuotaError, Role

HEADER = "nearcopy-warm"  # on a GET, asks for lines of progress in place of the payload
FLEET_TOKEN = "nearcopy-fleet-token"  # says that Authorization is not for the upstream, even on an open agent
CONTENT_TYPE = "application/x-nearcopy-progress"
NO_ROOM = (
    "the node has no room for it beside its plan, a rule excludes it, or the fleet runs with --replan off"
)
NO_PLAN = (
    "the node is full, and drops nothing until it has its first plan; "
    "wait for one, or give the fleet a demand with `nearcopy upload`"
)

# The policy scores it as if each unit of its room had been missed so often. That fades like any score.
_MISSES = 1 << 16
_LINE_SECONDS = 0.5


def keep(cache: Cache, name: str) -> Response:
    return Response(200, {"Content-Type": CONTENT_TYPE, "Cache-Control": "no-store"}, _lines(cache, name))


async def _lines(cache: Cache, name: str) -> Parts:
    """Each is JSON. The last has `present` or `error`."""
    line: dict[str, object] = {"object": name}
    task = asyncio.create_task(_keep(cache, name, line))
    try:
        while not (await asyncio.wait([task], timeout=_LINE_SECONDS))[0]:
            yield json.dumps(line).encode() + b"\n"
        task.result()
        size = cache.node.space.held[name].size
        line |= {"present": True, "size": size, "bytes": size}
    except FetchError as error:
        line["error"] = f"upstream: {error}"
    except (QuotaError, KeyError):
        line |= {"error": _why_no_room(cache, line.get("size")), "full": True}
    finally:
        task.cancel()
    yield json.dumps(line).encode() + b"\n"


def _why_no_room(cache: Cache, size: object) -> str:
    space = cache.node.space
    needs_a_drop = isinstance(size, int) and space.could_fit(1, size) and not space.fits(1, size)
    return NO_PLAN if needs_a_drop and cache.node.version is None else NO_ROOM


async def _keep(cache: Cache, name: str, line: dict[str, object]) -> None:
    space = cache.node.space
    if name in space.held:
        return
    cache.fill_now(name)
    with closing(cache.transfers.reader(name, Role.CLIENT)) as reader:
        await reader.describe()
        await reader.check_if_small()
        if reader.about.size is None:
            await reader.digest()
        pieces = reader.progress.pieces
        line["size"] = pieces.end
        if name not in space.held and name not in space.drafts:
            room = max(pieces.end, 1) if space.quota.counts_bytes else 1
            cache.missed(name, pieces.end, _MISSES * room * max(cache.peers.origin_latency, 1))
        if name not in space.held and name not in space.drafts:
            raise QuotaError
        while name in space.drafts:
            line["bytes"] = pieces.stored_bytes
            await cache.wait_while(lambda: name in space.drafts, _LINE_SECONDS / 2)
        if name not in space.held:
            raise reader.progress.error or FetchError("the fetch failed; the agent's log says how")
