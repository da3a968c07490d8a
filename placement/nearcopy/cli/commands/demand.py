"""`nearcopy demand`: access logs to a demand table or a trace."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, printable, progress
from nearcopy.errors import InputError, quoted

if TYPE_CHECKING:
    from nearcopy.logs import LogReport

# Spelled out, because `--help` must not load the readers.
FormatName = Literal[
    "auto", "s3", "alb", "haproxy", "artifactory", "nexus", "envoy", "squid", "common",
    "cloudfront", "w3c", "json", "table",
]  # fmt: skip


def register(app: typer.Typer) -> None:
    app.command()(demand)


def demand(
    logs: Annotated[list[Path], typer.Argument(help="Log files, compressed or not, or directories of them.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The table to write.")] = None,
    trace: Annotated[
        bool, typer.Option("--trace", help="Write each request with its time, for replay.")
    ] = False,
    format_name: Annotated[
        FormatName,
        typer.Option("--format", help="`common` covers the combined format of nginx, Apache and Varnish."),
    ] = "auto",
    log_format: Annotated[
        str | None, typer.Option(help="The format string of your nginx or Apache configuration.")
    ] = None,
    node: Annotated[str | None, typer.Option(help="The node of every line.")] = None,
    node_field: Annotated[
        str | None, typer.Option(help="The key, column or position (1, -1) that holds the node.")
    ] = None,
    node_pattern: Annotated[
        str | None,
        typer.Option(help="A regular expression whose first group finds the node in a file's path."),
    ] = None,
    node_by_range: Annotated[
        Path | None,
        typer.Option(metavar="TABLE", help="Map clients to nodes by a table of `range` and `node`."),
    ] = None,
    node_by_hash: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Share clients among these nodes by hash.")
    ] = None,
    field: Annotated[
        list[str] | None,
        typer.Option(metavar="WHAT=KEY", help="A key, column or position, as in object=request.uri."),
    ] = None,
    query: Annotated[
        Literal["keep", "drop", "skip"],
        typer.Option(help="Keep a query string in the name, drop it, or skip such requests."),
    ] = "keep",
    host: Annotated[
        bool | None,
        typer.Option("--host/--no-host", help="Start names with the host. Squid's do by default."),
    ] = None,
    unknown_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE|skip", help="Give objects with no size this one, or leave them out."),
    ] = None,
    as_json: JsonFlag = False,
    objective: Annotated[
        Literal["requests", "bytes"],
        typer.Option(help="For bytes, a range counts as the part of a download that it is."),
    ] = "requests",
) -> None:
    """Turn access logs into a demand table or a trace."""
    from nearcopy.logs import LogOptions, convert_logs

    fields = {}
    for pair in field or []:
        name, _, fields[name] = pair.partition("=")
        if not fields[name]:
            raise InputError(f"--field is {quoted(pair)}", "write it like object=request.uri")
    options = LogOptions(
        format=format_name,
        log_format=log_format,
        node=node,
        node_field=node_field,
        node_pattern=node_pattern,
        node_by_range=node_by_range,
        node_by_hash=None if node_by_hash is None else [name.strip() for name in node_by_hash.split(",")],
        fields=fields,
        query=query,
        host=host,
        unknown_size=None if unknown_size is None else _size(unknown_size),
        objective=objective,
    )
    with progress("Reading") as show:
        report = convert_logs(
            logs, output, options, trace=trace, progress=lambda so_far: show(f"Read {so_far.lines:,} lines")
        )
    for warning in report.warnings:
        print(f"nearcopy: warning: {printable(warning)}", file=sys.stderr)
    if as_json:
        print_json(vars(report))
        return
    nodes = sorted(report.nodes)
    counted = "by their bytes" if objective == "bytes" else "as whole downloads; see --objective bytes"
    print_rows(
        [
            *_readings(report),
            ("lines", f"{report.lines:,}"),
            ("requests", f"{report.requests:,}"),
            *[("ranges and 304s", f"{report.partial:,}, counted {counted}")] * bool(report.partial),
            *((f"skipped: {reason}", f"{count:,}") for reason, count in report.skipped.most_common()),
            ("nodes", ", ".join(nodes[:5]) + (f" and {len(nodes) - 5:,} more" if len(nodes) > 5 else "")),
            ("written to", output or "nowhere; name a file with -o"),
        ]
    )


def _size(text: str) -> int | Literal["skip"]:
    from nearcopy.model.document import parse_bytes

    return "skip" if text == "skip" else parse_bytes(f"{text}B" if text.isdecimal() else text)


def _readings(report: LogReport) -> Iterator[tuple[str, str]]:
    """How the files were read, once for all that were read alike."""
    ways = Counter(
        (report.formats[path], tuple(fields.items()), tuple(report.assumed[path].items()))
        for path, fields in report.fields.items()
    )
    for (name, fields, assumed), files in ways.items():
        yield "format", f"{name}, in {files:,} files" if files > 1 else f"{name}"
        yield "fields", ", ".join(f"{role}={field}" for role, field in fields)
        yield from ((f"assumed: {role}", what) for role, what in assumed)
