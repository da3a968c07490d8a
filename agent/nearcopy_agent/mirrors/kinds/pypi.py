"""Python's simple repository API, in HTML and in JSON.

A link is rewritten to `/-/files/DIGEST/DIGEST-OF-METADATA/SCHEME/HOST/PATH`, so that any agent can fetch
and check the file, and its `.metadata`, without having seen the page.
"""

import html
import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from nearcopy_agent.decisions.payloads import HEX_DIGITS, UNCHECKED, Digest
from nearcopy_agent.http.client import Url
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds.documents import parse, serialize
from nearcopy_agent.mirrors.kinds.routes import NoRoute, PageRoute, PayloadRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace, joined

_FILE = re.compile(r"/-/files/([a-z0-9-]+)/([a-z0-9-]+)/(https?)/([^/?@]+)(/[^?]*)(\?.*)?")
_DISTRIBUTION = re.compile(r"\.(whl|zip|egg|tgz|tar|tar\.\w+|exe|msi|rpm|metadata)$", re.IGNORECASE)
_TAG = re.compile(r"""<(a|base)\s((?:[^<>"']|"[^"]*"|'[^']*')*+)>""", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""([^\s=/]+)(?:\s*=\s*("[^"]*"|'[^']*'|[^\s>]*))?""")
_METADATA_KEYS = ("core-metadata", "dist-info-metadata", "data-dist-info-metadata")


class Link(NamedTuple):
    url: str
    hashes: Mapping[str, Any]
    metadata: Mapping[str, Any] | None  # the hashes of FILE.metadata, if there is one
    yanked: bool
    requires_python: str


def route(place: MirrorPlace, rest: str) -> Route:
    if not (match := _FILE.fullmatch(rest)):
        if _DISTRIBUTION.search(rest.partition("?")[0]):
            return PageRoute(place.url(rest), "guessed", is_general=True)
        return PageRoute(place.url(rest), rewrite=partial(_rewrite, place))
    identity = (match[2] if match[5].endswith(".metadata") else match[1]).replace("-", ":")
    try:
        if identity == UNCHECKED or Digest.parse(identity):
            return PayloadRoute(
                Url.parse(f"{match[3]}://{unquote(match[4])}{match[5]}{match[6] or ''}"), identity
            )
    except ValueError:
        pass
    return NoRoute("this is not a link that the mirror gave")


def links(content_type: str, body: bytes) -> list[Link]:
    """The files of a project's page. Raises ValueError."""
    if "json" in content_type:
        return [*map(_json_link, _json_files(parse(body)))]
    tags = _TAG.findall(body.decode(errors="replace"))
    return [link for tag, text in tags if tag.lower() == "a" and (link := _html_link(_attributes(text))).url]


def _rewrite(place: MirrorPlace, page: Page, body: bytes, _: str) -> bytes:
    content_type = page.headers.get("content-type", "")
    if "json" in content_type:
        for file in _json_files(document := parse(body)):
            file["url"] = _mirrored(place, page.url, _json_link(file))
        return serialize(document)
    if "html" not in content_type:
        return body
    base = page.url

    def rewritten(tag: re.Match[str]) -> str:
        nonlocal base
        link = _html_link(_attributes(tag[2]))
        if tag[1].lower() == "base":
            base = str(joined(base, link.url))
            return ""
        href = f'href="{html.escape(_mirrored(place, base, link))}"'
        return f"<a {_ATTRIBUTE.sub(lambda each: href if each[1].lower() == 'href' else each[0], tag[2])}>"

    return _TAG.sub(rewritten, body.decode(errors="surrogateescape")).encode(errors="surrogateescape")


def _mirrored(place: MirrorPlace, base: str, link: Link) -> str:
    try:
        url = joined(base, link.url)
    except ValueError:
        return link.url
    if not (link.hashes or _DISTRIBUTION.search(url.target.partition("?")[0])):
        return place.local(link.url, base)
    _, mark, fragment = link.url.partition("#")
    digests = f"{_best(link.hashes)}/{_best(link.metadata or {})}".replace(":", "-")
    path, query_mark, query = url.target.partition("?")
    # pip escapes a path in this way and uv leaves it alone, and both should ask for one object.
    parts = re.split("(?i)(@|%2F)", path)
    parts[::2] = [quote(unquote_to_bytes(part)) for part in parts[::2]]
    target = "".join(parts).replace("%2f", "%2F") + query_mark + query
    return f"{place.prefix}/-/files/{digests}/{url.endpoint.scheme}/{url.endpoint}{target}{mark}{fragment}"


def _best(hashes: Mapping[str, Any]) -> str:
    """SHA-256 comes first, so that the HTML and the JSON page give a file one name."""
    found = (f"{name}:{str(hashes[name]).lower()}" for name in ("sha256", *HEX_DIGITS) if name in hashes)
    return next(filter(Digest.parse, found), UNCHECKED)


def _json_files(document: Any) -> list[dict[str, Any]]:
    """`urls` is where the older JSON API has them."""
    files = document.get("files") or document.get("urls") if isinstance(document, dict) else None
    listed = files if isinstance(files, list) else []
    return [file for file in listed if isinstance(file, dict) and isinstance(file.get("url"), str)]


def _json_link(file: dict[str, Any]) -> Link:
    hashes = file.get("hashes") or file.get("digests")
    metadata = next(filter(None, map(file.get, _METADATA_KEYS)), None)
    return Link(
        file["url"],
        hashes if isinstance(hashes, dict) else _pair(file["url"].partition("#")[2]),
        metadata if metadata is None or isinstance(metadata, dict) else {},
        bool(file.get("yanked")),
        str(file.get("requires-python") or ""),
    )


def _attributes(text: str) -> dict[str, str]:
    return {name.lower(): html.unescape(value.strip("\"'")) for name, value in _ATTRIBUTE.findall(text)}


def _html_link(attributes: Mapping[str, str]) -> Link:
    href = attributes.get("href", "")
    metadata = attributes.get("data-core-metadata", attributes.get("data-dist-info-metadata", "false"))
    return Link(
        href,
        _pair(href.partition("#")[2]),
        None if metadata == "false" else _pair(metadata),
        "data-yanked" in attributes,
        attributes.get("data-requires-python", ""),
    )


def _pair(text: str) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in text.split("&"))
    return {name: value for name, _, value in pairs if name in HEX_DIGITS}
