"""Requests to the agents' mirrors, as any client makes them."""

import json
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from nearcopy.errors import NearcopyError
from nearcopy.fleet.security.access import Credentials, client_tls, current_token, uses_tls
from nearcopy_agent.fetching.http_answers import as_fetch_errors
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.client import Answer, HttpClient, Url
from nearcopy_agent.mirrors import keeping
from nearcopy_agent.mirrors.upstream import read_up_to

_SILENT_SECONDS = 120.0
_MAX_BYTES = 2 << 30  # A wheel whose index gives no metadata is read whole.


class WarmingError(NearcopyError):
    """Something could not be found, or could not be kept."""


class Document(NamedTuple):
    headers: Mapping[str, str]
    body: bytes


class AgentClient:
    def __init__(self, credentials: Credentials) -> None:
        self._client = HttpClient(partial(client_tls, credentials) if uses_tls(credentials) else None)
        self._credentials = credentials

    @property
    def _headers(self) -> dict[str, str]:
        token = current_token(self._credentials)
        return {keeping.FLEET_TOKEN: "1"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def close(self) -> None:
        self._client.close()

    async def read(self, agent: str, path: str, accept: str = "*/*", method: str = "GET") -> Document:
        try:
            with closing(await self._ask(method, agent, path, {"Accept": accept})) as answer:
                return Document(answer.headers, await read_up_to(answer, _MAX_BYTES))
        except FetchError as error:
            raise WarmingError(f"cannot read {path} from {agent}: {error}") from error

    async def keep(self, agent: str, path: str, on_line: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
        """Have an agent keep a payload. Returns its last line of progress, which has `present` or `error`."""
        line: dict[str, Any] = {}
        try:
            with (
                closing(await self._ask("GET", agent, path, {keeping.HEADER: "1"})) as answer,
                as_fetch_errors(),
            ):
                if answer.headers.get("content-type") != keeping.CONTENT_TYPE:
                    return {"error": "the mirror does not keep this as a payload"}
                rest = b""
                while part := await answer.read(1 << 16):
                    *texts, rest = (rest + part).split(b"\n")
                    for text in texts:
                        on_line(line := json.loads(text))
        except FetchError as error:
            return {"error": str(error)}
        return line

    async def _ask(self, method: str, agent: str, path: str, headers: dict[str, str]) -> Answer:
        with as_fetch_errors():
            answer = await self._client.request(
                method, Url.parse(agent + path), self._headers | headers, _SILENT_SECONDS
            )
        if answer.status == 200:
            return answer
        with closing(answer):
            text = " ".join((await read_up_to(answer, 300))[:300].decode(errors="replace").split())
        reason = answer.headers.get("x-error-message") or ("" if text.startswith("<") else text)
        raise FetchError(f"HTTP {answer.status} {reason}".strip())
