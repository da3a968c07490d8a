"""Answers a client's request for an object, and notes it in the metrics and the access log."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

from nearcopy_agent.caching.opened import Opened
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.fetching.statuses import status_of
from nearcopy_agent.http.conditions import is_plain
from nearcopy_agent.http.heads import FixedHeaders
from nearcopy_agent.http.messages import HttpRequest, Response
from nearcopy_agent.metrics import Counts
from nearcopy_agent.replies.access_log import Access
from nearcopy_agent.replies.bodies import with_body
from nearcopy_agent.replies.heads import Head, ask_of, head_for, outcome_of
from nearcopy_agent.storage.open_copy import OpenCopy
from nearcopy_agent.transfers.asks import Ask


class ClientObjects(Protocol):
    """What clients need of ``Objects``. A worker has its own."""

    def at_hand(self, name: str, /) -> OpenCopy | None: ...
    def count_hit(self, name: str, size: int, read: int, /) -> None: ...
    def spelling(self, name: str) -> str: ...
    async def open(self, name: str, ask: Ask, *, may_use_origin: bool = True) -> Opened: ...


class AccessBook(Protocol):
    def add(self, access: Access, sent: int) -> None: ...


def _remember_headers(request: HttpRequest, copy: OpenCopy) -> FixedHeaders:
    """Those of a plain hit are the same each time."""
    copy.memo = headers = FixedHeaders(head_for(request, copy.about, "local").response.headers)
    return headers


class ClientReplies:
    def __init__(self, objects: ClientObjects, counts: Counts, access_log: AccessBook | None) -> None:
        self._objects = objects
        self._requests = counts.requests
        self._access_log = access_log

    def at_once(self, request: HttpRequest, name: str) -> Response | None:
        """A small hit, if it needs no waiting. Its headers may be shared."""
        copy = self._objects.at_hand(name)
        if copy is None or (data := copy.at_hand()) is None:
            return None
        if is_plain(request.headers):
            response = Response(200, copy.memo or _remember_headers(request, copy), data)
        else:
            response, start, stop, _, _ = head_for(request, copy.about, "local")
            data = data[start:stop]
            response.body = data
        if request.method == "GET":
            self._objects.count_hit(name, copy.size, len(data))
        self._requests["local"] += 1
        if self._access_log:
            self._log(request, name, time.time(), response, copy.size, "local")
        return response

    async def reply(self, request: HttpRequest, name: str, *, may_use_origin: bool = True) -> Response:
        """As the request's own range and conditions ask. Raises FetchError."""

        def head(opened: Opened) -> Head:
            return head_for(request, opened.about, opened.source)

        return await self.reply_under(head, request, name, ask_of(request), may_use_origin=may_use_origin)

    async def reply_under(
        self,
        head: Callable[[Opened], Head],
        request: HttpRequest,
        name: str,
        ask: Ask,
        *,
        may_use_origin: bool = True,
    ) -> Response:
        """With a head of the caller's own making. Raises FetchError, as ``head`` may."""
        began, opened = time.time(), None
        try:
            opened = await self._objects.open(name, ask, may_use_origin=may_use_origin)
            response = with_body(request, name, head(opened), opened)
        except BaseException as error:
            if opened:
                opened.close()
            if isinstance(error, FetchError):
                self.refused(request, name, error, began)
            raise
        self._requests[opened.source] += 1
        if self._access_log:
            self._log(request, name, began, response, opened.about.size, opened.source)
        return response

    def refused(self, request: HttpRequest, name: str, error: FetchError, began: float) -> None:
        self._requests[outcome_of(error)] += 1
        if self._access_log:
            status, _ = status_of(error)
            spelling = self._objects.spelling(name)
            access = Access(began, request.client, request.method, spelling, status, None, outcome_of(error))
            self._access_log.add(access, 0)

    def _log(
        self, request: HttpRequest, name: str, began: float, response: Response, size: int | None, source: str
    ) -> None:
        assert self._access_log
        spelling = self._objects.spelling(name)
        access = Access(began, request.client, request.method, spelling, response.status, size, source)
        response.at_end(partial(self._access_log.add, access))
