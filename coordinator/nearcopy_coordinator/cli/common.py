"""What the commands that talk to a coordinator share."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from nearcopy.cli.output import print_json, print_rows
from nearcopy.figures import figure
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR
from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy.fleet.runtime.shared_flags import (
    CoordinatorAddress,
    composed,
    credential_options,
    number_setting,
    setting,
)

if TYPE_CHECKING:
    from nearcopy.client import Admin, Credentials
    from nearcopy.model.pools import PoolDemand

PANEL = "Operate a fleet"


@composed(credentials=credential_options)
def _admin(
    credentials: "Credentials",
    coordinator: CoordinatorAddress = DEFAULT_COORDINATOR,
    timeout: Annotated[
        float, number_setting("timeout", "Seconds to wait, apart from planning.", 0.001, 1e6)
    ] = 10,
) -> "Admin":
    from nearcopy.client import Admin

    return Admin(coordinator, credentials, timeout=timeout)


connected = composed(client=_admin)


def pool_demand_option(
    pool_demand_file: Annotated[
        Path | None, setting("pool-demand", "A table of pools' demand: pool, object, demand.")
    ] = None,
) -> "Mapping[str, PoolDemand]":
    if pool_demand_file is None:
        return {}
    from nearcopy.formats.disks import read_demand_of_pools

    return read_demand_of_pools(pool_demand_file)


def optional_figure(number: float | None) -> str:
    return "-" if number is None else figure(number)


def percent(gap: float | None) -> str:
    return "-" if gap is None else f"{gap:.2%}"


def print_summary(plan: PlanSummary, json: bool) -> None:
    if json:
        print_json(asdict(plan))
        return
    rows = [("proposal", plan.proposal) if plan.version is None else ("version", str(plan.version))]
    rows.append(("reason", plan.reason))
    if plan.cost is not None or not plan.pools:
        rows += [
            ("cost before", optional_figure(plan.cost_before)),
            ("cost after", optional_figure(plan.cost)),
            ("gap", percent(plan.gap)),
            ("copies", f"{plan.copies:,}"),
            ("to move", f"{plan.moves:,} copies, {plan.move_bytes:,} bytes"),
        ]
    if plan.max_egress is not None:
        kept = "within" if plan.egress_kept else "above"
        rows.append(("busiest node", f"{plan.egress_ratio:.2f} times the mean, {kept} {plan.max_egress:g}"))
    for pool in plan.pools:
        before = "" if pool.served_before is None else f"{pool.served_before:,} without moving; "
        served = f"serves {pool.served:,} of {pool.demand:,} clients ({before}at most {pool.upper_bound:,})"
        rows.append((f"pool {pool.name}", f"{served}, {pool.moves:,} of {pool.copies:,} copies to move"))
    print_rows(rows)
    if plan.version is None:
        print(f"Nothing has changed yet. To run this plan: nearcopy apply {plan.proposal}")
