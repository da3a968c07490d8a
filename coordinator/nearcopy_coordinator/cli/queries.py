"""The commands that ask a running coordinator."""

import time
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, printable, progress
from nearcopy.errors import InputError, NearcopyError
from nearcopy.figures import figure
from nearcopy.fleet.protocol.pool_messages import PoolStatus
from nearcopy.fleet.protocol.status_messages import Status
from nearcopy_coordinator.cli.common import PANEL, connected, optional_figure, percent

if TYPE_CHECKING:
    from nearcopy.client import Admin

_POLL_SECONDS = 0.2
_FAILURES_SHOWN = 20


def _headline(status: Status) -> str:
    if status.plan.cost is None and not status.plan.pools:
        return "planning" if status.planning else "no plan yet"
    stage = "converged" if status.converged else f"not converged, wave {status.wave} of {status.waves}"
    planning = ", planning" if status.planning else ""
    if status.plan.cost is None:
        return f"{stage}{planning}"
    return f"{stage}{planning}; cost {figure(status.plan.cost)}, gap {percent(status.plan.gap)}"


def _print_pool(pool: PoolStatus) -> None:
    served = "no demand yet" if pool.demand is None else f"serves {pool.served:,} of {pool.demand:,} clients"
    print(f"\nPool {printable(pool.name)}: {served}{', reassigned' if pool.reassigned else ''}")
    rows = [(disk.name, disk.storage, disk.load, disk.planned_clients, disk.clients) for disk in pool.disks]
    print_rows([("disk", "storage", "load", "planned clients", "clients now"), *rows])


def _print_status(status: Status) -> None:
    print(f"Version {status.version}: {_headline(status)}")
    if status.coordinators:
        print(f"Coordinators: {printable(', '.join(map(str, status.coordinators)))}")
    if status.store_error:
        print(f"Changes are refused: {printable(status.store_error)}")
    if status.planning_error:
        print(f"Planning failed: {printable(status.planning_error)}")
    if not (plan := status.plan).egress_kept:
        print(f"The plan breaks the ceiling on egress: a node sends {plan.egress_ratio:.2f} times the mean.")
    if waiting := status.proposal:
        costs = f"{optional_figure(waiting.cost_before)} to {optional_figure(waiting.cost)}"
        print(f"A proposal takes the cost from {costs} with {waiting.moves:,} moves.")
        print(f"To run it: nearcopy apply {waiting.proposal}")
    rows = [
        (
            node.name,
            node.state(status.version),
            node.planned,
            node.present,
            node.failed,
            node.extra,
            "-" if node.hit_rate is None else f"{node.hit_rate:.0%}",
            node.url,
        )
        for node in status.nodes
    ]
    print_rows([("node", "state", "planned", "present", "failed", "extra", "hits", "url"), *rows])
    for pool in status.pools:
        _print_pool(pool)
    if status.mirrors:
        print()
        mirrors = [
            (
                m.path,
                f"{m.requests:,}",
                "-" if m.hit_rate is None else f"{m.hit_rate:.0%}",
                f"{m.saved_bytes:,}",
            )
            for m in status.mirrors
        ]
        print_rows([("mirror", "requests", "hits", "bytes saved"), *mirrors])
    problems = [(node.name, *warning) for node in status.nodes for warning in node.warnings()]
    problems += [(node.name, "rejected the plan", node.rejection) for node in status.nodes if node.rejection]
    problems += [(node.name, item.object, item.reason) for node in status.nodes for item in node.failures]
    avoided = Counter(peer for node in status.nodes for peer in node.avoids)
    problems[:0] = [
        (peer, f"avoided by {count:,} of its peers", "reads from its HTTP port failed; their logs say how")
        for peer, count in avoided.most_common()
    ]
    if problems:
        print()
        print_rows([("node", "problem", "reason"), *problems[:_FAILURES_SHOWN]])
    if len(problems) > _FAILURES_SHOWN:
        print("--json lists more.")


@connected
def status(
    client: "Admin",
    wait: Annotated[float, typer.Option(min=0, help="Wait this many seconds to converge; else exit 1.")] = 0,
    json: JsonFlag = False,
) -> None:
    """Show how far each node is from the plan, and what is stuck."""
    deadline = time.monotonic() + wait
    with client, progress("Asking the coordinator") as show:
        while not (found := client.status()).converged and time.monotonic() < deadline:
            show(_headline(found))
            time.sleep(_POLL_SECONDS)
    if json:
        nodes = [asdict(node) | {"state": node.state(found.version)} for node in found.nodes]
        print_json(asdict(found) | {"nodes": nodes})
    else:
        _print_status(found)
    if wait and not found.converged:
        raise NearcopyError(f"the fleet has not converged after {wait:g} s")


@connected
def where(
    client: "Admin",
    objects: Annotated[list[str], typer.Argument(help="The names of the objects.")],
    node: Annotated[str, typer.Option("--node", "--from", help="Measure latency from this node.")] = "",
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most holders to show.")] = 100,
    json: JsonFlag = False,
) -> None:
    """Show the live nodes that hold each object, nearest first, and the disks with their shares."""
    with client:
        pools = [pool.name for pool in client.topology().pools]
        found = [
            (name, holders, [(p, disk) for p in pools for disk in client.lookup_disks(name, pool=p)[:limit]])
            for name, holders in zip(
                objects, client.lookup_many(objects, node=node, limit=limit), strict=True
            )
        ]
    if json:
        entries = [
            {
                "object": name,
                "holders": [holder._asdict() for holder in holders],
                "disks": [{"pool": pool, **disk._asdict()} for pool, disk in disks],
            }
            for name, holders, disks in found
        ]
        print_json({"objects": entries})
        return
    rows = [("object", "node", "latency", "url")]
    for name, holders, disks in found:
        held = [(name, h.node, figure(h.latency) if node else "-", h.object_url(name)) for h in holders]
        rows += held or ([] if disks else [(name, "(origin)", "-", "-")])
    shares = [
        (name, p, d.disk, f"{d.share:.0%}", d.object_url(name)) for name, _, disks in found for p, d in disks
    ]
    if rows[1:]:
        print_rows(rows)
    if shares:
        print(end="\n" if rows[1:] else "")
        print_rows([("object", "pool", "disk", "share", "url"), *shares])


@connected
def history(client: "Admin", json: JsonFlag = False) -> None:
    """List the versions that a rollback can return to."""
    with client:
        plans = client.history()
    if json:
        print_json({"versions": [asdict(plan) for plan in plans]})
        return
    rows = [
        (
            plan.version,
            datetime.fromtimestamp(plan.created, UTC).strftime("%Y-%m-%d %H:%M:%SZ"),
            optional_figure(plan.cost),
            percent(plan.gap),
            f"{plan.moves:,}",
            plan.reason,
        )
        for plan in plans
    ]
    print_rows([("version", "planned at", "cost", "gap", "moves", "reason"), *rows])


@connected
def download(
    client: "Admin",
    topology: Annotated[Path | None, typer.Option(help="Write the topology here.")] = None,
    plan: Annotated[Path | None, typer.Option(help="Write the caches' plan here.")] = None,
    pool_plan: Annotated[Path | None, typer.Option(help="Write a pool's plan here.")] = None,
    pool: Annotated[str, typer.Option(help="Which pool's, if there are several.")] = "",
    json: JsonFlag = False,
) -> None:
    """Save the topology or the plan that is in force."""
    from nearcopy.formats import write_plan, write_topology
    from nearcopy.formats.disks import write_pool_plan

    if topology is None and plan is None and pool_plan is None:
        raise InputError("there is nothing to download", "give --topology, --plan or --pool-plan")
    counts = {}
    with client:
        if topology:
            write_topology(topology, fleet := client.topology())
            counts["nodes"] = len(fleet.nodes)
        if plan:
            write_plan(plan, copies := client.plan())
            counts["copies"] = len(copies)
        if pool_plan:
            write_pool_plan(pool_plan, on_disks := client.pool_plan(pool))
            counts["pool_copies"] = len(on_disks)
    if json:
        print_json(counts)
    else:
        print_rows((what, f"{count:,}") for what, count in counts.items())


def register(app: typer.Typer) -> None:
    for command in (status, where, history, download):
        app.command(rich_help_panel=PANEL)(command)
