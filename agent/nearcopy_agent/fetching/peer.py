"""Another agent as a source."""

import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from urllib.parse import quote

from nearcopy.fleet.protocol.directory import Holder
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import SHA256, UNKNOWN, ObjectInfo
from nearcopy_agent.decisions.pieces import Description, checksum, piece_start
from nearcopy_agent.decisions.sizes import CHECKSUM_BYTES, PIECE_BYTES
from nearcopy_agent.fetching import peer_protocol as protocol
from nearcopy_agent.fetching.http_answers import as_fetch_errors, body_of, pause_of, range_header, text_of
from nearcopy_agent.fetching.sources import Body, BusyError, FetchError, MissingError, ThrottledError
from nearcopy_agent.http.client import Answer, HttpClient, Url

PROBE_SECONDS = 2.0

_PIECES = re.compile(r"([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})")


class PeerLink:
    """How this node speaks to any peer."""

    def __init__(
        self, node: str, client: HttpClient, fetch_timeout: float, on_herd: Callable[[], None]
    ) -> None:
        self.own_name = quote(node, safe="")
        self.tokens = PeerTokens()
        self.patience = fetch_timeout + 2 * PROBE_SECONDS  # An owner gives up on the origin first.
        self._client = client
        self._on_herd = on_herd

    async def request(self, method: str, url: str, headers: Mapping[str, str], seconds: float) -> Answer:
        """During a rotation a peer may know only the older token, and change at any moment."""
        tokens = self.tokens.presented
        for token in tokens if len(tokens) > 1 else ():
            answer = await self._request(method, url, headers, token, seconds)
            if answer.status != 401:
                return answer
            answer.close()
        return await self._request(method, url, headers, self.tokens.presented[0], seconds)

    async def _request(
        self, method: str, url: str, headers: Mapping[str, str], token: str, seconds: float
    ) -> Answer:
        sent = {**headers, "Authorization": f"Bearer {token}"}
        with as_fetch_errors():
            answer = await self._client.request(method, Url.parse(url), sent, seconds)
        if protocol.HERD in answer.headers:
            self._on_herd()
        return answer


@dataclass(frozen=True, eq=False)
class Peer:
    """Silence is for the caller to notice, which knows whether the peer is itself waiting."""

    link: PeerLink
    holder: Holder
    spelling: str = ""  # by which it holds the object. An agent of release 0.1 knows no other.
    is_owner: bool = False
    saving: float | None = None
    kind = "peer"

    @property
    def node(self) -> str:
        return self.holder.node

    @property
    def url(self) -> str:
        return self.holder.url

    @property
    def latency(self) -> float:
        return self.holder.latency

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        ranged = range_header(start, stop)
        headers = {protocol.PIECES: protocol.ANY_SIZE, **ranged}
        if self.is_owner:
            headers[protocol.RELAY] = self.link.own_name
        if self.saving is not None:
            headers[protocol.SAVING] = repr(self.saving)
        answer = await self._ask("GET", name, info, headers, self.link.patience)
        try:
            return _body(answer, info, start if ranged else None)
        except FetchError:
            answer.close()
            raise

    async def describe(self, name: str, info: ObjectInfo) -> Description:
        """What its copy is. Raises MissingError if it has none."""
        with closing(await self._ask("HEAD", name, info, {protocol.PIECES: "1"}, PROBE_SECONDS)) as answer:
            if answer.status == 200 and "etag" not in answer.headers:
                raise MissingError("it has only pieces")
            return _body(answer, info, None).about

    async def has_piece(self, name: str, info: ObjectInfo, offset: int) -> bool:
        """Whether an owner has what it is being slow to send. Raises FetchError if it does not answer."""
        start = piece_start(offset)
        headers = {protocol.PIECES: "1", **range_header(start, start + PIECE_BYTES)}
        with closing(await self._ask("HEAD", name, info, headers, PROBE_SECONDS)) as answer:
            return answer.status == 200

    async def wait_for_seed(self, name: str, info: ObjectInfo, sequence: int) -> bool:
        """Whether the seeder has the object. Raises BusyError while it is still getting it."""
        seconds = protocol.SEED_WAIT_SECONDS + PROBE_SECONDS
        with closing(await self._ask("HEAD", name, info, {protocol.SEED: str(sequence)}, seconds)) as answer:
            if answer.status == 503:
                raise BusyError("the seeder is still fetching")
            return answer.status == 200

    async def holders_of(self, name: str) -> list[str] | None:
        """What this peer, as the object's home, knows. None if it cannot tell."""
        headers = {protocol.LOCATE: self.link.own_name}
        with closing(await self._ask("HEAD", name, UNKNOWN, headers, PROBE_SECONDS)) as answer:
            text = answer.headers.get(protocol.HOLDERS)
        return None if text is None else protocol.nodes_in(text)

    async def tell_of_miss(self, name: str, info: ObjectInfo) -> None:
        with suppress(FetchError):
            (await self._ask("HEAD", name, info, {protocol.RELAY: self.link.own_name}, PROBE_SECONDS)).close()

    async def is_healthy(self) -> bool:
        with suppress(FetchError), closing(await self.get("/healthz", PROBE_SECONDS)) as answer:
            return answer.status == 200
        return False

    async def get(self, target: str, seconds: float) -> Answer:
        """For what is no object."""
        return await self.link.request("GET", self.url + target, {protocol.PEER: "g"}, seconds)

    async def _ask(
        self, method: str, name: str, info: ObjectInfo, headers: Mapping[str, str], seconds: float
    ) -> Answer:
        url = self.holder.object_url(self.spelling or name)
        return await self.link.request(
            method, url, {protocol.PEER: f"g{info.generation}", **headers}, seconds
        )


class _CheckedPieces:
    """An object of unknown size. Only its end tells where the last checksum is, so pieces are held whole."""

    def __init__(self, read: Callable[[int], Awaitable[bytes]]) -> None:
        self._read = read
        self._checked = memoryview(b"")

    async def read(self, limit: int) -> bytes:
        if not self._checked:
            self._checked = await self._next_piece()
        data = bytes(self._checked[:limit])
        self._checked = self._checked[limit:]
        return data

    async def _next_piece(self) -> memoryview:
        data, length = bytearray(), PIECE_BYTES + CHECKSUM_BYTES
        while len(data) < length and (more := await self._read(length - len(data))):
            data += more
        piece = memoryview(data)[:-CHECKSUM_BYTES]
        if data and checksum(piece) != data[-CHECKSUM_BYTES:]:
            raise FetchError("a piece failed its checksum")
        return piece


def _body(answer: Answer, info: ObjectInfo, start: int | None) -> Body:
    headers, relayed = answer.headers, protocol.RELAYED in answer.headers
    if answer.status == 503:
        raise ThrottledError(pause_of(answer) or 1, relayed=True) if relayed else BusyError("it is busy")
    if answer.status == 416:
        raise MissingError("its copy is shorter")
    try:
        body = body_of(answer, start)
    except FetchError as error:
        error.relayed = relayed
        raise
    sha256 = headers.get("etag", "").strip('"')
    if not (SHA256.fullmatch(sha256) or (not sha256 and protocol.VALIDATOR in headers)):
        raise FetchError("the answer did not come from an agent")
    body.about = body.about._replace(sha256=sha256, validator=text_of(headers, protocol.VALIDATOR)[1:])
    body.came_from = "origin" if headers.get("nearcopy-source") == "origin" else "peer"
    body.doubtful = protocol.DOUBTFUL in headers or bool(info.sha256 and not sha256)
    body.no_store = False  # That header is for caches on the way. What may not be kept, no peer passes on.
    if headers.get(protocol.PIECES) == protocol.ANY_SIZE:
        body.read = _CheckedPieces(body.read).read
    elif match := _PIECES.fullmatch(headers.get(protocol.PIECES, "")):
        first, stop, size = map(int, match.groups())
        if not (first == piece_start(first) <= (start or 0) and first <= stop <= size):
            raise FetchError("it sent other pieces than were asked for")
        body.about = body.about._replace(size=size)
        body.start = first
        body.stop = stop
        body.trailers = True
        body.ranged = True
    return body
