"""The mirrors that an agent serves now, and which of them a request is for."""

import asyncio
import json
from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import AllowedHost
from nearcopy.fleet.protocol.directory import Directory
from nearcopy.fleet.runtime.daemon import warn
from nearcopy.model import Mirror, Topology
from nearcopy_agent.http.client import HttpClient
from nearcopy_agent.mirrors.kinds import oci
from nearcopy_agent.mirrors.page_store import PageStore
from nearcopy_agent.mirrors.secrets import Secrets
from nearcopy_agent.mirrors.upstream import MirrorUpstream

_SAVE_SECONDS = 0.25


class Match(NamedTuple):
    upstream: MirrorUpstream
    rest: str  # what follows the mirror's path
    namespace: str = ""  # the registry that containerd means


def is_named(mirror: MirrorUpstream, namespace: str) -> bool:
    with suppress(InputError):
        host = AllowedHost.parse(namespace).host
        listed = (AllowedHost.parse(each).host for each in mirror.mirror.hosts)
        return host == mirror.place.endpoint.host or host in listed
    return False


class MirrorTable:
    """They are the topology's. Until the coordinator has been heard from, they are the last run's."""

    def __init__(
        self, directory: Directory, store: PageStore, secrets: Secrets, client: HttpClient, timeout: float
    ) -> None:
        self._directory, self._store, self._secrets = directory, store, secrets
        self._client, self._timeout = client, timeout
        self._topology: Topology | None = None
        self._by_path: dict[str, MirrorUpstream] = {}  # longest path first
        self._set([Mirror(**fields) for fields in json.loads(store.settings or "[]")])

    @property
    def by_path(self) -> dict[str, MirrorUpstream]:
        if (topology := self._directory.topology) is not self._topology and topology:
            self._topology = topology
            self._set([*topology.mirrors])
            for path, _ in self._secrets.keys() - {(mirror.path, mirror.url) for mirror in topology.mirrors}:
                warn("a secret is not used, because no mirror has its path and url", path=path)
        return self._by_path

    @property
    def registries(self) -> list[MirrorUpstream]:
        return [upstream for upstream in self.by_path.values() if upstream.mirror.kind == "oci"]

    async def keep_saved(self) -> None:
        saved, text = None, ""
        while True:
            if self.by_path is not saved:
                saved = self._by_path
                mirrors = [asdict(upstream.mirror) for upstream in saved.values()]
                text = json.dumps(mirrors) if mirrors else ""
            if text != self._store.settings:
                await self._store.save_settings(text)
            await asyncio.sleep(_SAVE_SECONDS)

    def match(self, target: str) -> Match | None:
        """Docker and skopeo know no path before /v2, so `/v2/PATH/NAME` stands for `/PATH/v2/NAME`."""
        plain, namespace = oci.split_namespace(target)
        if target.startswith("/v2/"):
            for upstream in self.registries:
                if (prefix := upstream.place.prefix) and plain.startswith(f"/v2{prefix}/"):
                    return Match(upstream, "/v2" + plain.removeprefix(f"/v2{prefix}"), namespace)
            for upstream in reversed(self.registries) if namespace else ():
                if is_named(upstream, namespace) and upstream.place.prefix != "/v2":
                    return Match(upstream, plain, namespace)
        for upstream in self.by_path.values():
            rest = target.removeprefix(prefix := upstream.place.prefix)
            if target.startswith(prefix) and rest[:1] in ("", "/", "?"):
                if upstream.mirror.kind == "oci":
                    return Match(upstream, plain.removeprefix(prefix), namespace)
                return Match(upstream, rest)
        return None

    def _set(self, mirrors: list[Mirror]) -> None:
        known = {upstream.mirror: upstream for upstream in self._by_path.values()}
        self._by_path = {
            mirror.path: known.get(mirror)
            or MirrorUpstream(
                mirror, self._secrets.get((mirror.path, mirror.url), ""), self._client, self._timeout
            )
            for mirror in sorted(mirrors, key=lambda mirror: -len(mirror.path))
        }
