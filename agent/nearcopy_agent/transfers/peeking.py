"""Describes an object without fetching it, for a caller that wants none of its bytes."""

from contextlib import closing

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent.decisions.payloads import Hashes, Payload
from nearcopy_agent.decisions.pieces import Description
from nearcopy_agent.decisions.sizes import PIECE_BYTES
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import (
    Body,
    BusyError,
    FetchError,
    MissingError,
    Source,
    check_description,
)

# A GET, since a signed redirect is good for one method. So much costs about what its head does.
PEEK_BYTES = PIECE_BYTES // 64


async def ask_holders(name: str, info: ObjectInfo, peers: Peers) -> Description | None:
    for peer in (await peers.candidates(name)).holders:
        try:
            about = await peer.describe(name, info)
            check_description(about, info)
            return about
        except (MissingError, BusyError):
            continue
        except FetchError as error:
            peers.blame(peer, str(error))
    return None


async def ask_origin(name: str, info: ObjectInfo, origin: Source) -> tuple[Description, bool]:
    """Also returns whether the origin forbids keeping it. A tiny object is read, for its digest."""
    with closing(await origin.open(name, info, 0, PEEK_BYTES)) as body:
        about = body.about
        check_description(about, info)
        if (about.size or 0) <= PEEK_BYTES or body.stop == PEEK_BYTES:  # The connection can then be kept.
            data = await _read_start(body)
            if len(data) == about.size or (about.size is None and body.delimited and len(data) <= PEEK_BYTES):
                about = _checked(name, about, data)
                check_description(about, info)
    size = info.size if about.size is None else about.size
    return about._replace(size=size, sha256=about.sha256 or info.sha256), body.no_store


async def _read_start(body: Body) -> bytes:
    data = b""
    while len(data) <= PEEK_BYTES and (more := await body.read(PEEK_BYTES + 1 - len(data))):
        data += more
    return data


def _checked(name: str, about: Description, data: bytes) -> Description:
    payload = Payload.parse(name)
    hashes = Hashes(payload.digest if payload else None)
    hashes.update(data)
    if mismatch := hashes.mismatch():
        raise FetchError(mismatch)
    return about._replace(size=len(data), sha256=hashes.sha256())
