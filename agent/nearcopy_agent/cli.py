"""The `agent` command, and where `warm` joins it."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.errors import InputError, quoted
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR, Address, parse_hosts, parse_origin
from nearcopy.fleet.runtime.shared_flags import (
    ConfigFile,
    CoordinatorAddress,
    LogLevel,
    LogLevelOption,
    MirrorSecretsOption,
    OriginOption,
    RedirectOption,
    composed,
    gate_options,
    number_setting,
    setting,
)
from nearcopy_agent.warming.command import warm

if TYPE_CHECKING:
    from nearcopy.fleet.security.access import Gate


def _bytes(text: str | None, flag: str) -> int | None:
    from nearcopy.model.document import parse_bytes

    if text is None:
        return None
    if not (size := parse_bytes(f"{text}B" if text.isdigit() else text.removesuffix("/s"))):
        raise InputError(f"{flag} is {quoted(text)}", "give more than 0, or leave it out")
    return size


def _folders(context: typer.Context, folders: list[str]) -> list[str]:
    """In the variable only a colon before a slash parts two, so that one path may have spaces and colons."""
    source = context.get_parameter_source("cache")
    if source and source.name == "ENVIRONMENT":
        folders = re.split(":(?=/)", os.environ["NEARCOPY_CACHE"])
    if not all(folders):
        raise InputError("a --cache is empty", "give a folder")
    return folders


@composed(gate=gate_options)
def agent(
    gate: "Gate",
    node: Annotated[str, setting("node", "This node's name in the topology.")],
    cache: Annotated[
        list[str],
        setting("cache", "A folder for copies. Repeat it for each drive.", metavar="PATH", callback=_folders),
    ],
    origin: OriginOption = None,
    coordinator: CoordinatorAddress = DEFAULT_COORDINATOR,
    listen: Annotated[
        str, setting("listen", "HOST:PORT for HTTP. Port 0 picks a free one.")
    ] = "127.0.0.1:7610",
    advertise: Annotated[
        str | None, setting("advertise", "The URL at which others reach this agent.")
    ] = None,
    concurrency: Annotated[int, setting("concurrency", "How many fills run at once.", min=1, max=1024)] = 8,
    rate: Annotated[str | None, setting("rate", "The most that fills fetch a second, like 50MB.")] = None,
    max_bytes: Annotated[str | None, setting("max-bytes", "A ceiling on disk use, like 500GB.")] = None,
    fetch_timeout: Annotated[
        float, number_setting("fetch-timeout", "Seconds that the origin may stay silent.", 0.001, 1e6)
    ] = 20,
    audit_interval: Annotated[
        float, number_setting("audit-interval", "Seconds between looks for altered files.", 0.01, 1e6)
    ] = 5,
    redirect_to: RedirectOption = None,
    workers: Annotated[
        int, setting("workers", "How many processes serve connections, for more cores.", min=1, max=256)
    ] = 1,
    max_requests: Annotated[
        int, setting("max-requests", "How many answers may be under way; more get 503.", min=1, max=1 << 20)
    ] = 4096,
    send_timeout: Annotated[
        float, number_setting("send-timeout", "Seconds that a client may read nothing.", 0.01, 1e6)
    ] = 60,
    shutdown_grace: Annotated[
        float, number_setting("shutdown-grace", "Seconds that answers get to end after SIGTERM.", 0, 1e6)
    ] = 25,
    access_log: Annotated[
        Path | None, setting("access-log", "A file for clients' requests, which `nearcopy demand` reads.")
    ] = None,
    mirror_secrets_file: MirrorSecretsOption = None,
    page_bytes: Annotated[
        str, setting("page-bytes", "Disk for mirrors' pages, beside the capacity.")
    ] = "256MB",
    log_level: LogLevelOption = LogLevel.INFO,
    config: ConfigFile = None,
    leave_with_parent: Annotated[bool, typer.Option("--leave-with-parent", hidden=True)] = False,
) -> None:
    """Run one node's agent: it fills the cache with its share of the plan, and serves objects."""
    import uvloop

    from nearcopy.fleet.runtime.daemon import log_as_json, run_until_signalled
    from nearcopy_agent.daemon import serve
    from nearcopy_agent.decisions.room import Limits
    from nearcopy_agent.mirrors.secrets import read_secrets
    from nearcopy_agent.settings import AgentSettings

    settings = AgentSettings(
        node=node,
        coordinator=coordinator,
        origin=None if origin is None else parse_origin(origin),
        caches=tuple(map(Path, cache)),
        listen=Address.parse(listen),
        advertise=advertise and advertise.rstrip("/"),
        gate=gate,
        limits=Limits(concurrency, _bytes(max_bytes, "--max-bytes") or math.inf),
        rate=_bytes(rate, "--rate"),
        fetch_timeout=fetch_timeout,
        audit_interval=audit_interval,
        redirect_to=parse_hosts(redirect_to or ()),
        workers=workers,
        max_requests=max_requests,
        send_timeout=send_timeout,
        shutdown_grace=shutdown_grace,
        access_log=access_log,
        mirror_secrets=read_secrets(mirror_secrets_file),
        page_bytes=_bytes(page_bytes, "--page-bytes") or 0,
    )
    log_as_json(log_level, node=node)
    run_until_signalled(serve(settings, leave_with_parent=leave_with_parent), uvloop.new_event_loop)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Run a fleet")(agent)
    app.command(rich_help_panel="Operate a fleet")(warm)
