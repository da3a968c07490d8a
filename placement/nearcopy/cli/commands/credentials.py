"""`nearcopy credentials`."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from nearcopy.cli.arguments import TopologyFile
from nearcopy.cli.output import JsonFlag, print_json, print_rows
from nearcopy.errors import InputError, quoted
from nearcopy.fleet.security.rotation_steps import RotationStep

_NEXT_STEP = {RotationStep.ADD: RotationStep.USE, RotationStep.USE: RotationStep.DROP}


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Run a fleet")(credentials)


def credentials(
    topology: TopologyFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to create, or to renew.")],
    coordinator_host: Annotated[
        list[str], typer.Option(help="A name or IP address of the coordinator. May be repeated.")
    ],
    domain: Annotated[
        str | None, typer.Option(help="Agents are reached at NODE.DOMAIN; else at NODE.")
    ] = None,
    host: Annotated[
        list[str] | None, typer.Option(metavar="NODE=HOST", help="Or one is reached here. May be repeated.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long the certificates last.")] = 365,
    rotate_tokens: Annotated[
        RotationStep | None, typer.Option(help="Take this step in replacing the tokens.")
    ] = None,
    rotate_authority: Annotated[
        RotationStep | None, typer.Option(help="Take this step in replacing the authority.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make the certificates and tokens for a fleet. Run it again to add nodes, to renew or to rotate."""
    from nearcopy.fleet.protocol.pool_messages import members
    from nearcopy.fleet.security.credentials_folder import write_credentials
    from nearcopy.formats import read_topology

    agents = _hosts(members(read_topology(topology)), domain, host or ())
    issued = write_credentials(
        output,
        coordinator_host,
        agents,
        datetime.now(UTC),
        days,
        rotate_authority=rotate_authority,
        rotate_tokens=rotate_tokens,
    )
    if as_json:
        print_json({"agents": agents, "new_tokens": issued.new_tokens, "expires": issued.expires.isoformat()})
        return
    holders = f"the coordinator's, the admin's, the reader's and {len(agents):,} agents'"
    rows = [
        ("certificates", f"{holders}, until {issued.expires:%F}"),
        ("new tokens", f"{len(issued.new_tokens):,}"),
        ("keep to yourself", f"{output / 'ca.key'}, {output / 'admin.token'} and {output / 'admin.key'}"),
    ]
    for flag, step in (("--rotate-tokens", rotate_tokens), ("--rotate-authority", rotate_authority)):
        if step in _NEXT_STEP:
            rows.append(("next", f"once every machine has these files, run {flag} {_NEXT_STEP[step]}"))
    print_rows(rows)


def _hosts(nodes: Sequence[str], domain: str | None, pairs: Sequence[str]) -> dict[str, list[str]]:
    from nearcopy.fleet.security.certificates import host_entry

    hosts: dict[str, list[str]] = {node: [] for node in nodes}
    for pair in pairs:
        node, _, host = pair.rpartition("=")
        if node not in hosts:
            raise InputError(f"--host {quoted(pair)} names no node of the topology", "write NODE=HOST")
        hosts[node].append(host)
    for node, given in hosts.items():
        if not given:
            given.append(f"{node}.{domain}" if domain else node)
            try:
                host_entry(given[0])
            except InputError as error:
                raise InputError(error.cause, "give that node's host with --host NODE=HOST") from None
    return hosts
