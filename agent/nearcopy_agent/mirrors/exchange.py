"""One client's request to one mirror, from its path to its answer."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.caching.cache import Cache
from nearcopy_agent.decisions.payloads import Digest, Payload
from nearcopy_agent.http.client import Url
from nearcopy_agent.http.connection import Pending
from nearcopy_agent.http.messages import HttpRequest, Response
from nearcopy_agent.mirrors import answers, keeping
from nearcopy_agent.mirrors.derived import Derived
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.headers import spelled
from nearcopy_agent.mirrors.kinds import ROUTERS
from nearcopy_agent.mirrors.kinds.routes import LookupRoute, NoRoute, PageRoute, PassRoute, PayloadRoute
from nearcopy_agent.mirrors.lookups import Lookups
from nearcopy_agent.mirrors.origin import Origins
from nearcopy_agent.mirrors.pages import Caller, Found, MirrorPages, key_of, passed_on
from nearcopy_agent.mirrors.places import joined
from nearcopy_agent.mirrors.upstream import Reply

ServeObject = Callable[[HttpRequest, str], Response | Pending]

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")
_FOR_OBJECTS = ("range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since")


@dataclass(frozen=True)
class Workings:
    """What all exchanges share."""

    cache: Cache
    origins: Origins
    pages: MirrorPages
    derived: Derived
    lookups: Lookups


class Exchange:
    """Its methods raise FetchError. ``serve_object`` answers as /objects does."""

    def __init__(
        self, workings: Workings, serve_object: ServeObject, request: HttpRequest, caller: Caller
    ) -> None:
        self._workings, self._serve_object, self._request, self._caller = (
            workings,
            serve_object,
            request,
            caller,
        )
        self._upstream, self._place, self._kind = (
            caller.upstream,
            caller.upstream.place,
            caller.upstream.mirror.kind,
        )
        self.is_of_object = False  # Then the answer already counts towards --max-requests.

    async def answer(self, rest: str) -> Response:
        if self._request.method not in ("GET", "HEAD"):
            return await self._write(self._place.url(rest))
        route = ROUTERS[self._kind](self._place, rest)
        if isinstance(route, LookupRoute):
            route = await self._workings.lookups.resolve(self._caller, route)
        match route:
            case NoRoute(reason):
                return answers.refusal(self._kind, 404, reason)
            case PassRoute(url, as_mirror):
                return await self._pass(url, as_mirror=as_mirror)
            case PayloadRoute():
                return await self._payload(route)
            case PageRoute():
                return await self._page(route)

    # Pages

    async def _page(self, route: PageRoute, *, again: bool = True) -> Response:
        workings, request = self._workings, self._request
        found = await workings.pages.get(self._caller, route)
        page = found.page
        if page.payload:
            return await self._page_with_payload(route, found, again=again)
        if found.rest and page.status == 200 and "range" in request.headers:
            found.close()  # It is too large to keep, so the upstream had better choose the bytes.
            return await self._pass(route.url, as_mirror=True)
        if found.rest:
            return answers.streamed(request, self._place, found)
        if page.status == 200:
            if not found.is_private:
                await workings.lookups.note_page(self._caller, route)
            if route.digest and self._kind == "oci":
                digest = f"{route.digest.algorithm}:{route.digest.hex}"
                found.page = replace(page, headers=page.headers | {"docker-content-digest": digest})
            if route.rewrite:
                base = f"{answers.own_origin(request)}{self._place.prefix}"
                body, etag = await workings.derived.rewritten(page, base, route.rewrite)
                found.page = answers.rewritten(page, body, etag)
        return answers.selected(request, self._place, found)[0]

    async def _page_with_payload(self, route: PageRoute, found: Found, *, again: bool) -> Response:
        page = found.page
        with ExitStack() as stack:
            stack.enter_context(
                self._workings.origins.offering(page.payload, found.rest) if found.rest else closing(found)
            )
            head, start, stop = answers.selected(self._request, self._place, found)
            if self._request.method == "HEAD" or head.status not in (200, 206):
                return head
            wanted = {"range": f"bytes={start}-{stop - 1}"} if head.status == 206 else {}
            name = await self._workings.lookups.earlier_name(self._caller, page)
            response = await self._object(name, wanted)
            if response.status >= 400 and name != page.payload:  # The earlier commit may be gone.
                response.end(0)
                response = await self._object(page.payload, wanted)
        if response.status < 400:
            if response.headers.get("Content-Type") != keeping.CONTENT_TYPE:
                response.headers = head.headers | {answers.SOURCE: response.headers[answers.SOURCE]}
            return response
        payload = Payload.parse(page.payload)
        if found.is_private and payload:
            response.end(0)
            private = await self._pass(Url.parse(payload.url), digest=payload.digest)
            private.headers = spelled(page.headers) | private.headers
            return private
        if response.status == 404 and route.is_general and not found.is_stale:  # It has changed since.
            response.end(0)
            await self._workings.pages.store.delete(key_of(self._upstream, route.url))
            return await (self._page(route, again=False) if again else self._pass(route.url, as_mirror=True))
        return self._in_own_words(response)

    # Payloads

    async def _payload(self, route: PayloadRoute) -> Response:
        """Only the mirror's own credential fetches an object, so whoever may use the mirror may have it."""
        self._upstream.check(route.url)
        payload = Payload(self._upstream.mirror.path, route.identity, str(route.url))
        if self._caller.credential is not None and "?" in route.url.target:
            # It may be a link signed for this caller, and every reader can see an object's name.
            return await self._pass(route.url, digest=payload.digest)
        if len(payload.name) > MAX_NAME_LENGTH:
            return await self._pass(route.url, as_mirror=True, digest=payload.digest)
        asked = self._request.headers
        response = await self._object(
            payload.name, {name: asked[name] for name in _FOR_OBJECTS if name in asked}
        )
        if response.status in (404, 502) and self._caller.credential is not None:
            response.end(0)
            response = await self._pass(route.url, digest=payload.digest)
        elif response.status >= 400:
            return self._in_own_words(response)
        if response.status < 400:
            response.headers |= spelled(route.headers)
        return response

    async def _object(self, name: str, headers: dict[str, str]) -> Response:
        if keeping.HEADER in self._request.headers:
            return keeping.keep(self._workings.cache, name)
        counts = self._workings.cache.counts
        self.is_of_object = True
        counts.under_way -= 1  # The object's answer takes this request's place within --max-requests.
        try:
            answer = self._serve_object(replace(self._request, headers=headers), name)
            return answer if isinstance(answer, Response) else await answer
        finally:
            counts.under_way += 1

    def _in_own_words(self, response: Response) -> Response:
        if not (isinstance(response.body, bytes) and response.body):
            return response
        text = response.body.decode().strip().replace("origin:", "upstream:", 1)
        pause = {name: value for name, value in response.headers.items() if name == "Retry-After"}
        worded = answers.refusal(self._kind, response.status, text, pause)
        worded.at_end(response.end)
        return worded

    # What is never kept

    async def _pass(self, url: Url, *, as_mirror: bool = False, digest: Digest | None = None) -> Response:
        caller = self._caller
        credential = caller.credential if as_mirror else caller.credential or ""
        if url.endpoint != self._place.endpoint:
            credential = None if as_mirror else ""
        headers = {**caller.headers, "accept-encoding": "identity"} if digest else caller.headers
        reply = await self._upstream.read(
            self._request.method, url, headers, credential=credential, leave_redirects=self._kind == "http"
        )
        return self._relayed(reply, as_mirror=credential is None, digest=digest)

    async def _write(self, url: Url) -> Response:
        request, caller = self._request, self._caller
        reply = await self._upstream.write(
            request.method, url, caller.headers, caller.credential or "", request.body
        )
        try:
            if request.method not in _SAFE_METHODS and reply.answer.status < 400:
                for changed in _changed(reply):
                    await self._workings.pages.store.delete(key_of(self._upstream, changed))
        except BaseException:
            reply.answer.close()
            raise
        return self._relayed(reply, as_mirror=False)

    def _relayed(self, reply: Reply, *, as_mirror: bool, digest: Digest | None = None) -> Response:
        self.is_of_object = False
        headers = passed_on(self._upstream, reply, as_mirror=as_mirror)
        page = Page(status=reply.answer.status, headers=headers, url=str(reply.url))
        return answers.streamed(self._request, self._place, Found(page, "origin", rest=reply.answer), digest)


def _changed(reply: Reply) -> list[Url]:
    """What a write may have changed (RFC 9111, 4.4)."""
    urls = [reply.url]
    for link in filter(None, map(reply.answer.headers.get, ("location", "content-location"))):
        try:
            urls.append(joined(str(reply.url), link))
        except ValueError:
            continue
    return urls
