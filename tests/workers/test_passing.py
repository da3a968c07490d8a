"""The channel and what passes over it, within one process."""

import asyncio
import socket
from contextlib import aclosing, closing

import pytest

from nearcopy.fleet.security.access import Gate
from nearcopy_agent.http.messages import HttpRequest, Response
from nearcopy_agent.http.server import HttpServer
from nearcopy_agent.mirrors.answers import own_origin
from nearcopy_agent.workers.channel import ProcessChannel
from nearcopy_agent.workers.passing import pass_to_owner


@pytest.fixture
async def channels():
    one, other = map(ProcessChannel, socket.socketpair())
    with closing(one), closing(other):
        yield one, other


async def test_each_descriptor_arrives_with_its_own_message_however_long(channels):
    sender, receiver = channels
    sizes = [0, 1 << 20, 5, 300_000, 7] * 10
    for number, size in enumerate(sizes):
        if number % 2:
            with sender.send_with_socket(bytes(size)) as ours:
                ours.send(bytes([number]))
        else:
            sender.send(bytes(size))
    async with aclosing(receiver.messages()) as messages:
        for number, size in enumerate(sizes):
            message, descriptor = await anext(messages)
            assert (message, descriptor is not None) == (bytes(size), bool(number % 2))
            if descriptor is not None:
                with socket.socket(fileno=descriptor) as theirs:
                    assert theirs.recv(1) == bytes([number])
        sender.close()
        assert await anext(messages, None) is None


@pytest.mark.parametrize(("secure", "scheme"), [(False, "http"), (True, "https")])
async def test_the_owner_sees_the_request_as_the_client_made_it(channels, secure, scheme):
    worker, owner = channels
    seen = []

    def handle(request):
        seen.append(request)
        return Response(204, {"Set-Cookie": "a=1\nb=2", "ETag": '"é"'})

    headers = {"host": "cache:1", "x-odd": "é\tx", "set-cookie": "a\nauthorization: b"}
    request = HttpRequest("GET", "/m/%7e?a=b", headers, "192.0.2.7", secure, True, False)
    passing = asyncio.create_task(pass_to_owner(worker, request))
    server = HttpServer(handle, Gate(), max_connections=9, send_timeout=60)
    async with server.serving(0), aclosing(owner.messages()) as messages:
        message, descriptor = await anext(messages)
        server.adopt(socket.socket(fileno=descriptor), message.client)
        response = await passing
        response.end(0)
    (passed,) = seen
    assert (passed.target, passed.client, own_origin(passed)) == (
        request.target,
        "192.0.2.7",
        f"{scheme}://cache:1",
    )
    assert passed.headers.items() >= headers.items() and "authorization" not in passed.headers
    assert response.headers.items() >= {"Set-Cookie": "a=1\nb=2", "ETag": '"é"'}.items()
