"""`nearcopy demand`: access logs to a demand table or a trace."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError, quoted


def register(app: typer.Typer) -> None:
    app.command()(demand)


def demand(
    logs: Annotated[list[Path], typer.Argument(help="Log files, compressed or not, or directories of them.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The table to write.")] = None,
    trace: Annotated[
        bool, typer.Option("--trace", help="Write each request with its time, for replay.")
    ] = False,
    log_format: Annotated[
        Literal["auto", "common", "squid", "cloudfront", "json"],
        typer.Option("--format", help="`common` covers the combined format of nginx, Apache and Varnish."),
    ] = "auto",
    node: Annotated[str | None, typer.Option(help="The node of every line.")] = None,
    node_field: Annotated[
        str | None, typer.Option(help="The key, column or position (1, -1) that holds the node.")
    ] = None,
    node_pattern: Annotated[
        str | None,
        typer.Option(help="A regular expression whose first group finds the node in a file's path."),
    ] = None,
    field: Annotated[
        list[str] | None,
        typer.Option(metavar="WHAT=KEY", help="A key of a JSON log, as in object=request.uri."),
    ] = None,
    query: Annotated[
        Literal["keep", "drop", "skip"],
        typer.Option(help="Keep a query string in the name, drop it, or skip such requests."),
    ] = "keep",
    host: Annotated[
        bool | None,
        typer.Option("--host/--no-host", help="Start names with the host. Squid's do by default."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn access logs into a demand table or a trace."""
    from nearcopy.logs import LogOptions, convert_logs

    fields = {}
    for pair in field or []:
        name, _, fields[name] = pair.partition("=")
        if not fields[name]:
            raise InputError(f"--field is {quoted(pair)}", "write it like object=request.uri")
    options = LogOptions(
        format=log_format,
        node=node,
        node_field=node_field,
        node_pattern=node_pattern,
        fields=fields,
        query=query,
        host=host,
    )
    with progress("Reading") as show:
        report = convert_logs(
            logs, output, options, trace=trace, progress=lambda so_far: show(f"Read {so_far.lines:,} lines")
        )
    if as_json:
        print_json(vars(report))
        return
    nodes = sorted(report.nodes)
    print_rows(
        [
            ("lines", f"{report.lines:,}"),
            ("requests", f"{report.requests:,}"),
            *((f"skipped: {reason}", f"{count:,}") for reason, count in report.skipped.most_common()),
            ("nodes", ", ".join(nodes[:5]) + (f" and {len(nodes) - 5:,} more" if len(nodes) > 5 else "")),
            ("written to", output or "nowhere; name a file with -o"),
        ]
    )
