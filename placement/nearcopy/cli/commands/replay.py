"""`nearcopy replay`: a trace against nearcopy and the usual policies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.arguments import TopologyFile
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
        Path, typer.Argument(metavar="TRACE", help="A table of node,object[,size][,time].")
    ],
    replans: Annotated[int | None, typer.Option(help="How many times to replan.", show_default="40")] = None,
    interval: Annotated[
        str | None, typer.Option(help="Replan by the trace's clock: 90s, 15m, 6h, 1d.")
    ] = None,
    warm_up: Annotated[float, typer.Option(help="The fraction of the requests that is not measured.")] = 0.25,
    sweep: Annotated[str | None, typer.Option(help="Also try capacities times these, as 0.5,2,4.")] = None,
    chart: Annotated[Path | None, typer.Option(help="Draw the result in an SVG, PNG or PDF file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a trace against LRU, cooperative LRU, consistent hashing and nearcopy."""
    from nearcopy import formats
    from nearcopy import replay as simulation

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
                replans=40 if replans is None else replans,
                interval=period,
                warm_up=warm_up,
                progress=lambda policy, done: show(f"Replaying {policy}: {done:.0%}"),
            )
            for factor, fleet in fleets.items()
        }
    swept = runs if factors else {}
    if as_json:
        points = [{"capacity_factor": factor, **_report(run)} for factor, run in swept.items()]
        print_json({"requests": len(trace), **_report(runs[1]), "sweep": points})
    else:
        _print(runs[1], swept, len(trace))
    if chart is not None:
        write_chart(chart, runs[1], swept, warm_up)


def _factors(sweep: str | None) -> list[float]:
    try:
        return [] if sweep is None else [float(factor) for factor in sweep.split(",")]
    except ValueError:
        raise InputError(f"--sweep is {quoted(sweep)}", "write it like 0.5,2,4") from None


def _best_other(outcomes: Mapping[str, Outcome]) -> str:
    return min(
        (name for name in outcomes if name != "nearcopy"), key=lambda name: outcomes[name].mean_latency
    )


def _verdict(outcomes: Mapping[str, Outcome]) -> str:
    rival = _best_other(outcomes)
    ours, theirs = outcomes["nearcopy"].mean_latency, outcomes[rival].mean_latency
    if ours < theirs:
        return f"nearcopy wins: its mean latency is {1 - ours / theirs:.1%} below that of {rival}."
    if ours == theirs:
        return f"nearcopy does not win: {rival} has the same mean latency."
    return f"nearcopy does not win: the mean latency of {rival} is {1 - theirs / ours:.1%} lower."


def _report(outcomes: Mapping[str, Outcome]) -> dict[str, object]:
    rival = _best_other(outcomes)
    return {
        "policies": {name: asdict(outcome) for name, outcome in outcomes.items()},
        "winner": "nearcopy" if outcomes["nearcopy"].mean_latency < outcomes[rival].mean_latency else rival,
        "verdict": _verdict(outcomes),
    }


def _print(
    outcomes: Mapping[str, Outcome], sweep: Mapping[float, Mapping[str, Outcome]], requests: int
) -> None:
    worst = max(outcome.mean_latency for outcome in outcomes.values()) or 1
    rows = [["policy", "mean", "p95", "p99", "local", "peer", "origin", "prefetches", "origin load", ""]]
    for name, o in outcomes.items():
        shares = (o.local_share, o.peer_share, o.origin_share, o.fill_share, o.origin_load)
        latencies = map(figure, (o.mean_latency, o.p95_latency, o.p99_latency))
        bar = "#" * round(_BAR * o.mean_latency / worst)
        rows.append([name, *latencies, *(f"{share:.1%}" for share in shares), bar])
    print(f"The last {outcomes['nearcopy'].requests:,} of {requests:,} requests:")
    print_rows(rows)
    print(_verdict(outcomes))
    if sweep:
        print("\nMean latency by capacity:")
        rows = [[f"x{f:g}", *(figure(o.mean_latency) for o in run.values())] for f, run in sweep.items()]
        print_rows([["capacity", *outcomes], *rows])
