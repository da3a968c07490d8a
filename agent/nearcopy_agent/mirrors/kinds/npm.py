"""An npm registry.

Lock files record tarballs' URLs, and npm may ask for one at any registry's usual path. So tarballs keep
that path, `/NAME/-/NAME-VERSION.tgz`, and the package's page gives their digest and their real place.
"""

import binascii
import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote, unquote

from nearcopy_agent.decisions.payloads import HEX_DIGITS, UNCHECKED, Digest
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds.documents import parse, serialize
from nearcopy_agent.mirrors.kinds.routes import LookupRoute, PageRoute, PassRoute, PayloadRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace, joined

SHORT_PAGE = "application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8, */*"

_NAME = r"(?:@[\w.~-]+/)?[\w.~!*'()][\w.~!*'()-]*"
_TARBALL = re.compile(rf"/({_NAME})/-/(?:@[^/]+/)?([^/]+\.tgz)", re.ASCII)
_PAGE = re.compile(rf"/({_NAME})(/[^/]+)?", re.ASCII)
# Other paths under `/-/` are about accounts and their tokens.
_ABOUT_PACKAGES = re.compile(r"/-/(v1/search|ping|package/.+/dist-tags|npm/v1/(keys|attestations/.+))")


def route(place: MirrorPlace, rest: str) -> Route:
    path = unquote(rest.partition("?")[0])
    if match := _TARBALL.fullmatch(path):
        return LookupRoute(place.url(rest), match[1], match[2])
    if (match := _PAGE.fullmatch(path)) and "?" not in rest:
        return page_of(place, match[1], match[2] or "")
    return PassRoute(place.url(rest), as_mirror="/-/" not in path or bool(_ABOUT_PACKAGES.fullmatch(path)))


def page_of(place: MirrorPlace, name: str, version: str = "") -> PageRoute:
    """`@scope/name` and `@scope%2fname` are one page."""
    url = place.url(f"/{name.replace('/', '%2f')}{quote(version)}")
    return PageRoute(url, rewrite=partial(_rewrite, name))


def tarballs(name: str, page: Page, body: bytes) -> dict[str, PayloadRoute]:
    """By file name. Raises ValueError."""
    found = {}
    for version, dist in _dists(parse(body)):
        with suppress(ValueError):
            payload = PayloadRoute(joined(page.url, dist["tarball"]), _best_digest(dist))
            found[_file_name(name, version)] = payload
            found.setdefault(unquote(payload.url.target.partition("?")[0]).rpartition("/")[2], payload)
    return found


def _rewrite(name: str, _: Page, body: bytes, base: str) -> bytes:
    for version, dist in _dists(document := parse(body)):
        dist["tarball"] = f"{base}/{name}/-/{quote(_file_name(name, version), safe='+')}"
    return serialize(document)


def _file_name(name: str, version: str) -> str:
    return f"{name.rpartition('/')[2]}-{version}.tgz"


def _dists(document: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Of a package's page, or of one version's."""
    if not isinstance(document, dict):
        return
    versions = document.get("versions", {str(document.get("version")): document})
    for version, manifest in versions.items() if isinstance(versions, dict) else ():
        dist = manifest.get("dist") if isinstance(manifest, dict) else None
        if isinstance(dist, dict) and isinstance(dist.get("tarball"), str):
            yield version, dist


def _best_digest(dist: dict[str, Any]) -> str:
    digests = {"sha1": str(dist.get("shasum")).lower()}
    for entry in str(dist.get("integrity")).split():
        algorithm, _, text = entry.partition("?")[0].partition("-")
        with suppress(binascii.Error, ValueError):
            digests[algorithm] = b64decode(text).hex()
    found = (f"{name}:{digests[name]}" for name in HEX_DIGITS if name in digests)
    return next(filter(Digest.parse, found), UNCHECKED)
