"""From a log's fields to requests: names, sizes and times, and the reasons to skip a line."""

import re
from collections import Counter
from urllib.parse import unquote

import polars as pl

from nearcopy.logs.options import LogOptions
from nearcopy.logs.reading import Batch
from nearcopy.logs.times import log_seconds
from nearcopy.model.checks import MAX_NAME_LENGTH, MAX_TOTAL

UNREADABLE = "not a log line"
CUT_QUERY = "query cut off"
NOT_UTF8 = "name not UTF-8"

_REQUEST_LINE = r"^([A-Z]+) (.*) HTTP/[0-9.]+$"
_BACKSLASH = re.compile(rb'\\(?:x([0-9A-Fa-f]{2})|(["\\]))')


def requests_of(
    batch: Batch, nodes: pl.Series | str, options: LogOptions
) -> tuple[pl.DataFrame, Counter[str]]:
    """The cacheable, successful reads of a batch, and how many lines were skipped for each reason.

    The columns are ``time`` if the log has one, ``node``, ``object`` and ``size``; ``whole``, which says that
    the size is not just what a range shows; ``bytes_read``, of a range or a 304; ``host``, if names leave it
    out, or ``hosted``, if they start with it; and ``bare``, where a query may be lost.
    """
    frame = batch.frame.with_columns(node=pl.lit(nodes))
    for role, pattern, replacement in batch.dialect.rewrites:
        if role in frame and frame[role].str.contains(pattern).any():
            frame = frame.with_columns(pl.col(role).str.replace_all(pattern, replacement))
    if "method" in frame and (frame["method"].str.len_bytes() > len("GET / HTTP")).any():
        frame = frame.with_columns(pl.col("method").str.replace(_REQUEST_LINE, "${1}"))
    if not batch.dialect.exact_names and frame["object"].str.contains(" HTTP/", literal=True).any():
        method = pl.col("method") if "method" in frame else pl.col("object").str.extract(_REQUEST_LINE)
        frame = frame.with_columns(method=method, object=pl.col("object").str.replace(_REQUEST_LINE, "${2}"))
    numbers = [_whole_numbers(frame[role]) for role in ("status", "size", "length", "total") if role in frame]
    defaults = {"method": pl.lit("GET"), "status": pl.lit(200), "size": pl.lit(None, pl.Int64)}
    frame = frame.with_columns(
        *numbers, **{role: value for role, value in defaults.items() if role not in frame}
    )
    if "time" in frame:
        text = frame["date"] + "T" + frame["time"] + "Z" if "date" in frame else frame["time"]
        frame = frame.with_columns(time=log_seconds(text, batch.time_form))
    frame = _sized(_named(frame, batch, options))
    kept, skipped = _kept(frame, batch, options)
    columns = [
        name
        for name in ("time", "node", "object", "size", "whole", "bytes_read", "host", "hosted", "bare")
        if name in frame
    ]
    return frame.select(columns).filter(kept), skipped


def _whole_numbers(text: pl.Series) -> pl.Series:
    """Null for anything else. Exports write 200.0, 5,000 and 200 OK."""
    numbers = text.cast(pl.Int64, strict=False)
    unknown = text.null_count() + (text == "-").sum()
    if numbers.null_count() > unknown:
        numbers = text.str.strip_suffix(".0").cast(pl.Int64, strict=False)
    if numbers.null_count() > unknown:
        if text.name == "status":
            text = text.str.replace(" [A-Za-z -]*$", "")
        grouped = text.str.contains(r"^[1-9][0-9]{0,2}(?:[.,' \u00a0\u202f][0-9]{3})+(?:[.,]0{1,2})?$")
        bare = text.str.replace(r"[.,]0{1,2}$", "")
        digits = bare.str.replace_all("[^0-9]", "").zip_with(
            grouped.fill_null(False), bare.str.replace(",", ".")
        )
        floats = digits.cast(pl.Float64, strict=False)
        numbers = floats.set(floats != floats.floor(), None).cast(pl.Int64, strict=False)
    return numbers.set(~numbers.is_between(0, MAX_TOTAL), None)


def _named(frame: pl.DataFrame, batch: Batch, options: LogOptions) -> pl.DataFrame:
    """Turn request targets into object names, which are decoded as a server would to find the file."""
    names, exact = frame["object"], batch.dialect.exact_names
    if batch.dialect.root:
        names = batch.dialect.root + names
    host = frame["host"].replace("-", None) if "host" in frame else None
    if "query" in frame:
        query = frame["query"].str.strip_prefix("?")
        joined = (~query.is_in(["", "-"]) & ~names.str.contains("?", literal=True)).fill_null(False)
        names = (names + "?" + query).zip_with(joined, names)
    if proxied := not exact and not names.str.starts_with("/").all():
        names, host = _without_origin(names, host)
    columns = {"queried": names.str.contains("?", literal=True), "cut": names.str.ends_with("?")}
    if options.query == "drop":
        names = names.str.splitn("?", 2).struct[0]
    elif batch.choice.bare_paths:
        columns["bare"] = ~columns["queried"]
    elif proxied and columns["cut"].any():  # Squid cuts queries off in any format.
        columns["bare"] = columns["cut"]
    if not exact:
        names = _decoded(names, batch.dialect.backslashes)
    if host is not None:
        host = host.str.strip_suffix(":443").str.strip_suffix(":80")
        if batch.dialect.with_host if options.host is None else options.host:
            names = host.fill_null("").str.to_lowercase() + names
            columns["hosted"] = host.is_not_null()
        elif options.host is None:
            columns["host"] = host
    return frame.drop("host", strict=False).with_columns(object=names, **columns)


def _without_origin(targets: pl.Series, hosts: pl.Series | None) -> tuple[pl.Series, pl.Series | None]:
    """A proxy logs whole URLs. Take the host from those."""
    absolute = (targets.str.starts_with("http://") | targets.str.starts_with("https://")).fill_null(False)
    if not absolute.any():
        return targets, hosts
    _, _, host, path = targets.str.splitn("/", 4).struct.unnest()
    if host.str.contains("?", literal=True).any():  # A query may follow the host at once.
        host, path = targets.str.extract_groups("^https?://([^/?]*)/?(.*)").struct.unnest()
    paths = ("/" + path.fill_null("")).zip_with(absolute, targets)
    return paths, host.set(~absolute, None) if hosts is None else host.zip_with(absolute, hosts)


def _decoded(targets: pl.Series, backslashes: bool) -> pl.Series:
    def decode(target: str) -> str:
        if backslashes and "\\" in target:
            raw = _BACKSLASH.sub(lambda m: m[2] or bytes([int(m[1], 16)]), target.encode())
            target = raw.decode(errors="replace")
        path, mark, query = target.partition("?")
        return unquote(path) + mark + query

    escaped = targets.filter(targets.str.contains(r"[%\\]" if backslashes else "%")).unique()
    return targets.replace(escaped, pl.Series(list(map(decode, escaped)))) if len(escaped) else targets


def _sized(frame: pl.DataFrame) -> pl.DataFrame:
    """The most that each reply shows of its object's size, and what it sent if that was only a part."""
    status = pl.col("status")
    # Content-Length leaves out the headers, and holds even if the client hung up.
    body = pl.coalesce("length", "size") if "length" in frame else pl.col("size")
    sent = pl.coalesce("size", body)
    total = pl.col("total") if "total" in frame else pl.lit(None, pl.Int64)
    if "range" in frame and (frame["status"] == 206).any():
        # A Range or Content-Range header, or the last byte alone.
        pattern = r"^(?:(?:bytes[= ])?(?<first>[0-9]+)-)?(?<last>[0-9]*)(?:/(?:(?<of>[0-9]+)|\*))?$"
        parts = frame["range"].str.extract_groups(pattern).struct.unnest()
        first, last, of = (pl.lit(_whole_numbers(cells.replace("", None))) for cells in parts)
        # A client may ask for more than there is, so only the bytes that were sent count.
        reach = pl.min_horizontal(last + 1, first + body).clip(upper_bound=MAX_TOTAL)
        body = pl.when(status == 206).then(pl.coalesce(reach, body)).otherwise(body)
        total = pl.coalesce(total, of)
    # A 304 has no body, so its bytes say nothing of the object.
    size = pl.coalesce(total, pl.when(status != 304).then(body))
    return frame.with_columns(
        size=size,
        whole=size.is_not_null() & (total.is_not_null() | (status != 206)),
        bytes_read=pl.when(status == 206).then(sent).when(status == 304).then(0),
    )


def _kept(frame: pl.DataFrame, batch: Batch, options: LogOptions) -> tuple[pl.Series, Counter[str]]:
    name, node, status, method = map(pl.col, ("object", "node", "status", "method"))
    # A line is skipped for the first test that it fails.
    tests = {
        UNREADABLE: status.is_not_null() & method.is_not_null() & ((name != "") | (status >= 400)),
        "unreadable time": pl.col("time").is_finite() if "time" in frame else None,
        "not GET": method.str.strip_chars().is_in(batch.dialect.reads),
        "not successful": status.is_in([200, 203, 206, 304]),
        "not cacheable": (
            ~pl.col("cache").fill_null("").str.contains("(?i)no-store|private|^(by)?pass$")
            if "cache" in frame
            else None
        ),
        "has a query": ~pl.col("queried") if options.query == "skip" else None,
        CUT_QUERY: ~pl.col("cut") if batch.dialect.cuts_queries and options.query == "keep" else None,
        "name too long": pl.max_horizontal(name.str.len_bytes(), node.str.len_bytes()) <= MAX_NAME_LENGTH,
        NOT_UTF8: ~(
            name.str.contains("\ufffd", literal=True)
            | node.str.contains("\ufffd", literal=True).fill_null(False)
        ),
        "no node": ~node.is_in(["", "-"]),
    }
    passed = frame.select(test.fill_null(False).alias(why) for why, test in tests.items() if test is not None)
    kept, skipped = pl.repeat(True, len(frame), eager=True), Counter[str]()
    for column in passed:
        if not column.all():
            skipped[column.name] = int((kept & ~column).sum())
            kept &= column
    return kept, +skipped
