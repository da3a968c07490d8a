"""An agent's settings, and the limits that follow from the machine's."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import Address, AllowedHost, check_agent_url
from nearcopy.fleet.protocol.sync_messages import MAX_DRIVES
from nearcopy.fleet.runtime import daemon
from nearcopy.fleet.security.access import Gate
from nearcopy.model.checks import check_name
from nearcopy_agent.caching import kept_open
from nearcopy_agent.decisions.room import Limits
from nearcopy_agent.http.client import MAX_KEPT_CONNECTIONS
from nearcopy_agent.mirrors.secrets import Secrets

_OTHER_FILES = 2 * MAX_KEPT_CONNECTIONS + 64  # open apart from requests and copies
_FILES_PER_REQUEST = 4  # its connection, its source's and its file, and one idle connection
_KEPT_OPEN_SHARE = 16  # One descriptor in so many keeps a copy open.
_MOST_FILES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    node: str
    coordinator: str
    origin: Path | str | None
    caches: tuple[Path, ...]  # one for each drive
    listen: Address
    advertise: str | None = None
    gate: Gate = field(default_factory=Gate)
    limits: Limits = field(default_factory=Limits)
    rate: float | None = None
    fetch_timeout: float = 20.0
    audit_interval: float = 5.0
    redirect_to: tuple[AllowedHost, ...] = ()
    workers: int = 1  # processes that serve connections, the owner among them
    max_requests: int = 4096
    send_timeout: float = 60.0
    shutdown_grace: float = 25.0
    access_log: Path | None = None
    mirror_secrets: Secrets = field(default_factory=dict, repr=False)
    page_bytes: int = 256_000_000

    def __post_init__(self) -> None:
        check_name(self.node, "the node")
        _check_folders(self.caches)
        self.gate.check_exposure(self.listen)
        if self.advertise is not None:
            check_agent_url(self.advertise)
        elif self.listen.is_wildcard:
            raise InputError(
                f"peers cannot reach this agent at {self.listen}", "give its URL with --advertise"
            )


def _check_folders(folders: tuple[Path, ...]) -> None:
    """By their names alone, since any of them may hang."""
    if not 0 < len(folders) <= MAX_DRIVES:
        raise InputError(f"--cache is given {len(folders)} times", f"give from 1 to {MAX_DRIVES} folders")
    paths = [Path(os.path.abspath(folder)) for folder in folders]  # noqa: PTH100
    for path in paths:
        if paths.count(path) > 1:
            raise InputError("the folder is given twice", "give each --cache once", path)


class FileLimits(NamedTuple):
    requests: int
    connections: int
    kept_open: int


def limits_within_files(max_requests: int) -> FileLimits:
    """Raise the limit on open files, and share it out."""
    files = daemon.raise_file_limit(_MOST_FILES)
    copies = min(files // _KEPT_OPEN_SHARE, kept_open.MOST_FILES)
    spare = max(files - copies - _OTHER_FILES, files // 2)
    requests = min(max_requests, spare // _FILES_PER_REQUEST)
    if requests < max_requests:
        daemon.warn("the limit on open files lowers --max-requests", files=files, max_requests=requests)
    return FileLimits(requests, spare - 2 * requests, copies)
