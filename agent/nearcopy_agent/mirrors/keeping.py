"""The agent's side of `nearcopy warm`: it keeps a payload that no client has asked for yet."""

import asyncio
import json

from nearcopy_agent.caching.objects import NotKeptError, Objects
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.messages import Parts, Response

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

_LINE_SECONDS = 0.5


def keep(objects: Objects, name: str) -> Response:
    return Response(200, {"Content-Type": CONTENT_TYPE, "Cache-Control": "no-store"}, _lines(objects, name))


async def _lines(objects: Objects, name: str) -> Parts:
    """Each is JSON. The last has `present` or `error`."""
    line: dict[str, object] = {"object": name}

    async def follow() -> None:
        async for progress in objects.keep(name):
            line.update(size=progress.size, bytes=progress.stored)

    task = asyncio.create_task(follow())
    try:
        while not (await asyncio.wait([task], timeout=_LINE_SECONDS))[0]:
            yield json.dumps(line).encode() + b"\n"
        task.result()
        line["present"] = True
    except FetchError as error:
        line["error"] = f"upstream: {error}"
    except NotKeptError as error:
        line.update(size=error.size, error=NO_PLAN if error.lacks_only_a_plan else NO_ROOM, full=True)
    finally:
        task.cancel()
    yield json.dumps(line).encode() + b"\n"
