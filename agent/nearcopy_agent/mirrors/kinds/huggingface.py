"""The Hugging Face Hub.

The head of `/REPO/resolve/REVISION/FILE` gives the commit and the file's digest. Every trace of Xet is
removed, because a client that sees one fetches past the mirror.
"""

import json
import re
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

from nearcopy_agent.decisions.payloads import UNCHECKED, Payload
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds.documents import serialize
from nearcopy_agent.mirrors.kinds.routes import PageRoute, PassRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace

COMMIT = re.compile(r"[0-9a-f]{40}")

_EMPTY_BLOB = "e69de29bb2d1d6434b8b29ae775ad8c2e48c5391"
_FILE = re.compile(r"/(?!api/)((?:[^/?]+/){1,3}?)resolve/([^/?]+)/([^?]+)(\?.*)?")
_REPOSITORY = re.compile(r"/api/(?:models|datasets|spaces|kernels)(?:[/?]|$)")
_AT_COMMIT = re.compile(r"/(?:tree|revision)/[0-9a-f]{40}(?:[/?]|$)")
# These would hand a reader a token of the mirror's account, or what only a repository's owner may see.
_ABOUT_THE_ACCOUNT = re.compile(r"/(xet-\w+-token|jwt|secrets|variables|settings|user-access-request)\b")


def route(place: MirrorPlace, rest: str) -> Route:
    if match := _FILE.fullmatch(rest):
        repository, revision, file, _ = match.groups()
        return PageRoute(
            place.url(f"/{repository}resolve/{revision}/{file}"),
            "always" if COMMIT.fullmatch(revision) else "never",
            accept="*/*",
            from_head=partial(_file_page, place, repository, file),
        )
    if not _REPOSITORY.match(rest) or _ABOUT_THE_ACCOUNT.search(unquote(rest).lower()):
        return PassRoute(place.url(rest))
    return PageRoute(
        place.url(rest), "always" if _AT_COMMIT.search(rest) else "never", accept="*/*", rewrite=_without_xet
    )


def _file_page(place: MirrorPlace, repository: str, file: str, head: Page) -> Page:
    """The client takes the commit, the ETag and the size from this, and so need not wait for the file."""
    headers = head.headers
    etag = headers.get("x-linked-etag", headers.get("etag", "")).removeprefix("W/").strip('"')
    size = headers.get("x-linked-size", headers.get("content-length", "") if head.status == 200 else "")
    size = "0" if etag == _EMPTY_BLOB else size  # Some servers leave out a length of 0.
    commit = headers.get("x-repo-commit", "")
    if not (COMMIT.fullmatch(commit) and etag and re.fullmatch("[0-9]{1,15}", size)):
        raise ValueError("its head lacks X-Repo-Commit, an ETag or a size")
    identity = f"git{size}:{etag}" if COMMIT.fullmatch(etag) else f"sha256:{etag}"
    payload = Payload(place.mirror.path, identity, str(place.url(f"/{repository}resolve/{commit}/{file}")))
    return replace(
        head,
        status=200,
        headers={"content-type": "application/octet-stream", "etag": f'"{etag}"', "x-repo-commit": commit},
        payload=(payload if payload.digest else payload._replace(identity=UNCHECKED)).name,
        size=int(size),
    )


def in_any_commit(payload: str) -> str:
    """What the names of a file have in common through all the commits that leave it alone."""
    return re.sub(r"/resolve/[0-9a-f]{40}/", "/resolve/", payload, count=1)


def _without_xet(page: Page, body: bytes, _: str) -> bytes:
    def cleaned(entry: dict[str, Any]) -> dict[str, Any]:
        entry.pop("xetHash", None)
        return entry

    if "json" not in page.headers.get("content-type", ""):
        return body
    return serialize(json.loads(body, object_hook=cleaned))
