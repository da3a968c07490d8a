"""Whatever a handler gives, h11 sees the right answer or no complete one."""

import asyncio
import os
import random
import socket
from contextlib import closing
from itertools import pairwise

import pytest

from nearcopy_agent.http.messages import CutOffError, FilePart, Response
from nearcopy_agent.http.multipart import byteranges
from nearcopy_agent.http.sending import Sender
from nearcopy_agent.http.sockets import Socket
from tests.http.wire import errors_in, first_answer, headers_of, serving, talk

DATA = random.Random(0).randbytes(1 << 20)
GET = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"


@pytest.fixture
def descriptor(tmp_path):
    (tmp_path / "data").write_bytes(DATA)
    with (tmp_path / "data").open("rb") as file:
        yield file.fileno()


async def random_parts(rng, descriptor, start, stop, *, fails=False, shortened=None):
    """A file's part has a descriptor of its own, which is closed as soon as the generator goes on."""
    cuts = sorted(rng.randint(start, stop) for _ in range(rng.randint(0, 3)))
    for offset, end in pairwise([start, *cuts, stop]):
        if rng.random() < 0.5:
            part = FilePart(os.dup(descriptor), offset, end - offset, lambda *_: rng.random() < 0.5)
            try:
                yield part
            finally:
                os.close(part.descriptor)
            offset += part.length
            if offset == end:
                continue
            if shortened is not None:
                shortened.append(end)
        yield rng.choice([bytes, bytearray, memoryview])(DATA[offset:end])
    await asyncio.sleep(0)
    if fails:
        raise CutOffError


async def later(response):
    return response


async def test_random_responses_right_and_wrong(descriptor, caplog):
    answers = []
    async with serving(lambda _: answers.pop(0)) as port:
        for seed in range(700):
            print("seed", seed)
            rng = random.Random(seed)
            method, version = rng.choice(["GET"] * 5 + ["HEAD"]), rng.choice(["1.1", "1.1", "1.0"])
            status = rng.choice([200, 200, 200, 206, 404, 599, 204, 304])
            size = rng.choice([0, 1, 2, 100, 16_384, 16_385, 200_000])
            stated = rng.choice([None, None, size, size, size, size + 1, max(size - 1, 0), size // 2, 0])
            stated = None if status == 204 else stated
            is_streamed = rng.random() < 0.7
            fails = is_streamed and rng.random() < 0.15
            body = random_parts(rng, descriptor, 0, size, fails=fails) if is_streamed else DATA[:size]
            name = rng.choice(["Content-Length", "content-length"])
            response, endings = Response(status, {} if stated is None else {name: str(stated)}, body), []
            response.at_end(endings.append)
            answers[:] = [
                later(response) if is_streamed or seed % 2 else response,
                Response(200, {}, b"next"),
            ]

            request = f"{method} / HTTP/{version}\r\nHost: a\r\n\r\n".encode()
            received, was_reset = await talk(port, request + GET)
            answer, rest = first_answer(received, method, is_closed=not was_reset)
            has_body = method == "GET" and status not in (204, 304)
            is_wrong = has_body and stated not in (None, size)
            if is_wrong and not is_streamed:
                assert (answer.head.status_code, endings) == (500, [0])
            elif is_wrong or (fails and has_body):
                assert was_reset and not answer.is_complete
                assert DATA.startswith(answer.body) and len(endings) == 1
            else:
                assert answer.is_complete and answer.head.status_code == status
                assert answer.body == DATA[: size * has_body] and endings == [len(answer.body)]
                assert first_answer(rest)[0].body == b"next" if version == "1.1" else not rest
            if not fails:
                assert len(errors_in(caplog)) == is_wrong
            caplog.clear()


@pytest.mark.parametrize("framing", ["length", "chunks", "close", "multipart"])
async def test_a_file_that_leaves_the_cache_is_sent_whole_over_a_unix_socket(descriptor, framing):
    """The socket's buffer is small, so that most parts have to wait for room."""
    loop, shortened = asyncio.get_running_loop(), []

    async def send(sock, rng):
        def parts_of(start, stop):
            return random_parts(rng, descriptor, start, stop, shortened=shortened)

        sender, head = Sender(sock, 60), b"HTTP/1.1 200 OK\r\n%s\r\n"
        with closing(sock):
            if framing == "length":
                await sender.with_length(head % b"Content-Length: 300000\r\n", parts_of(0, 300_000), 300_000)
            elif framing == "multipart":
                headers, parts = byteranges([(0, 300_000), (500_000, 600_000)], len(DATA), "", parts_of)
                length = int(headers["Content-Length"])
                await sender.with_length(head % (b"Content-Length: %d\r\n" % length), parts, length)
            else:
                line = b"Transfer-Encoding: chunked\r\n" if framing == "chunks" else b""
                await sender.without_length(head % line, parts_of(0, 300_000), chunked=bool(line))
        return sender.sent

    for seed in range(20):
        ours, theirs = socket.socketpair()
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
        theirs.setblocking(False)
        sending, received = asyncio.create_task(send(Socket(ours), random.Random(seed))), bytearray()
        with theirs:
            while data := await loop.sock_recv(theirs, 1 << 20):
                received += data
        answer, rest = first_answer(bytes(received))
        assert answer.is_complete and not rest and await sending == len(answer.body)
        if framing == "multipart":
            assert DATA[:300_000] in answer.body and DATA[500_000:600_000] in answer.body
        else:
            assert answer.body == DATA[:300_000]
    assert 300_000 in shortened  # among them a last part


@pytest.mark.parametrize(
    ("status", "headers"),
    [
        *[(200, {"A": f"b{bad}c"}) for bad in ("\r\nB: ", "\n", "\r", "\0", "\x1b", "\x7f", "€")],
        *[(200, {name: "b"}) for name in ("", "A B", "A:", "A\r\nB", "é")],
        *[(200, {"Content-Length": text}) for text in ("", "-0", "+0", "0, 0", " 0", "²", "0" * 20)],
        (200, {"A": 1}),
        (200, {"Set-Cookie": "a=1\r\nB: c"}),
        (200, {"Content-Length": "0", "content-length": "0"}),
        (200, {"Content-Length": "0", "transfer-encoding": "chunked"}),
        (204, {"Content-Length": "0"}),
        (101, {}),
        (1000, {}),
    ],
    ids=ascii,
)
async def test_a_wrong_head_becomes_a_logged_500(status, headers, caplog):
    endings = []

    def handler(request):
        response = Response(status, headers)
        response.at_end(endings.append)
        return response if request.keep_alive else later(response)

    async with serving(handler) as port:
        received, _ = await talk(port, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n" + GET)
    first, rest = first_answer(received)
    assert [first.head.status_code, first_answer(rest)[0].head.status_code] == [500, 500]
    assert len(errors_in(caplog)) == 2 and endings == [0, 0]


@pytest.mark.parametrize("more", [{}, {"Latin": "é\tß"}])
async def test_sound_headers_arrive_as_they_are(more):
    headers = {"100%s": "%s %d", "Empty": "", "date": "then", **more}
    async with serving(lambda _: Response(200, headers)) as port:
        received, _ = await talk(port, GET)
    expected = {name.lower(): value for name, value in headers.items()}
    assert headers_of(first_answer(received)[0].head) == expected | {
        "content-length": "0",
        "connection": "close",
    }


async def test_each_cookie_gets_a_line():
    async with serving(lambda _: Response(200, {"Set-Cookie": "a=1; Expires=Fri, 01 Jan\nb=2"})) as port:
        received, _ = await talk(port, GET)
    cookies = [value for name, value in first_answer(received)[0].head.headers if name == b"set-cookie"]
    assert cookies == [b"a=1; Expires=Fri, 01 Jan", b"b=2"]
