"""The server reads requests as h11 does, and refuses the faulty ones at once."""

import asyncio
import random

import pytest

from nearcopy_agent.http.messages import Response
from tests.http.wire import errors_in, first_answer, headers_of, in_chunks, requests_in, serving, split, talk

POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
UPGRADE = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


class Echo:
    """Answers at once or later, and records the requests that it got whole."""

    def __init__(self):
        self.seen = []

    def __call__(self, request):
        return self._later(request) if request.body or len(request.target) % 2 else self._answer(request, b"")

    async def _later(self, request):
        return self._answer(request, b"".join([part async for part in request.body]) if request.body else b"")

    def _answer(self, request, body):
        self.seen.append((request, body))
        return Response(200, {"Number": str(len(self.seen))}, body)


def random_request(rng, is_last):
    method = rng.choice([b"GET", b"HEAD", b"POST", b"PUT", b"DELETE"])
    lines = [rng.choice([b"Host: a", b"host:a.example:80", b"HOST: [::1]:8 ", b"Host:"]) + b"\r\n"]
    lines += rng.choices([b"A: b\r\n", b"a:\tc d \r\n", b"B: \xe9\r\n", b"C:\r\n"], k=rng.randint(0, 3))
    lines += [UPGRADE] * (rng.random() < 0.3)
    body = rng.choice([b"x", b"GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n", rng.randbytes(40), b"y" * 40_000])
    framing = rng.choice(["none", "empty", "length", "chunks"] if is_last else ["none", "empty"])
    if framing == "chunks":
        lines.append(rng.choice([b"Transfer-Encoding: chunked\r\n", b"transfer-encoding: Chunked\r\n"]))
        body = in_chunks(rng, body)
    elif framing == "length":
        lines.append(b"Content-Length: %d\r\n" % len(body))
    else:
        lines += [b"Content-Length: 0\r\n"] * (framing == "empty")
        body = b""
    rng.shuffle(lines)
    return b"%s /%d?a=%%20 HTTP/1.1\r\n%s\r\n%s" % (method, 10 ** rng.randrange(4), b"".join(lines), body)


def random_pipeline(rng):
    count = rng.randint(1, 5)
    return b"".join(random_request(rng, index == count - 1) for index in range(count))


def mutated(rng, data):
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(min(len(data), 700) + 1)
        new = rng.choice([b"", b"\r", b"\n", b"\r\n", b" ", b"\0", b":", b"0", b"-", b"f", rng.randbytes(1)])
        data = data[:at] + new + data[at + rng.choice([0, 1, 1, 5, len(data)]) :]
    return data


async def check(port, echo, rng, data):
    """Each request that the handler got is what h11 reads there. Returns the status of a last refusal."""
    echo.seen.clear()
    received, was_reset = await talk(port, *split(rng, data), finish=True)
    assert not was_reset
    expected = requests_in(data)
    for number, (request, body) in enumerate(echo.seen, 1):
        answer, received = first_answer(received, request.method)
        assert answer.is_complete and headers_of(answer.head)["number"] == str(number)
        assert answer.body == (b"" if request.method == "HEAD" else body)
        judged = expected[number - 1]
        if judged.head is None and is_lenient_line(data):
            return None
        assert judged.is_complete and body == judged.body
        assert (request.method, request.target) == (judged.head.method.decode(), judged.head.target.decode())
        assert request.headers.keys() == headers_of(judged.head).keys()
        for name in request.headers.keys() - {"transfer-encoding"}:  # which h11 gives in lower case
            assert request.headers[name] == headers_of(judged.head)[name]
    if not received:
        return None
    refusal, rest = first_answer(received, "HEAD" if received.endswith(b"\r\n\r\n") else "GET")
    assert refusal.is_complete and not rest and headers_of(refusal.head)["connection"] == "close"
    return refusal.head.status_code


def is_lenient_line(data):
    """Unlike h11, the server takes a request line with more spaces (RFC 9112, 3), or without a version."""
    lines = [line for line in data.replace(b"\r", b"\n").split(b"\n") if b" /" in line[:12]]
    return any(b"  " in line or b" HTTP/" not in line for line in lines)


async def test_pipelines_split_anywhere(caplog):
    async with serving(echo := Echo()) as port:
        for seed in range(300):
            print("seed", seed)
            data = random_pipeline(rng := random.Random(seed))
            assert await check(port, echo, rng, data) is None
            assert len(echo.seen) == len(requests_in(data))
    assert not errors_in(caplog)


async def test_mutated_pipelines(caplog):
    statuses = []
    async with serving(echo := Echo()) as port:
        for seed in range(700):
            print("seed", seed)
            rng = random.Random(seed)
            statuses.append(await check(port, echo, rng, mutated(rng, random_pipeline(rng))))
    assert {None, 400} <= set(statuses) <= {None, 400, 501}
    assert not errors_in(caplog)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", 200),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET http://a/ HTTP/1.1\r\n\r\n", 400),
        (b"GET http://a:b/ HTTP/1.1\r\nHost: a\r\n\r\n", 400),
        (POST + b"Host: a\r\n\r\n", 400),
        (b"GET / HTTP/1.0\r\nHost:\r\nHost:\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nHost: user@a\r\n\r\n", 400),
        (POST + UPGRADE + b"Content-Length: 1\r\n\r\nx", 200),
        (POST + b"Content-Length: " + b"0" * 5000 + b"1\r\n\r\nx", 200),
        (POST + b"Content-Length: -1\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nxx", 400),
        (POST + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + UPGRADE + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: gzip\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: chunked, gzip\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n", 501),
        (b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (CHUNKED + b"1\r\nxx\r\n", 400),
        (CHUNKED + b"1;" + b"x" * 100_000, 400),
        (CHUNKED + b"0\r\nA: " + b"x" * 100_000, 400),
    ],
    ids=lambda value: repr(value)[-50:],
)
async def test_heads_and_framings(data, status):
    async with serving(Echo()) as port:
        received, _ = await talk(port, data)
    answer, rest = first_answer(received)
    assert (answer.head.status_code, answer.is_complete, rest) == (status, True, b"")


@pytest.mark.parametrize("rest", [b"no chunk\r\n", b""])
@pytest.mark.parametrize("manner", ["reads", "waits for something else", "blames another"])
async def test_a_fault_in_the_body_overrules_the_handler(manner, rest, caplog):
    async def handler(request):
        if manner == "waits for something else":
            await asyncio.Event().wait()
        try:
            [part async for part in request.body]
        except Exception:
            if manner == "reads":
                raise
        return Response(502, {})

    async with serving(handler) as port:
        received, _ = await talk(port, CHUNKED + b"1\r\nx\r\n", rest, finish=not rest)
    assert first_answer(received)[0].head.status_code == 400
    assert not errors_in(caplog)


async def test_a_client_that_is_invited_and_stalls_gets_408():
    async with serving(Echo(), send_timeout=0.05) as port:
        received, _ = await talk(port, POST + b"Expect: 100-continue\r\nContent-Length: 5\r\n\r\n")
    assert received.startswith(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 408 ")
