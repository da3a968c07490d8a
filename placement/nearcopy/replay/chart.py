"""The picture of a replay."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nearcopy.adaptive.goal import DEFAULT_GOAL, FleetGoal
from nearcopy.errors import InputError
from nearcopy.files import FilePath, replacing
from nearcopy.replay.outcome import Outcome
from nearcopy.replay.verdict import deciding_latency

_COLOURS = {
    "lru": "#999999",
    "cooperative-lru": "#e69f00",
    "consistent-hash": "#56b4e9",
    "distant-lru": "#d55e00",
    "cooperative-s3fifo": "#0072b2",
    "valued": "#cc79a7",
    "nearcopy": "#00583f",
}


def chart_format(path: FilePath) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".svg", ".png", ".pdf"):
        raise InputError("the chart's format is unknown", "end its name in .svg, .png or .pdf", path)
    return suffix[1:]


def write_chart(
    path: FilePath,
    outcomes: Mapping[str, Outcome],
    sweep: Mapping[float, Mapping[str, Outcome]],
    warm_up: float,
    goal: FleetGoal = DEFAULT_GOAL,
) -> None:
    """Mean latency by policy, along the trace, and if there is a ``sweep``, by capacity.

    The first and the last show the latency that the verdict is on. The timeline is always that of a request.
    """
    key, label = deciding_latency(outcomes, goal)
    figure = Figure(figsize=(13 if sweep else 10, 3.6), layout="constrained")
    means, timeline, *rest = figure.subplots(
        1, 3 if sweep else 2, width_ratios=[2, 3, 2][: 3 if sweep else 2]
    )
    for name, outcome in outcomes.items():
        style = {"color": _COLOURS[name], "linewidth": 2.2 if name == "nearcopy" else 1.3}
        means.bar_label(means.barh(name, getattr(outcome, key), color=_COLOURS[name]), fmt="%.4g", padding=3)
        points = len(outcome.timeline)
        timeline.plot((np.arange(points) + 0.5) * 100 / points, outcome.timeline, **style)
        for axes in rest:
            axes.plot(
                sorted(sweep), [getattr(sweep[f][name], key) for f in sorted(sweep)], marker="o", **style
            )
    means.set(title=f"{label.capitalize()} after warm-up")
    means.margins(x=0.18)
    means.invert_yaxis()
    timeline.axvspan(0, 100 * warm_up, color="#eeeeee", zorder=0)
    timeline.set(
        title="Along the trace" + ", per request" * (key != "mean_latency"),
        xlabel="% of requests (warm-up shaded)",
        xlim=(0, 100),
        ylim=(0, None),
    )
    for axes in rest:
        axes.set(title="By capacity", xlabel="times the topology's", ylim=(0, None))
        axes.set_xscale("log" if min(sweep) > 0 else "linear")
        axes.set_xticks(sorted(sweep), [f"{factor:g}" for factor in sorted(sweep)])
        axes.minorticks_off()
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with replacing(path) as file:
        figure.savefig(file, format=chart_format(path), dpi=110)
