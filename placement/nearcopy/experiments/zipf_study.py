"""The study in Appendix B of Golubchik et al.: five disks of load 100 under Zipf demand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nearcopy.arrays import Ints
from nearcopy.disks import Disk, place
from nearcopy.disks.bounds import worst_case
from nearcopy.files import replacing

DISKS, LOAD = 5, 100
CLIENTS = DISKS * LOAD
THETAS = (0.0, 0.5, 1.0)


@dataclass(frozen=True)
class ZipfPoint:
    """Clients served, of 500."""

    theta: float
    storage: int
    guarantee: float
    sliding_window: int
    improved: int
    optimum: int  # the best plan known; it is proven if it equals the upper bound
    upper_bound: int


def zipf_clients(objects: int, theta: float, clients: int) -> Ints:
    """Object i draws clients in proportion to 1 / i^(1 - θ), rounded by largest remainder."""
    weights = np.arange(1, objects + 1) ** (theta - 1.0)
    exact = clients * weights / weights.sum()
    whole: Ints = exact.astype(np.int64)
    whole[np.argsort(whole - exact, kind="stable")[: clients - whole.sum()]] += 1
    return whole


def study(max_storage: int) -> Iterator[ZipfPoint]:
    """One point for each θ and each storage, with as many objects as slots."""
    for theta in THETAS:
        for storage in range(1, max_storage + 1):
            disks = [Disk(f"disk-{i}", storage, LOAD) for i in range(DISKS)]
            clients = zipf_clients(DISKS * storage, theta, CLIENTS).tolist()
            demand = {f"object-{i:03}": count for i, count in enumerate(clients)}
            best = place(disks, demand, algorithm="exact")
            plain, improved = (place(disks, demand, improve=improve).served for improve in (False, True))
            yield ZipfPoint(
                theta, storage, CLIENTS * worst_case(storage), plain, improved, best.served, best.upper_bound
            )


def draw(points: Sequence[ZipfPoint], path: Path) -> None:
    """One panel for each θ, in the format that the file's name asks for."""
    lines = {
        "guarantee": ("guarantee", "--", "0.45"),
        "sliding_window": ("Sliding-Window", "s-", "#d95f02"),
        "optimum": ("optimum", "-", "black"),
        "improved": ("with improvement (default)", "o", "#1b9e77"),
    }
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for panel, theta in zip(figure.subplots(1, len(THETAS), sharey=True), THETAS, strict=True):
        shown = [point for point in points if point.theta == theta]
        for field, (label, style, colour) in lines.items():
            shares = [100 * getattr(point, field) / CLIENTS for point in shown]
            panel.plot([point.storage for point in shown], shares, style, color=colour, label=label, ms=4)
        panel.set(title=f"θ = {theta:g}", xlabel="objects a disk holds")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.grid(alpha=0.25)
    figure.axes[0].set_ylabel("clients served (%)")
    figure.axes[-1].legend(loc="lower right", frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
