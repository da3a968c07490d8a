"""The `warm` command."""

import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR
from nearcopy.fleet.runtime.shared_flags import CoordinatorAddress, composed, credential_options

if TYPE_CHECKING:
    from nearcopy.client import Client, Credentials
    from nearcopy.model import Mirror, Topology
    from nearcopy_agent.warming.contents import Read
    from nearcopy_agent.warming.placing import Warmed

_CONFIRM_SECONDS, _POLL_SECONDS, _LOG_SECONDS = 10.0, 0.1, 5.0
_FAILURES_SHOWN = 20


@composed(credentials=credential_options)
def warm(
    credentials: "Credentials",
    requirements: Annotated[
        Path | None, typer.Option("--requirements", "-r", help="A requirements file.")
    ] = None,
    image: Annotated[str | None, typer.Option(help="An image, like library/debian:12.")] = None,
    model: Annotated[
        str | None, typer.Option(help="A repository, like ORG/NAME or ORG/NAME@REVISION.")
    ] = None,
    group: Annotated[
        list[str] | None, typer.Option(help="A group or node that gets a copy; else the root. Repeatable.")
    ] = None,
    mirror: Annotated[str | None, typer.Option(help="The mirror's path, if several are of the kind.")] = None,
    match: Annotated[
        list[str] | None, typer.Option(help="Only files or platforms like this pattern. Repeatable.")
    ] = None,
    coordinator: CoordinatorAddress = DEFAULT_COORDINATOR,
    json: JsonFlag = False,
) -> None:
    """Have the payloads of Python packages, an image or a model present in some groups."""
    import asyncio
    from contextlib import closing

    from nearcopy.client import Client
    from nearcopy_agent.warming import placing
    from nearcopy_agent.warming.agents import AgentClient

    given = {"pypi": requirements, "oci": image, "huggingface": model}
    if len(kinds := [kind for kind, subject in given.items() if subject is not None]) != 1:
        raise InputError("it is not clear what to warm", "give one of --requirements, --image and --model")
    with Client(coordinator, credentials) as client, progress("Finding the payloads") as show:
        topology, status = client.topology(), client.status()
        find = _finder(_mirror(topology, kinds[0], mirror), str(given[kinds[0]]), match or ())
        groups = {name: placing.nodes_of(name, topology, status) for name in group or [topology.root.name]}
        with closing(AgentClient(credentials)) as agents:
            items = asyncio.run(placing.warm(agents, groups, find, _progress(show)))
        _confirm(client, items)
    _report(items, json)


def _mirror(topology: "Topology", kind: str, path: str | None) -> "Mirror":
    mirrors = [mirror for mirror in topology.mirrors if mirror.kind == kind]
    chosen = [mirror for mirror in mirrors if path is None or mirror.path.strip("/") == path.strip("/")]
    if not mirrors:
        raise InputError(f"the topology has no mirror of the kind {kind}", "add one under `mirrors`")
    if len(chosen) != 1:
        cause = (
            f"{quoted(path)} is not a mirror of the kind {kind}"
            if path
            else f"several mirrors are of the kind {kind}"
        )
        raise InputError(cause, f"give --mirror with one of {', '.join(mirror.path for mirror in mirrors)}")
    return chosen[0]


def _finder(
    mirror: "Mirror", subject: str, patterns: Sequence[str]
) -> Callable[["Read"], Awaitable[list[str]]]:
    from nearcopy_agent.warming.contents import image_payloads, model_payloads
    from nearcopy_agent.warming.requirements import package_payloads, read_requirements

    prefix = mirror.path.rstrip("/")
    asked = [*read_requirements(Path(subject))] if mirror.kind == "pypi" else []

    async def find(read: "Read") -> list[str]:
        try:
            if mirror.kind == "pypi":
                index = prefix if mirror.url.endswith(("/simple", "/+simple")) else f"{prefix}/simple"
                paths = await package_payloads(read, index, asked, patterns)
            elif mirror.kind == "oci":
                root = prefix if "/v2/" in f"{mirror.url}/" else f"{prefix}/v2"
                paths = await image_payloads(read, root, subject, patterns)
            else:
                paths = await model_payloads(read, prefix, subject, patterns)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise NearcopyError(f"the upstream of {mirror.path} sent a malformed page ({error!r})") from error
        if not paths:
            raise InputError(f"{quoted(subject)} has nothing to warm", "check it, and any --match")
        return paths

    return find


def _progress(show: Callable[[str], None]) -> Callable[[Sequence["Warmed"]], None]:
    """A terminal is kept up to date, and a log gets a line now and then."""
    shown, interval = 0.0, _POLL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS

    def update(items: Sequence["Warmed"]) -> None:
        nonlocal shown
        if time.monotonic() - shown >= interval:
            shown, present = time.monotonic(), sum(item.present for item in items)
            show(
                text := f"{present:,} of {len(items):,} copies present, {sum(i.bytes for i in items):,} bytes"
            )
            if not sys.stderr.isatty():
                print(text, file=sys.stderr)

    return update


def _confirm(client: "Client", items: Sequence["Warmed"]) -> None:
    """Wait until lookups name each copy. On a small node, a later one may have pushed it out."""
    deadline, waiting = time.monotonic() + _CONFIRM_SECONDS, [item for item in items if item.present]
    while waiting and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        held = {node: {*client.contents(node)} for node in {item.node for item in waiting}}
        waiting = [item for item in waiting if item.object not in held[item.node]]
    for item in waiting:
        item.present, item.error = False, "the node has dropped it again, for lack of room"


def _report(items: Sequence["Warmed"], json: bool) -> None:
    failed = [item for item in items if not item.present]
    if json:
        keys = ("group", "node", "path", "object", "size", "present", "error")
        print_json({"copies": [{key: getattr(item, key) for key in keys} for item in items]})
    else:
        rows = [("group", "present", "bytes")]
        for group in dict.fromkeys(item.group for item in items):
            sizes = [item.size for item in items if item.group == group and item.present]
            rows.append(
                (
                    group,
                    f"{len(sizes):,} of {sum(item.group == group for item in items):,}",
                    f"{sum(sizes):,}",
                )
            )
        print_rows(rows)
        if failed:
            print()
            problems = [
                (item.node, item.path.rpartition("/")[2], item.error) for item in failed[:_FAILURES_SHOWN]
            ]
            print_rows([("node", "payload", "reason"), *problems])
    if failed:
        raise NearcopyError(f"{len(failed):,} of {len(items):,} copies are not present")
