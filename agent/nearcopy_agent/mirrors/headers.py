"""Which headers cross a mirror, in each direction."""

import re
from collections.abc import Mapping

_HOP_BY_HOP = frozenset(
    "connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization "  # noqa: SIM905
    "proxy-connection te trailer transfer-encoding upgrade".split()
)
# Servers build links and choose routes by these, so one client could poison what others get.
_NEVER_SENT = re.compile(
    r"host|forwarded|via|expect|content-length|authorization|nearcopy-.*"
    r"|x-(forwarded|original|rewrite|real|host|scheme|url-scheme|http-|method).*"
)
_CREDENTIAL = re.compile(r"auth|cookie|token|key|secret|session|passw|credential|jwt|signature|-api$")
_OF_ONE_REQUEST = re.compile(r"range|if-.*|accept-encoding")
# These are about the upstream's own address, or would send a client past the mirror.
_NEVER_RETURNED = re.compile(r"content-length|alt-svc|strict-transport-security|nearcopy-.*|x-xet-.*")
_SPELLINGS = {"etag": "ETag", "www-authenticate": "WWW-Authenticate"}


def _end_to_end(headers: Mapping[str, str], left_out: re.Pattern[str]) -> dict[str, str]:
    dropped = _HOP_BY_HOP | {name.strip().lower() for name in headers.get("connection", "").split(",")}
    return {
        name: value
        for name, value in headers.items()
        if name not in dropped and not left_out.fullmatch(name.replace("_", "-"))
    }


def to_upstream(request: Mapping[str, str]) -> dict[str, str]:
    sent = {name: value.replace("\t", " ") for name, value in _end_to_end(request, _NEVER_SENT).items()}
    return {name: value for name, value in sent.items() if value.isprintable()}


def for_whole_answer(headers: Mapping[str, str]) -> dict[str, str]:
    """Without what would make the answer fit only this request."""
    return {name: value for name, value in headers.items() if not _OF_ONE_REQUEST.fullmatch(name)}


def without_credentials(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if not _CREDENTIAL.search(name)}


def from_upstream(response: Mapping[str, str]) -> dict[str, str]:
    return _end_to_end(response, _NEVER_RETURNED)


def spelled(headers: Mapping[str, str]) -> dict[str, str]:
    """With their names as they are sent."""
    return {_SPELLINGS.get(name) or name.title(): value for name, value in headers.items()}
