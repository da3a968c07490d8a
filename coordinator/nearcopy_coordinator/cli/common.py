"""What the commands that talk to a coordinator share."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from nearcopy.cli.output import figure, print_json, print_rows
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR
from nearcopy.fleet.options import CoordinatorAddress, composed, credential_options, number_setting
from nearcopy.fleet.status import PlanSummary

if TYPE_CHECKING:
    from nearcopy.client import Admin, Credentials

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


def optional_figure(number: float | None) -> str:
    return "-" if number is None else figure(number)


def percent(gap: float | None) -> str:
    return "-" if gap is None else f"{gap:.2%}"


def print_summary(plan: PlanSummary, json: bool) -> None:
    if json:
        print_json(asdict(plan))
        return
    print_rows(
        [
            ("proposal", plan.proposal) if plan.version is None else ("version", plan.version),
            ("reason", plan.reason),
            ("cost before", optional_figure(plan.cost_before)),
            ("cost after", optional_figure(plan.cost)),
            ("gap", percent(plan.gap)),
            ("copies", f"{plan.copies:,}"),
            ("to move", f"{plan.moves:,} copies, {plan.move_bytes:,} bytes"),
        ]
    )
    if plan.version is None:
        print(f"Nothing has changed yet. To run this plan: nearcopy apply {plan.proposal}")
