"""Draws the sweeps and the claims."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from nearcopy.experiments.scaling import PHASES, Row
from nearcopy.files import replacing

# Per row of panels: its label, the factor on its values, and its columns.
_PANELS = (
    ("seconds", 1, ("seconds", *(f"{phase}_seconds" for phase in PHASES))),
    ("rounds", 1, ("rounds",)),
    ("messages", 1, ("messages",)),
    ("MB moved", 1e-6, ("bytes",)),
    ("peak MB per actor", 1e-6, ("peak_memory",)),
    ("busiest worker's CPU\nover an even share", 1, ("busiest_share",)),
    ("gap (%)", 100, ("gap",)),
)
_GROWING_BY_FACTORS = ("nodes", "objects", "actors")


def draw_scaling(rows: Sequence[Row], path: Path) -> None:
    """A column of panels for each sweep."""
    sweeps = list(dict.fromkeys(row["sweep"] for row in rows))
    shown = [panel for panel in _PANELS if any(row[panel[2][0]] is not None for row in rows)]
    figure = Figure(figsize=(2.4 * len(sweeps), 1.7 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), len(sweeps), sharex="col", squeeze=False)
    for panels, (label, factor, columns) in zip(grid, shown, strict=True):
        panels[0].set_ylabel(label)
        for panel, sweep in zip(panels, sweeps, strict=True):
            own = [row for row in rows if row["sweep"] == sweep and row[columns[0]] is not None]
            for column in columns:
                name = "in all" if column == "seconds" else column.removesuffix("_seconds").replace("_", "-")
                colour = "black" if column == columns[0] else None
                values = [factor * row[column] for row in own]
                panel.plot(_column(own, sweep), values, "o-", ms=3, color=colour, label=name)
            finish_panel(panel, _column(own, sweep), log=sweep in _GROWING_BY_FACTORS)
    for panel, sweep in zip(grid[-1], sweeps, strict=True):
        panel.set_xlabel(sweep)
    lines, names = grid[0][0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False)
    save(figure, path)


def draw_claims(tables: Mapping[str, Sequence[Row]], path: Path) -> None:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    rounds, managers, worst = figure.subplots(1, 3)

    for benefits, style, label in (("zipf", "o-", "Zipf demand"), ("equal", "x--", "all benefits equal")):
        rows = [row for row in tables["rounds"] if row["benefits"] == benefits]
        rounds.plot(_column(rows, "nodes"), _column(rows, "rounds"), style, label=label)
    rounds.set(title="Selection", xlabel="nodes in the group", ylabel="most rounds")
    rounds.yaxis.set_major_locator(MaxNLocator(integer=True))
    finish_panel(rounds, _column(rows, "nodes"), log=True)

    capacities = _column(tables["managers"], "capacity")
    managers.plot(capacities, _column(tables["managers"], "fair_share"), color="0.5", label="fair share")
    managers.plot(capacities, _column(tables["managers"], "managed"), "o", label="counted")
    managers.set(title="Managers", xlabel="a node's capacity", ylabel="objects managed")
    finish_panel(managers, capacities[::3])

    nodes = _column(tables["worst_case"], "nodes")
    for algorithm in ("greedy", "amortizing"):
        worst.plot(nodes, _column(tables["worst_case"], algorithm), "o-", label=algorithm)
    worst.set(title="Greedy's worst case", xlabel="nodes", ylabel="cost / optimum")
    finish_panel(worst, nodes)

    for panel in (rounds, managers, worst):
        panel.legend(frameon=False)
    save(figure, path)


def _column(rows: Sequence[Row], name: str) -> list[Any]:
    return [row[name] for row in rows]


def finish_panel(panel: Axes, ticks: Sequence[float], log: bool = False) -> None:
    if log:
        panel.set_xscale("log")
        panel.minorticks_off()
    short = EngFormatter(sep="")
    panel.set_xticks(
        ticks, [short(tick) if tick >= 1000 and not tick % 1000 else f"{tick:g}" for tick in ticks]
    )
    panel.set_ylim(0, 1.1 * panel.dataLim.ymax if panel.dataLim.ymax > 0 else 1)
    panel.grid(alpha=0.25)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)
