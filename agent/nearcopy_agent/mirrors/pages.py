"""Gets a page: from the store while it is fresh, else from the upstream, and stale if that fails."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace

from nearcopy.model import Mirror
from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.decisions.payloads import Digest, Payload, version_of
from nearcopy_agent.fetching.http_answers import body_of
from nearcopy_agent.fetching.peers import Peers
from nearcopy_agent.fetching.sources import FetchError, StalledError
from nearcopy_agent.fetching.upstream import Reply
from nearcopy_agent.http.client import Answer, Url
from nearcopy_agent.mirrors import freshness
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.headers import for_whole_answer, from_upstream, without_credentials
from nearcopy_agent.mirrors.kinds.routes import PageRoute
from nearcopy_agent.mirrors.page_store import PageStore
from nearcopy_agent.mirrors.peer_pages import ask_peers
from nearcopy_agent.mirrors.places import MirrorPlace, RefusedHostError
from nearcopy_agent.mirrors.upstream import MirrorUpstream, read_up_to
from nearcopy_agent.shared_work import SharedWork

PAYLOAD_BYTES = 256 << 10  # A general body over this becomes a payload, if it has a strong validator.
MAX_GENERAL_BYTES, MAX_INDEX_BYTES = 8 << 20, 128 << 20  # of a page that is read into memory
PATIENCE_SECONDS = 5.0  # with an upstream, while there is a stale page to give
_SILENT_SECONDS = 10.0  # after which a silent upstream is waited for again


@dataclass(frozen=True)
class Caller:
    """A client, as a mirror's upstream will see it."""

    upstream: MirrorUpstream
    headers: Mapping[str, str]  # those that may be passed on
    credential: str | None = None  # its own Authorization, if that is not one of the fleet's tokens

    @property
    def mirror(self) -> Mirror:
        return self.upstream.mirror

    @property
    def place(self) -> MirrorPlace:
        return self.upstream.place


@dataclass
class Found:
    """A page, or the start of an answer that is not kept. Close it."""

    page: Page
    source: str  # `local`, `peer` or `origin`: where the body came from
    is_stale: bool = False
    is_private: bool = False
    rest: Answer | None = field(default=None, repr=False)  # what follows ``page.body``, or the payload

    def close(self) -> None:
        if self.rest:
            self.rest.close()


def key_of(upstream: MirrorUpstream, url: Url | str, prefix: str = "GET") -> str:
    return f"{prefix} {upstream.mirror.path} {upstream.mirror.kind} {url}"


def passed_on(upstream: MirrorUpstream, reply: Reply, *, as_mirror: bool) -> dict[str, str]:
    """A cookie that the mirror's credential has earned would be a credential too."""
    headers = from_upstream(reply.answer.headers)
    if as_mirror and (upstream.has_secret or upstream.mirror.kind != "http"):
        headers = {name: value for name, value in headers.items() if not name.startswith("set-cookie")}
    return headers


class MirrorPages:
    def __init__(self, store: PageStore, peers: Peers) -> None:
        self.store, self._peers = store, peers
        # Those that others may wait for, by key and, where no other header counts, by Accept.
        self._fetches = SharedWork[Found]()
        self._asking_peers = SharedWork[list[Page]]()
        self._silent_until: dict[str, float] = {}  # by mirror

    async def close(self) -> None:
        self._fetches.close()
        self._asking_peers.close()
        await self._fetches.wait_closed()
        await self._asking_peers.wait_closed()

    async def forget(self, key: str) -> None:
        await self.store.delete(key)

    async def of_peers(self, key: str) -> list[Page]:
        return await self._asking_peers.result(key, lambda: ask_peers(self._peers, key))

    async def fetch_checked(self, caller: Caller, url: Url, digest: Digest) -> Page:
        """Something that the agent itself reads once, and so does not keep."""
        return (await self._fetch(caller, PageRoute(url, digest=digest), {"accept": "*/*"}, None, None)).page

    async def get(self, caller: Caller, route: PageRoute) -> Found:
        """Raises FetchError if neither the upstream nor a stale page will do."""
        asked, began = _asked(caller, route), time.time()
        key = key_of(caller.upstream, route.url, "HEAD" if route.from_head else "GET")
        is_private = caller.credential is not None or asked != without_credentials(asked)
        variants = [] if is_private and route.is_general else await self.store.variants(key)
        page = _suiting(variants, asked)
        if page and (route.fresh == "always" or not is_private) and _is_fresh(page, route, caller, began):
            return Found(page, "local")
        if "only-if-cached" in freshness.directives(caller.headers):
            raise StalledError("the request allows only a stored answer, and there is none")
        stale = _standing_in(variants, route, asked)
        try:
            if is_private:
                found = await self._fetch(caller, route, asked, None, None)
            else:
                found = await self._fetch_once(caller, route, key, page, began, hurry=stale is not None)
        except FetchError as error:
            if isinstance(error, RefusedHostError) or (is_private and route.is_general):
                raise
            if substitute := await self._substitute(key, route, asked, stale):
                return substitute
            raise
        status = found.page.status
        has_failed = status >= 500 or status == 429 or (status == 404 and route.fresh == "always")
        if has_failed and found.source == "origin" and not (is_private and route.is_general):
            try:
                substitute = await self._substitute(key, route, asked, stale)
            except BaseException:
                found.close()
                raise
            if substitute:
                found.close()
                return substitute
        return found

    async def _substitute(
        self, key: str, route: PageRoute, asked: Mapping[str, str], stale: Page | None
    ) -> Found | None:
        if stale:
            return Found(stale, "local", is_stale=True)
        page = _standing_in(await self.of_peers(key), route, asked)
        if page is None or (route.digest and not route.digest.matches(page.body)):
            return None
        await self.store.put(key, page)
        return Found(page, "peer", is_stale=route.fresh != "always")

    async def _fetch_once(
        self, caller: Caller, route: PageRoute, key: str, page: Page | None, began: float, *, hurry: bool
    ) -> Found:
        """Requests that arrive during a fetch share it, if its answer turns out to be theirs to use."""
        asked, mirror = _asked(caller, route), caller.mirror.path
        request = key, "" if route.is_general else asked["accept"]
        if other := self._fetches.under_way(request):
            await self._wait(other, mirror, hurry)
            if not other.cancelled() and isinstance(error := other.exception(), FetchError):
                raise error
            if not other.cancelled() and not route.is_general:  # The same request would be made again.
                shared = other.result()
                return Found(shared.page, "local" if shared.page.status < 400 else shared.source)
            page = _suiting(await self.store.variants(key), asked)
            if page and page.received >= began and freshness.may_stand_in(page, time.time()):
                return Found(page, "local")

        async def fetch() -> Found:
            found = await self._fetch(caller, route, asked, key, page)
            self._silent_until.pop(mirror, None)
            return found

        task = self._fetches.start(request, fetch)
        try:
            await self._wait(task, mirror, hurry)
        except BaseException:  # It goes on, for the next request's sake.
            task.add_done_callback(_discard)
            raise
        return replace(task.result())  # The caller may change it, while others have yet to read it.

    async def _wait(self, task: asyncio.Task[Found], mirror: str, hurry: bool) -> None:
        is_silent = self._silent_until.get(mirror, 0) > time.monotonic()
        await asyncio.wait([task], timeout=(0 if is_silent else PATIENCE_SECONDS) if hurry else None)
        if not task.done():
            if not is_silent:
                self._silent_until[mirror] = time.monotonic() + _SILENT_SECONDS
            raise StalledError("it stalled, and timed out")

    async def _fetch(
        self, caller: Caller, route: PageRoute, asked: Mapping[str, str], key: str | None, old: Page | None
    ) -> Found:
        """With no ``key`` the answer is the caller's alone."""
        upstream, began = caller.upstream, time.time()
        conditions = (old.url, freshness.validators(old)) if old and not route.from_head else ("", {})
        reply = await upstream.read(
            "HEAD" if route.from_head else "GET",
            route.url,
            {**asked, "accept-encoding": "gzip"} if route.rewrite else asked,
            credential=caller.credential,
            conditions=conditions,
            leave_redirects=upstream.mirror.kind == "http",
        )
        try:
            headers, now = passed_on(upstream, reply, as_mirror=caller.credential is None), time.time()
            if old and reply.answer.status == 304:
                reply.answer.close()
                found = Found(freshness.refreshed(old, headers, began, now), "local")
            else:
                varies = freshness.varies(headers, asked)
                if not route.is_general:  # Whatever else it names, no other header was passed on.
                    varies = freshness.varies({"vary": "accept"}, asked)
                url, status = str(reply.url), reply.answer.status
                page = Page(status=status, headers=headers, url=url, asked=began, received=now, varies=varies)
                page = replace(page, is_moving=reply.is_moving)
                may_keep = key is not None and _may_keep(page, route, caller)
                found = await _with_body(upstream, route, page, reply.answer, may_keep=may_keep)
            found.is_private, page = key is None, found.page
            if key and _may_keep(page, route, caller) and (page.payload or not found.rest):
                if page.status < 500 or not (old and freshness.may_stand_in(old, now)):
                    await self.store.put(key, page)
            elif key and old and page.status < 500 and page.status != 429:
                await self.store.delete(key)
            return found
        except BaseException:
            reply.answer.close()
            raise


def _discard(task: asyncio.Task[Found]) -> None:
    if not task.cancelled() and not task.exception():
        task.result().close()


def _asked(caller: Caller, route: PageRoute) -> dict[str, str]:
    """The headers that the upstream gets."""
    if route.is_general and caller.mirror.kind == "http":
        return for_whole_answer(caller.headers)
    return {"accept": route.accept or caller.headers.get("accept", "*/*")}


def _suiting(variants: list[Page], asked: Mapping[str, str]) -> Page | None:
    return next((page for page in variants if freshness.suits(page, asked)), None)


def _is_fresh(page: Page, route: PageRoute, caller: Caller, now: float) -> bool:
    if route.fresh in ("always", "never"):
        return route.fresh == "always"
    return freshness.is_usable(page, caller.headers, now, guess=route.fresh == "guessed")


def _standing_in(variants: list[Page], route: PageRoute, asked: Mapping[str, str]) -> Page | None:
    """Clients of one protocol word their Accept differently, so any type that this one names will do."""
    allowed = [
        page for page in variants if route.fresh == "always" or freshness.may_stand_in(page, time.time())
    ]
    if (page := _suiting(allowed, asked)) or route.is_general:
        return page
    types = {item.partition(";")[0].strip() for item in asked["accept"].split(",")}
    return next((p for p in allowed if p.headers.get("content-type", "").partition(";")[0] in types), None)


def _may_keep(page: Page, route: PageRoute, caller: Caller) -> bool:
    if page.status == 404 and route.fresh == "never" and caller.mirror.kind in ("apt", "huggingface"):
        return True  # Their clients try optional files, and give up if those fail in any other way.
    if route.fresh == "always" or route.from_head:  # The protocol says more than the headers do.
        return page.status == 200 or (route.from_head is not None and page.status < 400)
    is_http = caller.mirror.kind == "http"
    if not freshness.may_store(page, caller.headers if is_http else {}, as_its_user=not is_http):
        return False
    if "set-cookie" in page.headers and freshness.lifetime(page, guess=False) <= 0:
        return False  # It may begin one caller's session, and the upstream has not said that it is for all.
    has_use = freshness.lifetime(page, guess=route.fresh == "guessed") > 0 or freshness.validators(page)
    is_endless = "text/event-stream" in page.headers.get("content-type", "")
    return bool(has_use or page.status == 200) and not is_endless


async def _with_body(
    upstream: MirrorUpstream, route: PageRoute, page: Page, answer: Answer, *, may_keep: bool
) -> Found:
    if route.from_head:
        answer.close()
        if page.status >= 400:
            return Found(page, "origin")
        try:
            return Found(route.from_head(replace(page, headers=answer.headers)), "origin")
        except ValueError as error:
            raise FetchError(str(error)) from None
    length = answer.length
    if route.is_general and may_keep and page.status == 200 and (length or 0) > PAYLOAD_BYTES:
        # Another agent would fetch it without this request's headers.
        validator = (
            "" if page.varies.keys() - _asked(Caller(upstream, {}), route).keys() else _validator(answer)
        )
        name = Payload(upstream.mirror.path, version_of(validator, length), str(route.url)).name
        if validator and len(name) <= MAX_NAME_LENGTH:
            return Found(replace(page, payload=name, size=length or 0), "origin", rest=answer)
    limit = MAX_INDEX_BYTES if not route.is_general else MAX_GENERAL_BYTES if may_keep else PAYLOAD_BYTES
    if route.is_general and ((length or 0) > limit or (length is None and not may_keep)):
        return Found(page, "origin", rest=answer)
    page = replace(page, body=await read_up_to(answer, limit))
    if route.is_general and len(page.body) > limit:
        return Found(page, "origin", rest=answer)
    with closing(answer):
        if len(page.body) > limit:
            raise FetchError(f"the page has over {limit:,} bytes")
        if route.digest and page.status == 200 and not route.digest.matches(page.body):
            raise FetchError(route.digest.mismatch)
    return Found(page, "origin")


def _validator(answer: Answer) -> str:
    return body_of(answer, None).about.validator
