"""The commands that change a running fleet."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, progress
from nearcopy.errors import InputError, quoted
from nearcopy_coordinator.cli.common import PANEL, connected, pool_demand_option, print_summary

if TYPE_CHECKING:
    from nearcopy.client import Admin

_Nodes = Annotated[list[str], typer.Argument(help="The names of the nodes or disks.")]
_PoolDemand = Annotated[Path | None, typer.Option(help="Plan pools for this table: pool, object, demand.")]
_Plan = Annotated[Path | None, typer.Option(help="Use this plan for the demand: a table, or shards.")]


def _plan(
    client: "Admin",
    json: bool,
    *,
    apply: bool,
    topology: Path | None = None,
    demand: Path | None = None,
    pool_demand: Path | None = None,
    plan: Path | None = None,
    drain: Sequence[str] = (),
    undrain: Sequence[str] = (),
) -> None:
    if plan and not demand:
        raise InputError("the plan comes without its demand", "give the demand that it was made for")
    with client, progress("Planning"):
        fleet = table = given = None
        if topology or demand:
            from nearcopy.formats import read_demand, read_plan, read_topology

            fleet = read_topology(topology) if topology else None
            if demand:
                nodes = fleet or client.topology()
                table = read_demand(demand, nodes, drop_unsized=True)
                given = read_plan(plan, nodes) if plan else None
        pools = pool_demand_option(pool_demand)
        summary = client.propose(
            topology=fleet,
            demand=table,
            plan=given,
            pool_demand=pools,
            drain=drain,
            undrain=undrain,
            apply=apply,
        )
    print_summary(summary, json)


@connected
def propose(
    client: "Admin",
    demand: Annotated[Path | None, typer.Option(help="Plan for this demand table.")] = None,
    topology: Annotated[Path | None, typer.Option(help="Plan for this topology.")] = None,
    pool_demand: _PoolDemand = None,
    drain: Annotated[list[str] | None, typer.Option(help="Plan without this node or disk.")] = None,
    undrain: Annotated[list[str] | None, typer.Option(help="Plan with this drained node or disk.")] = None,
    json: JsonFlag = False,
    plan: _Plan = None,
) -> None:
    """Preview a change: the cost before and after, and what would move. Nothing changes."""
    _plan(
        client,
        json,
        apply=False,
        topology=topology,
        demand=demand,
        pool_demand=pool_demand,
        plan=plan,
        drain=drain or (),
        undrain=undrain or (),
    )


@connected
def apply(
    client: "Admin", proposal: Annotated[str, typer.Argument(help="From `propose`.")], json: JsonFlag = False
) -> None:
    """Run exactly the plan that was previewed, unless the fleet has changed since."""
    with client:
        print_summary(client.apply(proposal), json)


@connected
def upload(
    client: "Admin",
    demand: Annotated[Path | None, typer.Argument(help="The new demand table.")] = None,
    topology: Annotated[Path | None, typer.Option(help="The new topology.")] = None,
    pool_demand: _PoolDemand = None,
    json: JsonFlag = False,
    plan: _Plan = None,
) -> None:
    """Replace the demand, the topology or pools' demand, and roll out a plan for them."""
    if not (demand or topology or pool_demand or plan):
        raise InputError("there is nothing to upload", "give a demand table, --topology or --pool-demand")
    _plan(client, json, apply=True, topology=topology, demand=demand, pool_demand=pool_demand, plan=plan)


@connected
def drain(client: "Admin", nodes: _Nodes, json: JsonFlag = False) -> None:
    """Move the copies off some nodes or disks. Their agents go on answering from peers."""
    _plan(client, json, apply=True, drain=nodes)


@connected
def undrain(client: "Admin", nodes: _Nodes, json: JsonFlag = False) -> None:
    """Put drained nodes or disks back to use."""
    _plan(client, json, apply=True, undrain=nodes)


@connected
def rollback(
    client: "Admin",
    version: Annotated[int | None, typer.Argument(min=0, max=1 << 62, help="Else the one before.")] = None,
    json: JsonFlag = False,
) -> None:
    """Return to an earlier version: its topology, demand, drained nodes and plan."""
    with client:
        print_summary(client.rollback(version), json)


@connected
def purge(
    client: "Admin",
    name: Annotated[str, typer.Argument(metavar="OBJECT", help="The object's name.")],
    sha256: Annotated[str, typer.Option(help="The new content's digest, to check copies against.")] = "",
    json: JsonFlag = False,
) -> None:
    """Discard every copy of an object, so that it is fetched from the origin again."""
    with client:
        pools = [pool.name for pool in client.topology().pools]
        copies = len(client.lookup(name, limit=1_000_000))
        copies += sum(len(client.lookup_disks(name, pool=pool)) for pool in pools)
        client.purge(name, sha256=sha256)
    if json:
        print_json({"purged": name, "copies": copies})
    else:
        print(f"Purged {quoted(name)}, of which live nodes held {copies:,} copies.")


@connected
def digests(
    client: "Admin",
    table: Annotated[Path, typer.Argument(help="A table with the columns object and sha256.")],
    json: JsonFlag = False,
) -> None:
    """Record objects' SHA-256 digests. Agents then keep and serve only content that matches."""
    from nearcopy.fleet.protocol.sync_messages import ObjectInfo
    from nearcopy.formats.tables import Column, read_table

    rows = read_table(table, (Column("object"), Column("sha256")))
    known: dict[str, str] = {}
    for row, (name, digest) in enumerate(zip(rows.frame["object"], rows.frame["sha256"], strict=True)):
        try:
            ObjectInfo(sha256=(digest := digest.strip().lower())).check(name)
        except InputError as error:
            raise rows.error(row, error.cause, error.remedy) from None
        if known.setdefault(name, digest) != digest:
            raise rows.error(row, f"{quoted(name)} has two different digests", "keep one")
    with client:
        client.record_digests(known)
    if json:
        print_json({"objects": len(known)})
    else:
        print(f"Recorded {len(known):,} digests.")


@connected
def backup(
    client: "Admin", file: Annotated[Path, typer.Argument(help="Where to write it.")], json: JsonFlag = False
) -> None:
    """Save a consistent copy of a running coordinator's store."""
    with client, progress("Backing up"):
        size = client.backup(file)
    if json:
        print_json({"bytes": size})
    else:
        print(f"Saved {size:,} bytes.")


@connected
def rotate_peer_token(client: "Admin", json: JsonFlag = False) -> None:
    """Replace the token with which agents read from each other. No read fails meanwhile."""
    with client, progress("Rotating"):
        client.rotate_peer_token()
    if json:
        print_json({"rotated": True})
    else:
        print("Rotated the peer token. An agent that is away gets the new one when it is back.")


def register(app: typer.Typer) -> None:
    for command in (
        propose,
        apply,
        upload,
        drain,
        undrain,
        rollback,
        purge,
        digests,
        backup,
        rotate_peer_token,
    ):
        app.command(rich_help_panel=PANEL)(command)
