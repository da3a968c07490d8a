"""`nearcopy volumes`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.figures import figure


def register(app: typer.Typer) -> None:
    app.command()(volumes)


def volumes(
    sites: Annotated[Path, typer.Argument(help="A table: site,capacity.")],
    latency: Annotated[Path, typer.Argument(help="A matrix: a row for each source, a column for each site.")],
    requests: Annotated[Path, typer.Argument(help="A table in order of arrival: request,source,size.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the allocation: request,site,size.")
    ] = None,
    policy: Annotated[
        Literal["priced", "nearest", "uniform", "proportional", "offline"],
        typer.Option(help="How a site is chosen. Only offline sees later requests."),
    ] = "priced",
    seed: Annotated[int, typer.Option(help="For uniform and proportional.")] = 0,
    expected_fill: Annotated[
        float | None, typer.Option(help="For priced: the share of all capacity, 0 to 1, that will be used.")
    ] = None,
    method: Annotated[
        Literal["primal-dual", "lp"], typer.Option(help="How the optimum is found.")
    ] = "primal-dual",
    as_json: JsonFlag = False,
) -> None:
    """Give each storage request room near its source as it arrives, and compare with the optimum."""
    with progress("Reading") as show:
        from nearcopy.formats.latency import read_latency_matrix
        from nearcopy.formats.volumes import read_requests, read_sites, request_error, write_allocation
        from nearcopy.volumes import NoRoomError, Placement, optimum, place

        matrix = read_latency_matrix(latency)
        capacity, arrivals = read_sites(sites, matrix), read_requests(requests, matrix)
        show(f"Placing {len(arrivals):,} requests on {len(capacity):,} sites")
        try:
            best = optimum(capacity, matrix, arrivals, method=method)
        except NoRoomError as error:
            raise request_error(requests, error.request, error) from None
        placed: Placement = best
        if policy != "offline":
            placed = place(capacity, matrix, arrivals, policy=policy, seed=seed, expected_fill=expected_fill)
        if output is not None:
            write_allocation(output, placed.parts)
    if as_json:
        certificate = {"site_prices": best.site_prices, "source_values": best.source_values}
        print_json({"cost": placed.cost, "optimum": best.cost, "requests": len(arrivals), **certificate})
        return
    ratio = f" ({placed.cost / best.cost:.3f} × the optimum)" if best.cost else ""
    print_rows(
        [
            ("placed", f"{len(arrivals):,} requests in {len(placed.parts):,} parts"),
            ("cost", figure(placed.cost) + ratio),
            ("optimum", figure(best.cost)),
        ]
    )
