"""A mirror's download is resumed, though its upstream can only start over."""

import pytest
from aiohttp import web

from tests.faults.parties import MIB, noise
from tests.mirrors.upstreams import Hub, Server
from tests.system.harness import sha256

WEIGHTS = noise("weights", 6 * MIB)


async def whole_in_chunks(request):
    response = web.StreamResponse()
    response.enable_chunked_encoding()
    await response.prepare(request)
    await response.write(WEIGHTS)
    return response


@pytest.mark.parametrize("capacity", [0, 64 * MIB])
async def test_a_resumed_hub_download_gets_just_the_rest(fleet, capacity):
    store = await fleet.upstream(Server())
    hub = await fleet.upstream(Hub(store))
    commit = hub.publish({"weights": WEIGHTS})
    store.files[f"/{sha256(WEIGHTS)}"] = whole_in_chunks
    await fleet.start(hub.mirror(), nodes="a", capacity=capacity)
    path = f"/hub/{Hub.REPOSITORY}/resolve/{commit}/weights"
    for start, last in ((5 * MIB + 7, ""), (1000, ""), (10, 19)):
        answer = await fleet.request("a", path, headers={"Range": f"bytes={start}-{last}"})
        assert (answer.status, answer.body == WEIGHTS[start : last + 1 if last else None]) == (206, True)
