"""Draws the fleet's sweeps."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from nearcopy.experiments.charts import finish_panel, save
from nearcopy.experiments.fleet.measurement import Row

# Each panel's title, and the label of each of its columns.
_PANELS = {
    "lookup p99 (ms)": {
        "join_lookup_p99_ms": "joining",
        "traffic_lookup_p99_ms": "traffic",
        "admissions_lookup_p99_ms": "admissions",
    },
    "seconds": {
        "join_seconds": "to join",
        "version_worst_seconds": "to a version",
        "converge_seconds": "to converge",
    },
    "kB/s to one agent": {"steady_kb_per_second": "admissions"},
    "cores under traffic": {"traffic_cpu": "coordinator", "traffic_planner_cpu": "planning"},
    "peak MB": {"coordinator_mb": "coordinator, planning", "agent_mb": "a real agent"},
}


def draw(rows: Sequence[Row], path: Path) -> None:
    """A row of panels for each sweep."""
    sweeps = list(dict.fromkeys(row["sweep"] for row in rows))
    figure = Figure(figsize=(2.7 * len(_PANELS), 2.6 * len(sweeps)), layout="constrained")
    for panels, sweep in zip(figure.subplots(len(sweeps), len(_PANELS), squeeze=False), sweeps, strict=True):
        own = [row for row in rows if row["sweep"] == sweep]
        for panel, (title, columns) in zip(panels, _PANELS.items(), strict=True):
            for column, label in columns.items():
                points = [row for row in own if row.get(column) is not None]
                panel.plot(
                    [row[sweep] for row in points], [row[column] for row in points], "o-", ms=3, label=label
                )
            panel.set(title=title, xlabel=sweep)
            panel.legend(frameon=False, fontsize="small")
            panel.update_datalim([(row[sweep], 0) for row in own])
            finish_panel(panel, [row[sweep] for row in own], log=True)
    save(figure, path)
