"""The settings that let a coordinator allocate volumes."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from nearcopy.errors import InputError, located, quoted
from nearcopy.fleet.runtime.shared_flags import setting

if TYPE_CHECKING:
    from nearcopy_coordinator.storage.volume_ledger import Allocating

_PANEL = {"rich_help_panel": "Volumes"}


def volume_options(
    sites: Annotated[Path | None, setting("sites", "A table of site,capacity for volumes.", **_PANEL)] = None,
    site_latency: Annotated[
        Path | None, setting("site-latency", "A matrix of latencies from sources to sites.", **_PANEL)
    ] = None,
    volume_policy: Annotated[
        Literal["priced", "nearest", "uniform", "proportional"],
        setting("volume-policy", "How a site is chosen.", **_PANEL),
    ] = "priced",
    expected_fill: Annotated[
        float | None, setting("expected-fill", "The share of all sites, 0 to 1, that will be used.", **_PANEL)
    ] = None,
) -> "Allocating | None":
    if sites is None and site_latency is None:
        return None
    if sites is None or site_latency is None:
        raise InputError("sites and their latencies go together", "give both --sites and --site-latency")
    from nearcopy.formats.latency import read_latency_matrix
    from nearcopy.formats.volumes import read_sites
    from nearcopy.model.checks import MAX_CAPACITY, check_number
    from nearcopy.volumes.sites import Geography
    from nearcopy_coordinator.storage.volume_ledger import Allocating

    if expected_fill is not None:
        check_number(expected_fill, "--expected-fill", 1)
    latency = read_latency_matrix(site_latency)
    capacities = read_sites(sites, latency)
    with located(sites):
        Geography(capacities, latency)
        for site, capacity in capacities.items():
            check_number(capacity, f"the capacity of {quoted(site)}", MAX_CAPACITY, whole=True)
    whole = {site: int(capacity) for site, capacity in capacities.items()}
    return Allocating(whole, latency, volume_policy, expected_fill)
