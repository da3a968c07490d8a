"""The client reads answers as h11 does, and uses a connection again only if that is safe."""

import asyncio
import random
import socket
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

from nearcopy_agent.http.client import HttpClient, Url
from tests.http.wire import HANG_SECONDS, first_answer, headers_of, in_chunks, requests_in, send_apart, split


class Scripted:
    """Answers each request with ``pieces``, and then closes if it is told to."""

    def __init__(self, pieces=(), closes=False):
        self.pieces, self.closes = pieces, closes
        self.connections, self.asked = 0, []
        self.idle = asyncio.Event()

    @asynccontextmanager
    async def listening(self, host="127.0.0.1", port=0):
        with socket.create_server((host, port)) as listener:
            listener.setblocking(False)
            accepting = asyncio.create_task(self._accept(listener))
            try:
                yield listener.getsockname()[1]
            finally:
                accepting.cancel()
                with suppress(asyncio.CancelledError):
                    await accepting

    async def _accept(self, listener):
        async with asyncio.TaskGroup() as group:
            while True:
                sock, _ = await asyncio.get_running_loop().sock_accept(listener)
                self.connections += 1
                group.create_task(self._serve(sock))

    async def _serve(self, sock):
        with sock, suppress(ConnectionError):
            while data := await asyncio.get_running_loop().sock_recv(sock, 1 << 16):
                self.asked += requests_in(data)
                try:
                    await send_apart(sock, self.pieces)
                finally:
                    self.idle.set()
                if self.closes:
                    break


def random_answer(rng, method):
    """Its bytes, and whether the connection is to close after them."""
    status = rng.choice([200, 200, 200, 206, 404, 503, 204, 304])
    body = rng.choice([b"", b"x", b"HTTP/1.1 200 OK\r\n\r\n", rng.randbytes(300), rng.randbytes(50_000)])
    lines = rng.choices([b"A: b\r\n", b"a:  c \r\n", b"B: \xe9\r\n", b"C:\r\n"], k=rng.randint(0, 3))
    lines += [b"Upgrade: h2\r\nConnection: Upgrade\r\n"] * (rng.random() < 0.1)
    framing = rng.choice(["length", "length", "chunks", "chunks", "close"])
    if framing == "length":
        lines.append(b"Content-Length: %d\r\n" % len(body))
    elif framing == "chunks":
        lines.append(b"Transfer-Encoding: chunked\r\n")
        body = in_chunks(rng, body)
    says_close = rng.random() < 0.1
    lines += [b"Connection: close\r\n"] * says_close
    interim = rng.choice([b"", b"", b"HTTP/1.1 100 Continue\r\n\r\n", b"HTTP/1.1 103 Hints\r\nA: z\r\n\r\n"])
    head = b"%sHTTP/1.1 %d %s\r\n%s\r\n" % (interim, status, rng.choice([b"OK", b""]), b"".join(lines))
    return head + (
        b"" if method == "HEAD" or status in (204, 304) else body
    ), says_close or framing == "close"


async def fetch(client, url, method="GET", limit=1 << 20):
    with closing(await client.request(method, Url.parse(url), {}, HANG_SECONDS)) as answer:
        body = b""
        while part := await answer.read(limit):
            assert len(part) <= limit
            body += part
        return answer.status, answer.headers, body


async def test_random_answers_over_kept_connections():
    server, outcomes, is_kept = Scripted(), set(), False
    async with server.listening() as port:
        with closing(HttpClient()) as client:
            for seed in range(900):
                print("seed", seed)
                rng = random.Random(seed)
                method = rng.choice(["GET", "GET", "GET", "HEAD"])
                data, server.closes = random_answer(rng, method)
                fault = rng.choice(["none"] * 4 + ["cut", "surplus", "left unread"])
                if fault == "cut":
                    data = data[: rng.choice([rng.randrange(len(data)), len(data) - rng.randint(1, 5)])]
                    server.closes = True
                elif fault == "surplus":
                    data += rng.choice(
                        [b"x", b"HTTP/1.1 2", b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nx"]
                    )
                server.pieces = split(rng, data)
                server.idle.clear()
                url, before = f"http://127.0.0.1:{port}/{seed}", server.connections

                expected, _ = first_answer(data, method)
                if fault == "left unread":
                    (await client.request(method, Url.parse(url), {}, HANG_SECONDS)).close()
                else:
                    try:
                        found = await fetch(client, url, method, rng.choice([100, 5000, 1 << 20]))
                    except OSError as error:
                        assert not expected.is_complete and not isinstance(error, TimeoutError)
                    else:
                        assert expected.is_complete
                        assert found == (expected.head.status_code, headers_of(expected.head), expected.body)
                    outcomes.add(expected.is_complete)
                await server.idle.wait()

                assert server.asked[-1].is_complete and server.asked[-1].head.target == b"/%d" % seed
                if is_kept and data:  # Without any answer, the request is sent again.
                    assert server.connections == before
                is_kept = fault == "none" and not server.closes
    assert outcomes == {True, False}


async def test_a_new_address_is_used_while_the_old_one_still_answers(monkeypatch):
    now, address, look_up = 0, "127.0.0.1", socket.getaddrinfo

    def getaddrinfo(host, port, **options):
        is_named = host == "origin.test" and not options.get("flags")
        return look_up(address if is_named else host, port, **options | {"flags": socket.AI_NUMERICHOST})

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    old, new = (
        Scripted([b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n" + name]) for name in (b"old", b"new")
    )
    async with AsyncExitStack() as stack:
        port = await stack.enter_async_context(old.listening())
        await stack.enter_async_context(new.listening("127.0.0.2", port))
        client = stack.enter_context(closing(HttpClient(clock=lambda: now)))
        bodies = []
        for _ in range(5):
            bodies.append((await fetch(client, f"http://origin.test:{port}/"))[2])
            address = "127.0.0.2"
            now += 11
    assert bodies == [b"old"] * 3 + [b"new"] * 2
    assert (old.connections, new.connections) == (1, 1)
