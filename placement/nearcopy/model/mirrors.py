"""Mirrors: upstream servers whose own clients read through the fleet."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from nearcopy.errors import InputError, quoted
from nearcopy.model.vocabulary import SINCE

KINDS = tuple(SINCE["mirror kind"])
MAX_MIRRORS = 256

_PATH = re.compile(r"/|(/[A-Za-z0-9_~][A-Za-z0-9._~-]{0,63}){1,8}")
_AGENT_PATHS = ("objects", "metrics", "healthz")
_MAX_URL_LENGTH = 512


@dataclass(frozen=True, kw_only=True)
class Mirror:
    """Agents answer under ``path`` as the server at ``url`` would, by the protocol that ``kind`` names.

    ``hosts`` are the other HOST[:PORT]s that its links, redirects and token service may name.
    With ``anonymous``, its readers need no token.
    """

    path: str
    kind: str
    url: str
    hosts: tuple[str, ...] = ()
    anonymous: bool = False

    def __post_init__(self) -> None:
        path = (self.path.rstrip("/") or self.path[:1]) if isinstance(self.path, str) else ""
        if not _PATH.fullmatch(path):
            raise InputError(
                f"a mirror has the path {quoted(self.path)}", "write it like /pypi, with letters and digits"
            )
        what = f"the mirror {quoted(path)}"
        if path.split("/")[1] in _AGENT_PATHS:
            raise InputError(f"{what} has a path that agents use themselves", "choose another")
        if self.kind not in KINDS:
            raise InputError(f"{what} has the kind {quoted(self.kind)}", f"use one of {', '.join(KINDS)}")
        # Neither error repeats the URL, because it may hold a password.
        if isinstance(self.url, str) and re.match(r"[^/]*//[^/]*@", self.url):
            raise InputError(
                f"the url of {what} holds a credential, and every reader can download the topology",
                "give it to the agents with --mirror-secrets-file",
            )
        if not _is_url(self.url):
            raise InputError(f"the url of {what} is not usable", "write it like https://index.example/path")
        if isinstance(self.hosts, str):
            raise InputError(f"the hosts of {what} are not a list", "write them like [files.example]")
        for host in self.hosts:
            if not _is_host(host):
                raise InputError(
                    f"{what} has the host {quoted('…' if '@' in str(host) else host)}",
                    "write it like files.example or files.example:8443",
                )
        if not isinstance(self.anonymous, bool):
            raise InputError(f"`anonymous` of {what} is {quoted(self.anonymous)}", "use true or false")
        object.__setattr__(self, "path", path)
        object.__setattr__(self, "url", self.url.rstrip("/"))
        object.__setattr__(self, "hosts", tuple(self.hosts))


def check_mirrors(mirrors: Sequence[Mirror]) -> None:
    if len(mirrors) > MAX_MIRRORS:
        raise InputError("the topology has too many mirrors", f"the limit is {MAX_MIRRORS}")
    paths = [mirror.path for mirror in mirrors]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"two mirrors have the path {quoted(path)}", "give each its own")


def _is_host(text: object) -> bool:
    with suppress(ValueError):
        if isinstance(text, str) and text.isprintable() and not {*"@* "} & {*text}:
            parts = urlsplit(f"//{text}")
            return bool((parts.hostname or "").encode("idna")) and parts.netloc == text and parts.port != 0
    return False


def _is_url(text: object) -> bool:
    match = isinstance(text, str) and re.fullmatch(r"https?://([^/]+)(/[!-~]*)?", text)
    return bool(
        match and _is_host(match[1]) and len(match[0]) <= _MAX_URL_LENGTH and not {*"?#\\"} & {*match[0]}
    )
