"""An image registry, by the OCI distribution specification. Manifests are never re-encoded."""

import re
from dataclasses import replace
from urllib.parse import unquote

from nearcopy_agent.decisions.payloads import Digest
from nearcopy_agent.http.client import Url
from nearcopy_agent.mirrors.freshness import Page
from nearcopy_agent.mirrors.kinds.routes import LookupRoute, NoRoute, PageRoute, PayloadRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace

DIGEST_HEADER = "docker-content-digest"
MANIFEST_TYPES = (
    "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, "
    "application/vnd.docker.distribution.manifest.list.v2+json, "
    "application/vnd.docker.distribution.manifest.v2+json, */*"
)

_PATH = re.compile(r"(.*?/v2/)([a-z0-9][a-z0-9._/-]*)/(manifests|blobs|tags|referrers)/([^/?]+)(\?.*)?")
_NAMESPACE = re.compile(r"(?<=[?&])ns=([^&]*)&?")
_TAG = re.compile(r"\w[\w.-]{0,127}", re.ASCII)
_PARAMETER = re.compile(r'(\w+)=(?:"([^"]*)"|([^\s,]*))')


def route(place: MirrorPlace, rest: str) -> Route:
    url = place.url(rest)
    if not (match := _PATH.fullmatch(url.target)):
        if url.target.partition("?")[0].endswith("/v2/_catalog"):
            return PageRoute(url, "never")
        return NoRoute("images are at /v2/NAME/manifests/TAG")  # The token service may be on this host too.
    root, repository, section, reference = match[1], match[2], match[3], unquote(match[4])
    if section in ("tags", "referrers"):
        return PageRoute(url, "never")
    url = Url(url.endpoint, f"{root}{repository}/{section}/{reference}")
    if section == "manifests" and _TAG.fullmatch(reference):
        return LookupRoute(url, repository, reference)
    if not (digest := Digest.parse(reference)) or not reference.startswith(("sha256:", "sha512:")):
        return NoRoute("this is neither a tag nor a SHA-256 or SHA-512 digest")
    if section == "blobs":
        return PayloadRoute(url, reference, {DIGEST_HEADER: reference})
    return PageRoute(url, "always", accept=MANIFEST_TYPES, digest=digest)


def tag_head(url: Url) -> PageRoute:
    """Registries count pulls by GET, so a tag is followed by HEAD."""

    def only_the_digest(head: Page) -> Page:
        kept = {name: head.headers[name] for name in (DIGEST_HEADER, "content-type") if name in head.headers}
        return replace(head, headers=kept)

    return PageRoute(url, "never", from_head=only_the_digest)


def manifest_of(tag: Url, head: Page) -> PageRoute:
    """What to fetch for a tag that has this head."""
    if digest := Digest.parse(text := head.headers.get(DIGEST_HEADER, "")):
        url = Url(tag.endpoint, f"{tag.target.rpartition('/')[0]}/{text}")
        return PageRoute(url, "always", accept=MANIFEST_TYPES, digest=digest)
    return PageRoute(tag, "never")


def split_namespace(target: str) -> tuple[str, str]:
    """containerd adds `ns=HOST`, to say which registry it means."""
    match = _NAMESPACE.search(target)
    return (_NAMESPACE.sub("", target).rstrip("?&"), unquote(match[1])) if match else (target, "")


def repository_of(url: Url) -> str:
    return match[2] if (match := _PATH.fullmatch(url.target)) else ""


def challenge(header: str) -> dict[str, str]:
    """The parameters of a Bearer challenge in WWW-Authenticate."""
    _, found, parameters = re.sub("(?i)^bearer ", "Bearer ", header).partition("Bearer ")
    return {name.lower(): quoted or plain for name, quoted, plain in _PARAMETER.findall(parameters) if found}
