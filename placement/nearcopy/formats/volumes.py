"""Sites, requests and allocations."""

from collections.abc import Sequence

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, Table, read_table, write_table
from nearcopy.model.latency import LatencyMatrix

_REQUESTS = (Column("request"), Column("source"), Column("size", "number"))


def read_sites(path: FilePath, latency: LatencyMatrix | None = None) -> dict[str, float]:
    """Each site's capacity. Given a latency matrix, refuse a site that is not in it, by line."""
    table = read_table(path, (Column("site"), Column("capacity", "number")))
    table.refuse_repeats("site")
    if latency is not None:
        _refuse_unknown(table, "site", latency.targets, "add a column for it there")
    return dict(table.frame.select("site", "capacity").iter_rows())


def read_requests(path: FilePath, latency: LatencyMatrix | None = None) -> list[tuple[str, str, float]]:
    """(name, source, size) in order of arrival. Given a latency matrix, refuse a source that is not in it."""
    table = read_table(path, _REQUESTS)
    table.refuse_repeats("request")
    if latency is not None:
        _refuse_unknown(table, "source", latency.sources, "add a row for it there")
    return table.frame.select("request", "source", "size").rows()


def request_error(path: FilePath, request: str, error: InputError) -> InputError:
    """``error``, with the line on which ``request`` stands."""
    table = read_table(path, _REQUESTS)
    return table.error(table.frame["request"].index_of(request) or 0, error.cause, error.remedy)


def write_allocation(path: FilePath, parts: Sequence[tuple[str, str, float]]) -> None:
    frame = pl.DataFrame(parts, {"request": pl.String, "site": pl.String, "size": pl.Float64}, orient="row")
    if (frame["size"] == frame["size"].round()).all():
        frame = frame.cast({"size": pl.Int64})
    write_table(path, frame.to_dict())


def _refuse_unknown(table: Table, column: str, known: Sequence[str], remedy: str) -> None:
    names = table.frame[column]
    if len(rows := (~names.is_in(list(known))).arg_true()):
        raise table.error(rows[0], f"the latency matrix has no {column} {quoted(names[rows[0]])}", remedy)
