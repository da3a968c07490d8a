"""Logs are read a block at a time, so memory follows the distinct names and not the lines."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from nearcopy.errors import InputError, located
from nearcopy.files import FilePath
from nearcopy.formats.shards import files_under
from nearcopy.formats.streams import Block, ahead, chunks, line_blocks
from nearcopy.formats.tables import table_writer, write_table
from nearcopy.logs import dialects
from nearcopy.logs.options import LogOptions, node_from_name
from nearcopy.model.checks import MAX_NAME_LENGTH, MAX_TOTAL

_UNREADABLE = "not a log line"
_COMPACT_ROWS = 1 << 20


@dataclass
class LogReport:
    """Every line is either a request or skipped for one reason."""

    lines: int = 0
    requests: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    nodes: Counter[str] = field(default_factory=Counter)  # requests at each
    formats: dict[str, str | None] = field(default_factory=dict)  # of each file; None for an empty one


def convert_logs(
    paths: Sequence[FilePath],
    output: FilePath | None,
    options: LogOptions | None = None,
    *,
    trace: bool = False,
    progress: Callable[[LogReport], None] = lambda _: None,
) -> LogReport:
    """Write the cacheable, successful reads of some logs as a demand table, or as a trace in the logs' order.

    A directory stands for every file under it. With no ``output`` the logs are only counted.
    """
    files = list({file.resolve(): file for path in paths for file in files_under(path)}.values())
    if output is not None and Path(output).resolve() in map(Path.resolve, files):
        raise InputError("the output is one of the logs", "write it somewhere else", output)
    report, tally = LogReport(), _Tally()
    with ExitStack() as stack:
        write: Callable[[pl.DataFrame], None] = lambda _: None  # noqa: E731
        if output is not None:
            write = stack.enter_context(table_writer(output)) if trace else tally.add
        for path in files:
            with located(path):
                for requests in _requests(path, options or LogOptions(), report):
                    if trace and "time" not in requests:
                        raise InputError("the log has no time", "name its key with --field time=KEY")
                    write(requests)
                    progress(report)
        if not report.requests:
            reasons = ", ".join(f"{reason}: {count:,}" for reason, count in report.skipped.most_common())
            raise InputError(f"the logs hold no cacheable, successful read ({reasons or 'they are empty'})")
    if output is not None and not trace:
        write_table(output, tally.table().to_dict())
    return report


def _requests(path: Path, options: LogOptions, report: LogReport) -> Iterator[pl.DataFrame]:
    name: str | None = None
    node, filled = options.node_of(path), False
    for name, lines, blanks, frame in ahead(_parsed(path, options)):
        report.lines += lines + blanks
        report.skipped += Counter({"blank": blanks, "header" if name else _UNREADABLE: lines - len(frame)})
        filled |= lines > 0
        if len(frame):
            if node is not None or "node" not in frame:
                frame = frame.with_columns(node=pl.lit(node or node_from_name(path)))
            host = name == "squid" if options.host is None else options.host
            yield _kept(_named(frame, options, host), options, report)
    if filled and name is None:
        raise InputError(
            "no line is in a known log format", "use common, combined, Squid, CloudFront or JSON lines"
        )
    report.formats[str(path)] = name


def _parsed(path: Path, options: LogOptions) -> Iterator[tuple[str | None, int, int, pl.DataFrame]]:
    """For each block: the format if it is known yet, the lines with text, those without, and their fields."""
    name: str | None = None if options.format == "auto" else options.format
    parse = None
    for every in ahead(map(_lines, line_blocks(chunks(path), clip=True))):
        lines = every.filter(every != "")
        if name := name or dialects.detect(lines):
            parse = parse or dialects.parser(name, options)
        yield (
            name,
            len(lines),
            len(every) - len(lines),
            parse(lines) if parse and len(lines) else pl.DataFrame(),
        )


def _lines(block: Block) -> pl.Series:
    # Clients put any bytes in a log. Only those in an object's name cost the line.
    data = block.data if block.data.isascii() else block.data.decode(errors="replace").encode()
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    # Polars would take a block that starts like a zlib stream for one.
    if data.startswith((b"x", b"\x1f", b"(")):
        data = b" " + data
    return pl.read_lines(data).to_series().str.strip_chars()


def _named(frame: pl.DataFrame, options: LogOptions, with_host: bool) -> pl.DataFrame:
    """Turn request targets into object names, which are decoded as a server would to find the file."""
    names = frame["object"]
    host = frame["host"].fill_null("") if "host" in frame else pl.repeat("", len(frame), eager=True)
    if not names.str.starts_with("/").all():
        absolute = names.str.contains("^https?://")
        bare = names.str.replace(
            "^https?://" if with_host else "^https?://[^/?]*/?", "" if with_host else "/"
        )
        names, host = bare, host.set(absolute.fill_null(False), "")
    if options.query == "drop":
        names = names.str.splitn("?", 2).struct[0]
    queried = names.str.contains("?", literal=True)
    if len(escaped := names.filter(names.str.contains("%", literal=True)).unique()):
        names = names.replace(escaped, pl.Series([_decoded(name) for name in escaped]))
    return frame.with_columns(object=host + names if with_host else names, queried=queried)


def _decoded(target: str) -> str:
    path, mark, query = target.partition("?")
    return unquote(path) + mark + query


def _kept(frame: pl.DataFrame, options: LogOptions, report: LogReport) -> pl.DataFrame:
    name, node, status = pl.col("object"), pl.col("node"), pl.col("status").cast(pl.Int16, strict=False)
    timed = "time" in frame
    # A line is skipped for the first test that it fails.
    tests = {
        _UNREADABLE: status.is_not_null() & pl.col("method").is_not_null() & (name != ""),
        "unreadable time": pl.col("time").is_finite() if timed else None,
        "not GET": pl.col("method") == "GET",
        "not successful": status.is_in([200, 203, 206, 304]),
        "not cacheable": (
            ~pl.col("cache").fill_null("").str.contains("(?i)no-store|private|^(by)?pass$")
            if "cache" in frame
            else None
        ),
        "has a query": ~pl.col("queried") if options.query == "skip" else None,
        "name too long": pl.max_horizontal(name.str.len_bytes(), node.str.len_bytes()) <= MAX_NAME_LENGTH,
        "name not UTF-8": ~(
            name.str.contains("\ufffd", literal=True)
            | node.str.contains("\ufffd", literal=True).fill_null(False)
        ),
        "no node": ~node.is_in(["", "-"]),
    }
    passed = frame.select(test.fill_null(False).alias(why) for why, test in tests.items() if test is not None)
    kept = pl.repeat(True, len(frame), eager=True)
    for column in passed:
        report.skipped += Counter({column.name: int((kept & ~column).sum())})
        kept &= column
    size = pl.col("size").cast(pl.Int64, strict=False)
    requests = frame.select(
        *(["time"] if timed else []),
        node,
        name,
        # A 304 has no body, so its bytes say nothing of the object.
        size=pl.when(status != 304, size.is_between(0, MAX_TOTAL)).then(size),
    ).filter(kept)
    report.requests += len(requests)
    report.nodes.update(dict(requests["node"].value_counts().iter_rows()))
    return requests


class _Tally:
    """Requests per node and object. Names are interned, or each would keep its whole block alive."""

    def __init__(self) -> None:
        self._names = [
            pl.col(name).cast(pl.Categorical(pl.Categories.random())) for name in ("node", "object")
        ]
        self._parts: list[pl.DataFrame] = []

    def add(self, requests: pl.DataFrame) -> None:
        self._parts.append(requests.select(*self._names, pl.lit(1, pl.Int64).alias("count"), "size"))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]) + _COMPACT_ROWS:
            self._parts = [self._summed()]

    def table(self) -> pl.DataFrame:
        return self._summed().cast({"node": pl.String, "object": pl.String}).sort("node", "object")

    def _summed(self) -> pl.DataFrame:
        return pl.concat(self._parts).group_by("node", "object").agg(pl.sum("count"), pl.max("size"))
