"""`nearcopy replay`: a trace against nearcopy and its rivals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.adaptive.goal import FleetGoal
from nearcopy.cli.arguments import MaxEgress, ObjectiveName, ObjectiveOption, TopologyFile
from nearcopy.cli.durations import seconds
from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError, quoted
from nearcopy.figures import figure

if TYPE_CHECKING:
    from nearcopy.replay import Outcome

_BAR = 24


def register(app: typer.Typer) -> None:
    app.command()(replay)


def replay(
    topology_file: TopologyFile,
    trace_file: Annotated[
        Path, typer.Argument(metavar="TRACE", help="A table of node,object[,size][,time][,bytes_read].")
    ],
    replans: Annotated[int | None, typer.Option(help="How many times to replan.", show_default="40")] = None,
    interval: Annotated[
        str | None, typer.Option(help="Replan by the trace's clock: 90s, 15m, 6h, 1d.")
    ] = None,
    warm_up: Annotated[float, typer.Option(help="The fraction of the requests that is not measured.")] = 0.25,
    sweep: Annotated[str | None, typer.Option(help="Also try capacities times these, as 0.5,2,4.")] = None,
    chart: Annotated[Path | None, typer.Option(help="Draw the result in an SVG, PNG or PDF file.")] = None,
    as_json: JsonFlag = False,
    objective: ObjectiveOption = ObjectiveName.requests,
    max_egress: MaxEgress = None,
) -> None:
    """Run a trace against nearcopy and six policies that need no plan, from LRU up."""
    from nearcopy import formats
    from nearcopy import replay as simulation
    from nearcopy.replay.policies import POLICIES

    if replans is not None and interval is not None:
        raise InputError("--replans and --interval are both given", "keep one")
    period, factors = None if interval is None else seconds(interval, "--interval"), _factors(sweep)
    if chart is not None:
        from nearcopy.replay.chart import chart_format, write_chart

        chart_format(chart)
    with progress("Reading") as show:
        topology = formats.read_topology(topology_file)
        trace = formats.read_trace(trace_file, topology, drop_unsized=True)
        fleets = {f: topology if f == 1 else simulation.scaled(topology, f) for f in sorted({1.0, *factors})}
        runs = {
            factor: simulation.replay(
                fleet,
                trace,
                policies=tuple(POLICIES),
                objective=objective.value,
                max_egress=max_egress,
                replans=40 if replans is None else replans,
                interval=period,
                warm_up=warm_up,
                progress=lambda policy, done: show(f"Replaying {policy}: {done:.0%}"),
            )
            for factor, fleet in fleets.items()
        }
    swept, goal = runs if factors else {}, FleetGoal(objective.value, max_egress)
    if as_json:
        points = [{"capacity_factor": factor, **_report(run, goal)} for factor, run in swept.items()]
        print_json({"requests": len(trace), **_report(runs[1], goal), "sweep": points})
    else:
        _print(runs[1], swept, len(trace), goal)
    if chart is not None:
        write_chart(chart, runs[1], swept, warm_up, goal)


def _factors(sweep: str | None) -> list[float]:
    try:
        return [] if sweep is None else [float(factor) for factor in sweep.split(",")]
    except ValueError:
        raise InputError(f"--sweep is {quoted(sweep)}", "write it like 0.5,2,4") from None


def _report(outcomes: Mapping[str, Outcome], goal: FleetGoal) -> dict[str, object]:
    from nearcopy.replay.verdict import verdict_on

    winner, text, losses = verdict_on(outcomes, goal)
    policies = {name: asdict(outcome) for name, outcome in outcomes.items()}
    return {"policies": policies, "winner": winner, "verdict": " ".join(text), "loses_on": losses}


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _print(
    outcomes: Mapping[str, Outcome],
    sweep: Mapping[float, Mapping[str, Outcome]],
    requests: int,
    goal: FleetGoal,
) -> None:
    from nearcopy.replay.verdict import deciding_latency, verdict_on

    key, label = deciding_latency(outcomes, goal)
    worst = max(getattr(outcome, key) for outcome in outcomes.values()) or 1
    latencies = [["policy", "mean", "p95", "p99", "per byte", "local", "peer", "origin", ""]]
    loads = [["policy", "prefetches", "origin load", "origin bytes", "peer bytes", "busiest node", "setting"]]
    for name, o in outcomes.items():
        times = (o.mean_latency, o.p95_latency, o.p99_latency, o.mean_byte_latency)
        shares = map(_percent, (o.local_share, o.peer_share, o.origin_share))
        bar = "#" * round(_BAR * getattr(o, key) / worst)
        latencies.append([name, *("-" if time is None else figure(time) for time in times), *shares, bar])
        shares = map(_percent, (o.fill_share, o.origin_load, o.origin_byte_load, o.peer_byte_load))
        busiest = f"{o.busiest_egress:.1%} ({o.egress_ratio:.1f}x)" if o.busiest_node else "-"
        loads.append([name, *shares, busiest, o.setting])
    print(f"The last {outcomes['nearcopy'].requests:,} of {requests:,} requests:")
    for rows in (latencies, loads):
        print_rows(rows)
        print()
    print(*verdict_on(outcomes, goal).sentences, sep="\n")
    if sweep:
        print(f"\n{label.capitalize()} by capacity:")
        rows = [[f"x{f:g}", *(figure(getattr(o, key)) for o in run.values())] for f, run in sweep.items()]
        print_rows([["capacity", *outcomes], *rows])
