import email
import random

import pytest

from nearcopy_agent.http.messages import WrongResponseError
from nearcopy_agent.http.multipart import byteranges

DATA = random.Random(0).randbytes(1000)


async def test_an_independent_parser_finds_each_span():
    async def parts_of(start, stop):
        yield DATA[start : start + 1]
        yield DATA[start + 1 : stop]

    spans = [(900, 1000), (0, 1), (300, 420)]
    headers, parts = byteranges(spans, len(DATA), "video/mp4", parts_of)
    body = b"".join([part async for part in parts])
    assert headers["Content-Length"] == str(len(body))
    message = email.message_from_bytes(f"Content-Type: {headers['Content-Type']}\r\n\r\n".encode() + body)
    assert message.get_content_type() == "multipart/byteranges" and not message.defects
    assert [
        (part["Content-Type"], part["Content-Range"], part.get_payload(decode=True))
        for part in message.get_payload()
    ] == [("video/mp4", f"bytes {start}-{stop - 1}/1000", DATA[start:stop]) for start, stop in spans]


async def test_wrong_lengths_that_cancel_out_are_noticed():
    async def parts_of(start, stop):
        yield DATA[start : start + 10]

    _, parts = byteranges([(0, 9), (200, 211)], len(DATA), "", parts_of)
    with pytest.raises(WrongResponseError):
        [part async for part in parts]
