"""Finds the digest of something whose path does not give it, on the pages that do."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, suppress
from dataclasses import replace
from functools import partial

from nearcopy_agent.caching.objects import Objects
from nearcopy_agent.decisions.payloads import Payload
from nearcopy_agent.fetching.sources import BrokenError, FetchError
from nearcopy_agent.mirrors.derived import Derived
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds import apt, huggingface, npm, oci
from nearcopy_agent.mirrors.kinds.routes import LookupRoute, PageRoute, PassRoute, PayloadRoute
from nearcopy_agent.mirrors.pages import PAYLOAD_BYTES, Caller, MirrorPages, key_of
from nearcopy_agent.mirrors.upstream import MirrorUpstream

_RELEASE_SECONDS = 10.0  # for which a Release file is trusted to say what a package's digest is
_MAX_LISTS = 256  # Release and Packages files remembered for each mirror

Resolved = PageRoute | PayloadRoute | PassRoute


def _check_not_failing(page: Page) -> None:
    """If the page with the digest cannot be had, the payload must not go through unchecked."""
    if page.status >= 500 or page.status == 429:
        raise BrokenError(f"the page with its digest was refused (HTTP {page.status})")


class Lookups:
    def __init__(self, pages: MirrorPages, derived: Derived, objects: Objects) -> None:
        self._objects = objects
        self._pages, self._store, self._derived = pages, pages.store, derived
        self._noting, self._indexing = asyncio.Lock(), asyncio.Lock()

    async def resolve(self, caller: Caller, route: LookupRoute) -> Resolved:
        """What no page lists is passed through, and never kept."""
        kind = caller.mirror.kind
        if kind == "oci":
            head = await self._pages.get(caller, oci.tag_head(route.url))
            # Only a GET gives the reason for a refusal.
            return oci.manifest_of(route.url, head.page)
        found = await (self._tarball(caller, route) if kind == "npm" else self._package(caller, route))
        return found or PassRoute(route.url, as_mirror=True)

    async def _read(self, caller: Caller, route: PageRoute, **headers: str) -> Page:
        with closing(await self._pages.get(replace(caller, headers=headers), route)) as found:
            return found.page

    # npm

    async def _tarball(self, caller: Caller, route: LookupRoute) -> PayloadRoute | None:
        """A version never changes, so a page of any age will do if it lists it."""
        index = npm.page_of(caller.place, route.subject)

        async def listed(page: Page) -> PayloadRoute | None:
            if page.status != 200:
                return None
            tarballs = await self._derived.of(page, "tarballs", partial(npm.tarballs, route.subject, page))
            return tarballs.get(route.item)

        for page in await self._store.variants(key := key_of(caller.upstream, index.url)):
            if found := await listed(page):
                return found
        page = await self._read(caller, replace(index, fresh="never"), accept=npm.SHORT_PAGE)
        _check_not_failing(page)
        if found := await listed(page):
            return found
        for page in await self._pages.of_peers(
            key
        ):  # It may have been unpublished since a lock file named it.
            if found := await listed(page):
                return found
        return None

    # apt

    async def note_page(self, caller: Caller, route: PageRoute) -> None:
        """Remember where a repository's indexes are. A package's path does not say."""
        path = caller.place.rest(route.url) or ""
        if caller.mirror.kind == "apt" and (apt.RELEASE.fullmatch(path) or apt.PACKAGES.fullmatch(path)):
            await self._note_lists(caller, [path])

    async def _note_lists(self, caller: Caller, more: list[str]) -> list[str]:
        key = key_of(caller.upstream, caller.mirror.url, "LISTS")
        async with self._noting:
            known = _lines(await self._store.variants(key))
            if new := [path for path in dict.fromkeys(more) if path not in known]:
                known = [*new, *known][:_MAX_LISTS]
                await self._store.put(key, _note("\n".join(known).encode()))
        return known

    async def _package(self, caller: Caller, route: LookupRoute) -> PayloadRoute | None:
        known = await self._note_lists(caller, [])
        digest = None
        with suppress(FetchError):  # A newer Release may mend it.
            digest = await self._listed(caller, known, route.item, _RELEASE_SECONDS)
        if digest is None:  # The client may have read its indexes through another node.
            key = key_of(caller.upstream, caller.mirror.url, "LISTS")
            known = await self._note_lists(caller, _lines(await self._pages.of_peers(key)))
            digest = await self._listed(caller, known, route.item, 0)
        return PayloadRoute(route.url, digest) if digest else None

    async def _listed(self, caller: Caller, lists: list[str], package: str, seconds: float) -> str | None:
        failure = None
        for path in lists:
            covering = (m[1] for other in lists if other != path and (m := apt.RELEASE.fullmatch(other)))
            if not apt.RELEASE.fullmatch(path) and any(map(path.startswith, covering)):
                continue
            try:
                async with aclosing(self._listings(caller, path, package, seconds)) as listings:
                    async for listing in listings:
                        if digest := apt.digest_in(listing, package):
                            return digest
            except FetchError as error:
                failure = error
        if failure:
            raise failure
        return None

    async def _listings(
        self, caller: Caller, path: str, package: str, seconds: float
    ) -> AsyncGenerator[bytes, None]:
        url = caller.place.url(path)
        page = next(iter(await self._store.variants(key_of(caller.upstream, url))), None)
        if page is None or page.received < time.time() - seconds:
            _check_not_failing(page := await self._read(caller, PageRoute(url, "never")))
        if page.status != 200:
            return
        if not apt.RELEASE.fullmatch(path):
            yield await self._derived.of(page, "listing", partial(apt.listing, path))
            return
        for forms in apt.indexes(path, page.body, package):
            if listing := await self._listing(caller, forms):
                yield listing

    async def _listing(self, caller: Caller, forms: list[apt.AptIndex]) -> bytes | None:
        """Of the Packages file that has these forms. A Release may name one that the upstream lacks."""
        upstream, failure = caller.upstream, None
        key = key_of(upstream, forms[0].digest.hex, "LISTING")
        for kept in await self._store.variants(key):
            return kept.body
        async with self._indexing:
            for kept in await self._store.variants(key):
                return kept.body
            for index in forms:  # The client has most likely fetched one of them just now.
                for body in await self._held(upstream, index):
                    if index.digest.matches(body):
                        return await self._keep_listing(caller, key, index, _note(body))
            for index, path in [(form, path) for form in forms for path in form.paths]:
                try:
                    page = await self._pages.fetch_checked(caller, upstream.place.url(path), index.digest)
                    _check_not_failing(page)
                    if page.status == 200:
                        return await self._keep_listing(caller, key, index, page)
                except BrokenError as error:
                    failure = error
                    break
        for kept in await self._pages.of_peers(key):
            await self._store.put(key, kept)
            return kept.body
        if failure:
            raise failure
        return None

    async def _held(self, upstream: MirrorUpstream, index: apt.AptIndex) -> list[bytes]:
        """What this node has at an index's paths: as a page, or by its hash as a payload."""
        pages = await self._store.variants(key_of(upstream, upstream.place.url(index.paths[-1])))
        bodies, url = [page.body for page in pages], str(upstream.place.url(index.paths[0]))
        name = Payload(upstream.mirror.path, f"sha256:{index.digest.hex}", url).name
        with suppress(FetchError):
            bodies += await self._objects.read_held(name)
        return bodies

    async def _keep_listing(self, caller: Caller, key: str, index: apt.AptIndex, page: Page) -> bytes:
        listing = await self._derived.of(page, "listing", partial(apt.listing, index.paths[-1]))
        if caller.credential is None:
            await self._store.put(key, _note(listing))
        return listing

    # Hugging Face

    async def earlier_name(self, caller: Caller, page: Page) -> str:
        """A large file keeps the name of the commit in which the fleet first saw it, so it is held once."""
        payload = Payload.parse(page.payload)
        if not (payload and payload.digest) or page.size <= PAYLOAD_BYTES:
            return page.payload
        key = key_of(caller.upstream, huggingface.in_any_commit(page.payload), "NAME")
        for kept in await self._store.variants(key):
            return kept.body.decode()
        name = [page.payload, *_lines(await self._pages.of_peers(key))][-1]
        if caller.credential is None:
            await self._store.put(key, _note(name.encode()))
        return name


def _note(body: bytes) -> Page:
    """What the agent has worked out, in the form in which it is stored and given to peers."""
    return Page(status=200, headers={}, body=body, received=time.time())


def _lines(notes: list[Page]) -> list[str]:
    return [line for note in notes for line in note.body.decode().split()]
