"""Requests to one mirror's upstream: its credential, its token service, its redirects and its pauses."""

import json
import re
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from urllib.parse import urlencode

from nearcopy.fleet.runtime.daemon import warn
from nearcopy.model import Mirror
from nearcopy_agent.fetching.http_answers import as_fetch_errors
from nearcopy_agent.fetching.sources import BrokenError, FetchError, ThrottledError
from nearcopy_agent.fetching.upstream import PausingClient, Reply, asked_pause, follow_redirects
from nearcopy_agent.http.bodies import RequestBody
from nearcopy_agent.http.client import Answer, HttpClient, Url
from nearcopy_agent.mirrors.headers import without_credentials
from nearcopy_agent.mirrors.kinds import oci
from nearcopy_agent.mirrors.places import MirrorPlace, RefusedHostError, joined
from nearcopy_agent.shared_work import SharedWork

_MAX_TOKENS, _MAX_TOKEN_BYTES = 4096, 1 << 20
_TOKEN_SECONDS = 60  # unless the service says otherwise
_READ_BYTES = 256 << 10
_ABOUT_THE_FILE = ("x-repo-commit", "x-linked-etag", "x-linked-size")  # The Hub puts these on its redirects.


async def read_up_to(answer: Answer, limit: int) -> bytes:
    """The whole body, or else more than ``limit`` bytes of it."""
    parts, size = [], 0
    with as_fetch_errors():
        while size <= limit and (part := await answer.read(_READ_BYTES)):
            parts.append(part)
            size += len(part)
    return b"".join(parts)


class MirrorUpstream:
    """A credential goes to the mirror's own host, and to the token service that a registry names."""

    def __init__(self, mirror: Mirror, secret: str, client: HttpClient, timeout: float) -> None:
        self.mirror, self.place, self.has_secret = mirror, MirrorPlace(mirror), bool(secret)
        self._secret, self._client, self._timeout = secret, client, timeout
        self._tokens: dict[tuple[str, str], tuple[str, float]] = {}  # by credential and repository
        # A bare 429 may be about one repository, and so holds up no other.
        self._pausing = PausingClient(client, timeout, unnamed_pause=0)
        self._exchanges = SharedWork[str]()

    def check(self, url: Url, *, told_by_upstream: bool = False) -> None:
        try:
            self.place.check(url, told_by_upstream=told_by_upstream)
        except RefusedHostError as error:  # Some clients show only the status.
            warn("a mirror refused a host", reason=str(error))
            raise

    async def read(
        self,
        method: str,
        url: Url,
        headers: Mapping[str, str],
        *,
        credential: str | None = None,
        conditions: tuple[str, Mapping[str, str]] = ("", {}),
        leave_redirects: bool = False,
    ) -> Reply:
        """GET or HEAD, with ``credential`` in place of the mirror's own if it is given. Raises FetchError.

        ``conditions`` are headers for just one URL of the chain. With ``leave_redirects``, one that the
        client can follow through the mirror is returned.
        """
        self.check(url)
        is_shared = credential is None
        if credential is None:
            credential = self._secret if self.place.rest(url) is not None else ""
        told: dict[str, str] = {}

        async def ask(url: Url) -> Answer:
            is_own = url.endpoint == self.place.endpoint
            sent = dict(headers) if is_own else without_credentials(headers)
            if str(url).partition("?")[0] == conditions[0].partition("?")[0]:
                sent |= conditions[1]
            answer = await self._ask(method, url, sent, credential if is_own else None, is_shared)
            for name in _ABOUT_THE_FILE:
                if name in answer.headers:
                    told.setdefault(name, answer.headers[name])
            answer.headers |= told
            return answer

        def stops_before(following: Url) -> bool:
            is_told_enough = method == "HEAD" and "x-linked-size" in told
            return is_told_enough or (leave_redirects and self.place.rest(following) is not None)

        return await follow_redirects(url, ask, partial(self.check, told_by_upstream=True), stops_before)

    async def write(
        self, method: str, url: Url, headers: Mapping[str, str], credential: str, body: RequestBody | None
    ) -> Reply:
        """Any other method. It is sent once, and with no credential but the caller's."""
        self.check(url)
        sent = {**headers, **({"authorization": credential} if credential else {})}
        with as_fetch_errors():
            answer = await self._client.send_once(method, url, _titled(sent), body, self._timeout)
        return Reply(answer, url, False)

    async def _ask(
        self, method: str, url: Url, headers: Mapping[str, str], credential: str | None, is_shared: bool
    ) -> Answer:
        """``credential`` is None for another host."""
        key = credential or "", oci.repository_of(url)
        token, expiry = self._tokens.get(key, ("", 0))
        is_current = credential is not None and expiry > time.monotonic()
        answer = await self._send(method, url, headers, token if is_current else credential, is_shared)
        if answer.status == 401 and self.mirror.kind == "oci" and credential is not None:
            challenge = oci.challenge(answer.headers.get("www-authenticate", ""))
            if "realm" in challenge:
                try:
                    token = await self._exchanges.result(
                        key, lambda: self._exchange(challenge, key, is_shared)
                    )
                except BaseException:
                    answer.close()
                    raise
                if token:  # Otherwise the refusal is passed on.
                    answer.close()
                    answer = await self._send(method, url, headers, token, is_shared)
        return answer

    async def _send(
        self, method: str, url: Url, headers: Mapping[str, str], credential: str | None, is_shared: bool
    ) -> Answer:
        """A pause binds only the requests that are made for everyone."""
        sent = {**headers, "authorization": credential} if credential else headers
        return await self._pausing.request(method, url, _titled(sent), url.endpoint if is_shared else None)

    async def _exchange(self, challenge: Mapping[str, str], key: tuple[str, str], is_shared: bool) -> str:
        """A token to pull one repository, or nothing if the service refuses."""
        credential, repository = key
        scope = f"repository:{repository}:pull" if repository else "registry:catalog:*"
        if challenge.get("scope", "").endswith(":pull"):  # A registry may name its repositories otherwise.
            scope = challenge["scope"]
        query = urlencode({"service": challenge.get("service", ""), "scope": scope})
        try:
            url = joined(self.mirror.url, challenge["realm"] + "?&"["?" in challenge["realm"]] + query)
        except ValueError:
            raise FetchError("it names a token service that is not an HTTP URL") from None
        self.check(url, told_by_upstream=True)
        with closing(await self._send("GET", url, {}, credential, is_shared)) as answer:
            if pause := asked_pause(answer, unnamed=0):
                raise ThrottledError(pause)
            if answer.status >= 500 or answer.status == 429:
                raise BrokenError(f"its token service failed (HTTP {answer.status})")
            if answer.status >= 400:
                return ""
            body = await read_up_to(answer, _MAX_TOKEN_BYTES)
        with suppress(ValueError, TypeError, AttributeError, RecursionError):
            grant = json.loads(body)
            if answer.status == 200 and re.fullmatch(
                "[!-~]+", text := grant.get("token") or grant.get("access_token")
            ):
                if len(self._tokens) >= _MAX_TOKENS:
                    del self._tokens[next(iter(self._tokens))]
                seconds = 0.9 * float(grant.get("expires_in") or _TOKEN_SECONDS)
                self._tokens[key] = f"Bearer {text}", time.monotonic() + seconds
                return self._tokens[key][0]
        raise BrokenError(f"its token service gave no token (HTTP {answer.status})")


def _titled(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.title(): value for name, value in headers.items()}
