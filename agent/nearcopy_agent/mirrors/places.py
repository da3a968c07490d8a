"""How a mirror's paths and its upstream's URLs correspond, and which URLs it may call."""

import re
from urllib.parse import unquote

from nearcopy.fleet.addresses import AllowedHost
from nearcopy.model import Mirror
from nearcopy_agent.fetching.sources import FetchError
from nearcopy_agent.http.client import Url
from nearcopy_agent.http.client import joined as joined


class RefusedHostError(FetchError):
    """The URL is neither under the mirror's `url` nor on one of its `hosts`."""


def climbs(target: str) -> bool:
    """Whether some server might read a segment of the path as `..`."""
    return ".." in re.split(r"[/\\;\0]", unquote(unquote(target.partition("?")[0])))


class MirrorPlace:
    def __init__(self, mirror: Mirror) -> None:
        self.mirror, self.prefix = mirror, mirror.path.rstrip("/")
        base = Url.parse(mirror.url)
        self.endpoint, self._base_path = base.endpoint, base.target.rstrip("/")
        self._hosts = [AllowedHost.parse(host) for host in mirror.hosts]

    def url(self, rest: str) -> Url:
        """``rest`` is what follows the mirror's path in a client's request."""
        target = self._base_path + rest
        return Url(self.endpoint, target if target.startswith("/") else f"/{target}")

    def rest(self, url: Url) -> str | None:
        """The inverse of ``url``."""
        rest = url.target.removeprefix(self._base_path)
        is_under = url.target.startswith(self._base_path) and rest[:1] in ("", "/", "?")
        return rest if url.endpoint == self.endpoint and is_under and not climbs(rest) else None

    def lists(self, url: Url) -> bool:
        return any(host.allows(url.endpoint.host, url.endpoint.port) for host in self._hosts)

    def check(self, url: Url, *, told_by_upstream: bool) -> None:
        """The upstream may name any path of its own host. A client may name only those under `url`."""
        if url.endpoint.scheme != self.endpoint.scheme == "https":
            raise RefusedHostError(f"the mirror {self.mirror.path} uses HTTPS, and {url.endpoint} does not")
        is_own = url.endpoint == self.endpoint if told_by_upstream else self.rest(url) is not None
        if not (is_own or self.lists(url)):
            raise RefusedHostError(
                f"the mirror {self.mirror.path} may not call {url.endpoint}; "
                f"to allow that, add {url.endpoint} to its `hosts` in the topology"
            )

    def local(self, link: str, base: str) -> str:
        """A link of the upstream's, as a path of the mirror if it has one."""
        try:
            rest = self.rest(joined(base, link))
        except ValueError:
            return link
        if rest is None:
            return link
        path = self.prefix + rest
        return "/" + path.lstrip("/")  # Two slashes would name a host.
