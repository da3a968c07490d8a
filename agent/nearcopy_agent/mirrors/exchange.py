"""One client's request to one mirror, from its path to its answer."""

from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

from nearcopy.model.checks import MAX_NAME_LENGTH
from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.decisions.payloads import Digest, Payload
from nearcopy_agent.fetching.sources import FetchError, MissingError, StalledError, ThrottledError
from nearcopy_agent.fetching.upstream import Reply
from nearcopy_agent.http.client import Url, joined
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
from nearcopy_agent.replies.clients import ClientReplies
from nearcopy_agent.replies.heads import SOURCE, Head
from nearcopy_agent.transfers.asks import Ask

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")


class Workings(NamedTuple):
    """What every exchange is made of."""

    objects: Objects
    replies: ClientReplies
    origins: Origins
    pages: MirrorPages
    derived: Derived
    lookups: Lookups


class Exchange:
    """Its methods raise FetchError."""

    def __init__(self, workings: Workings, request: HttpRequest, caller: Caller) -> None:
        self._objects, self._replies, self._origins, self._pages, self._derived, self._lookups = workings
        self._request = request
        self._caller = caller
        self._upstream = caller.upstream
        self._place = self._upstream.place
        self._mirror = self._upstream.mirror
        self._kind = self._mirror.kind

    async def answer(self, rest: str) -> Response:
        if self._request.method not in ("GET", "HEAD"):
            return await self._write(self._place.url(rest))
        route = ROUTERS[self._kind](self._place, rest)
        if isinstance(route, LookupRoute):
            route = await self._lookups.resolve(self._caller, route)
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
        request = self._request
        found = await self._pages.get(self._caller, route)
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
                await self._lookups.note_page(self._caller, route)
            if route.digest and self._kind == "oci":
                digest = f"{route.digest.algorithm}:{route.digest.hex}"
                found.page = replace(page, headers=page.headers | {"docker-content-digest": digest})
            if route.rewrite:
                base = f"{answers.own_origin(request)}{self._place.prefix}"
                body, etag = await self._derived.rewritten(page, base, route.rewrite)
                found.page = answers.rewritten(page, body, etag)
        return answers.selected(request, self._place, found)[0]

    async def _page_with_payload(self, route: PageRoute, found: Found, *, again: bool) -> Response:
        page = found.page
        try:
            with self._origins.offering(page.payload, found.rest) if found.rest else closing(found):
                return await self._with_payload(found)
        except FetchError as error:
            payload = Payload.parse(page.payload)
            if found.is_private and payload:
                private = await self._pass(Url.parse(payload.url), digest=payload.digest)
                private.headers = spelled(page.headers) | private.headers
                return private
            if not (isinstance(error, MissingError) and route.is_general and not found.is_stale):
                raise
        await self._pages.forget(key_of(self._upstream, route.url))  # It has changed since.
        return await (self._page(route, again=False) if again else self._pass(route.url, as_mirror=True))

    async def _with_payload(self, found: Found) -> Response:
        """The page gives the head, and its payload the bytes."""
        page = found.page
        response, start, stop = answers.selected(self._request, self._place, found)
        if self._request.method == "HEAD" or response.status not in (200, 206):
            return response

        def head(opened: Opened) -> Head:
            if opened.about.size not in (None, page.size):
                raise FetchError(f"it has {opened.about.size:,} bytes, and its page says {page.size:,}")
            return Head(Response(response.status, response.headers | {SOURCE: opened.source}), start, stop)

        async def reply(name: str) -> Response:
            if keeping.HEADER in self._request.headers:
                return keeping.keep(self._objects, name)
            ask = Ask.of(start, None if response.status == 200 else stop)
            return await self._replies.reply_under(head, self._request, name, ask)

        earlier = await self._lookups.earlier_name(self._caller, page)
        if earlier != page.payload:
            with suppress(FetchError):  # The earlier commit may be gone.
                return await reply(earlier)
        return await reply(page.payload)

    # Payloads

    async def _payload(self, route: PayloadRoute) -> Response:
        """Only the mirror's own credential fetches an object, so whoever may use the mirror may have it."""
        self._upstream.check(route.url)
        payload = Payload(self._mirror.path, route.identity, str(route.url))
        if self._caller.credential is not None and "?" in route.url.target:
            # It may be a link signed for this caller, and every reader can see an object's name.
            return await self._pass(route.url, digest=payload.digest)
        if len(payload.name) > MAX_NAME_LENGTH:
            return await self._pass(route.url, as_mirror=True, digest=payload.digest)
        try:
            response = await self._object(payload.name)
        except FetchError as error:
            if self._caller.credential is None or isinstance(error, StalledError | ThrottledError):
                raise
            response = await self._pass(route.url, digest=payload.digest)
        if response.status < 400:
            response.headers |= spelled(route.headers)
        return response

    async def _object(self, name: str) -> Response:
        if keeping.HEADER in self._request.headers:
            return keeping.keep(self._objects, name)
        if response := self._replies.at_once(self._request, name):
            response.headers = dict(response.headers)
            return response
        return await self._replies.reply(self._request, name)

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
                    await self._pages.forget(key_of(self._upstream, changed))
        except BaseException:
            reply.answer.close()
            raise
        return self._relayed(reply, as_mirror=False)

    def _relayed(self, reply: Reply, *, as_mirror: bool, digest: Digest | None = None) -> Response:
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
