"""Logs are read a block at a time, so memory follows the distinct names and not the lines."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.shards import files_under
from nearcopy.formats.spilling import spilling
from nearcopy.formats.streams import ENCODING_VARIABLE, ahead
from nearcopy.formats.tables import table_writer, write_table
from nearcopy.logs import clients
from nearcopy.logs.detection import read_log
from nearcopy.logs.options import LogOptions, node_from_name
from nearcopy.logs.reading import Batch
from nearcopy.logs.report import ASSUMPTIONS, LogReport
from nearcopy.logs.requests import CUT_QUERY, NOT_UTF8, UNREADABLE, requests_of
from nearcopy.logs.roles import NotALogError
from nearcopy.logs.tally import RequestSums, doubts, in_downloads

_NO_SIZE = "no size"
_GIVE_FORMAT = "give the format string of the server's configuration with --log-format"
_REMEDIES = {
    CUT_QUERY: "set `strip_query_terms off` in squid.conf, or make each path one object with --query drop",
    NOT_UTF8: f"if the log was saved in a code page, name it, as in {ENCODING_VARIABLE}=cp1252",
    "unreadable time": f"{_GIVE_FORMAT}, or name another field with --field time=KEY",
    "no node": "check the field that holds the node, or add the clients' ranges to the table",
    UNREADABLE: f"if they are requests, put each format in a file of its own, or {_GIVE_FORMAT}",
}


def convert_logs(
    paths: Sequence[FilePath],
    output: FilePath | None,
    options: LogOptions | None = None,
    *,
    trace: bool = False,
    progress: Callable[[LogReport], None] = lambda _: None,
) -> LogReport:
    """Write the cacheable, successful reads of some logs as a demand table, or as a trace in the logs' order.

    A directory stands for every log under it. With no ``output`` the logs are only counted.
    """
    options = options or LogOptions()
    files = list({file.resolve(): file for path in paths for file in files_under(path)}.values())
    if output is not None and Path(output).resolve() in map(Path.resolve, files):
        raise InputError("the output is one of the logs", "write it somewhere else", output)
    weighs_bytes = options.objective == "bytes"
    logs, tally = _Logs(options), RequestSums(weighs_bytes and not trace)
    report = logs.report
    with ExitStack() as stack:
        write = stack.enter_context(_trace_writer(output, tally, options)) if trace and output else None
        for path, requests in logs.requests(files, required=set(map(Path, paths))):
            if trace and "time" not in requests:
                raise InputError("the log has no time", "name its key with --field time=KEY", path)
            if write:
                write(requests.select("time", "node", "object", "size", *["bytes_read"] * weighs_bytes))
            tally.add(requests)
            progress(report)
        if report.requests:
            objects = tally.objects()
            table = _with_sizes(tally.table(), _unsized(objects), options)
            report.nodes.update(dict(table.group_by("node").agg(pl.sum("count")).sort("node").iter_rows()))
            report.skipped += Counter({_NO_SIZE: report.requests - report.nodes.total()})
            report.requests = report.nodes.total()
            report.warnings += doubts(objects if options.unknown_size is None else objects.drop_nulls("size"))
        if not report.requests:
            reasons = ", ".join(f"{reason}: {count:,}" for reason, count in report.skipped.most_common())
            raise InputError(
                f"the logs hold no cacheable, successful read ({reasons or 'they are empty'})",
                next((_REMEDIES[why] for why, _ in report.skipped.most_common() if why in _REMEDIES), ""),
            )
    if output is not None and not trace:
        write_table(output, (in_downloads(table) if weighs_bytes else table).to_dict())
    return report


def _unsized(objects: pl.DataFrame) -> pl.Series:
    return objects.filter(pl.col("size").is_null())["object"]


def _with_sizes(rows: pl.DataFrame, unsized: pl.Series, options: LogOptions) -> pl.DataFrame:
    if options.unknown_size is None:
        return rows
    unknown = pl.col("object").is_in(unsized.implode())
    if options.unknown_size == "skip":
        return rows.filter(~unknown)
    return rows.with_columns(size=pl.when(unknown).then(options.unknown_size).otherwise("size"))


@contextmanager
def _trace_writer(
    output: FilePath, tally: RequestSums, options: LogOptions
) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Only the last line shows which objects have no size. If that matters, batches wait on disk."""
    with table_writer(output) as write:
        if options.unknown_size is None:
            yield write
            return
        with spilling() as batches:
            yield batches.add
            unsized = _unsized(tally.objects())
            for requests in batches:
                write(_with_sizes(requests, unsized, options))


class _Logs:
    """Reads files in turn, and keeps the report."""

    def __init__(self, options: LogOptions) -> None:
        self.report, self._options = LogReport(), options
        self._folders: dict[str, set[Path]] = defaultdict(set)  # of the files that named each node
        self._node_of_client: clients.NodeOf | None = None
        if options.node_by_range is not None:
            self._node_of_client = clients.by_range(options.node_by_range)
        elif options.node_by_hash is not None:
            self._node_of_client = clients.by_hash(options.node_by_hash)

    def requests(self, files: list[Path], required: set[Path]) -> Iterator[tuple[Path, pl.DataFrame]]:
        """A file that is no log is left out, unless it is ``required`` or there is no other."""
        refusals = []
        for path in files:
            try:
                with located(path):
                    yield from ((path, requests) for requests in self._file(path))
            except NotALogError as error:
                if path in required or str(path) in self.report.fields:
                    raise
                refusals.append(error)
                self._warn(f"left out {error}")
        if refusals and not self.report.fields:
            raise refusals[0]
        for node, folders in self._folders.items():
            if len(folders) > 1:
                self._warn(
                    f"files in {len(folders):,} folders became the one node {quoted(node)}; "
                    "if each folder is a node, use --node-pattern '([^/]+)/[^/]+$'"
                )
                break
        for reason, remedy in _REMEDIES.items():
            count = self.report.skipped[reason]
            # A few stray lines are usual.
            if count > (self.report.lines / 20 if reason == UNREADABLE else 0):
                self._warn(f"skipped {count:,} of {self.report.lines:,} lines as `{reason}`; {remedy}")

    def _file(self, path: Path) -> Iterator[pl.DataFrame]:
        report, node = self.report, self._options.node_of(path)
        skipped, hosted, kept = Counter[str](), 0, 0
        for batches, blank, headers, unreadable in ahead(read_log(path, self._options)):
            skipped += Counter({"blank": blank, "header": headers, UNREADABLE: unreadable})
            for batch in batches:
                self._describe(path, batch)
                requests, reasons = requests_of(batch, node or self._nodes(path, batch), self._options)
                skipped += reasons
                kept += len(requests)
                report.partial += requests["bytes_read"].count()
                hosted += int(requests["hosted"].sum()) if "hosted" in requests else 0
                report.lines += len(batch.frame)
                yield requests
        if skipped[UNREADABLE] and str(path) not in report.fields:
            raise self._no_format(skipped[UNREADABLE])
        report.formats.setdefault(str(path), None)
        report.requests += kept
        report.skipped += skipped
        report.lines = report.requests + report.skipped.total()
        if self._options.host and hosted < kept:
            self._warn(
                f"{path}: --host does nothing for {kept - hosted:,} requests whose lines name no host; "
                "say where it is with --log-format or --field host=KEY"
            )

    def _no_format(self, lines: int) -> NotALogError:
        if self._options.log_format is not None:
            return NotALogError("no line fits the log format", "give the format that wrote this file")
        if self._options.format != "auto":
            cause = f"no line is in the format {quoted(self._options.format)} ({UNREADABLE}: {lines:,})"
            return NotALogError(cause, "leave out --format to have it detected")
        return NotALogError("no line is in a known log format", f"if it is an access log, {_GIVE_FORMAT}")

    def _nodes(self, path: Path, batch: Batch) -> pl.Series | str:
        if self._node_of_client is not None:
            if "client" not in batch.frame:
                raise InputError(
                    "the log names no client", "say where it is with --field client=KEY or --log-format"
                )
            return clients.nodes_of_clients(batch.frame["client"], self._node_of_client)
        if "node" in batch.frame:
            return batch.frame["node"]
        self._folders[node := node_from_name(path)].add(path.absolute().parent)
        self.report.assumed[str(path)]["node"] = "the node is the file's name"
        return node

    def _describe(self, path: Path, batch: Batch) -> None:
        fields = dict(batch.choice.fields)
        if "method" not in fields and batch.frame["object"].str.contains(" HTTP/", literal=True).any():
            fields["method"] = fields["object"]
        has = {*fields, *(["size"] if {"length", "total"} & fields.keys() else [])}
        self.report.formats[str(path)] = batch.dialect.name
        self.report.fields[str(path)] = fields
        self.report.assumed[str(path)] = {role: what for role, what in ASSUMPTIONS.items() if role not in has}
        for warning in batch.choice.warnings:
            self._warn(warning)

    def _warn(self, warning: str) -> None:
        if warning not in self.report.warnings[-100:]:
            self.report.warnings.append(warning)
