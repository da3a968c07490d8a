"""Each log format, as a function from lines to the same few columns.

The columns are ``time`` in seconds and, as text, ``method``, ``status``, ``object`` and ``size``;
and where the log has them, ``host``, ``node`` and ``cache``. What a line lacks is null.
"""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.formats.records import NUMBERS_AS_TEXT
from nearcopy.formats.values import seconds
from nearcopy.logs.options import JSON_KEYS, LogOptions

Parser = Callable[[pl.Series], pl.DataFrame]

_SAMPLE_LINES = 200
_SIGNS = {
    "cloudfront": r"^#Fields:|^\d{4}-\d\d-\d\d\t\d\d:\d\d:\d\d\t",
    "json": r'^\s*\{\s*"',
    "squid": r"^\d+\.\d+ +-?\d+ \S+ \w+/\d{3} ",
    "common": r'\[\d\d/\w{3}/\d{4}:[^\]]*\] +"',
}
_LINE = pl.col("line")
# These two are anchored and never backtrack, which makes them several times faster than the third.
_COMMON = (
    r'^[^\[]*\[(?<time>[^\]]*)\] "(?<method>[A-Z]+) (?<object>[^ "]+) HTTP/[0-9.]+" '
    r"(?<status>[0-9]{3}) (?<size>[0-9-]+)"
)
_SQUID = (
    r"^(?<time>[0-9.]+) +-?[0-9]+ +[^ ]+ [A-Z_]+/(?<status>[0-9]{3}) (?<size>[0-9]+) "
    r"(?<method>[^ ]+) (?<object>[^ ]+) "
)
# The lines that are left: brackets before the time, spaces or quotes in the target, or no protocol.
_ODD_COMMON = (
    r'\[(?<time>[0-9]{2}/[^\]]*)\] +"(?<method>[^ "]+) (?<object>.+?)(?: HTTP/[0-9.]+)?" +'
    r"(?<status>[0-9]{3}) +(?<size>[0-9-]+)"
)


def detect(lines: pl.Series) -> str | None:
    """The format that most lines look like."""
    for sample in (lines.head(_SAMPLE_LINES), lines):
        votes = {name: int(sample.str.contains(sign).sum()) for name, sign in _SIGNS.items()}
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
    return None


def parser(name: str, options: LogOptions) -> Parser:
    if name == "cloudfront":
        return _CloudFront(options.node_field)
    if name == "json":
        return _Json(options)
    node = _by_position(options.node_field)
    return lambda lines: (_squid if name == "squid" else _common)(lines, node)


def _by_position(field: str | None) -> list[pl.Expr]:
    if field is None:
        return []
    if not re.fullmatch(r"-?[1-9][0-9]{0,3}", field):
        raise InputError(
            f"the fields of this log have no names, such as {quoted(field)}",
            "give the node's position: 1 for the first field, -1 for the last",
        )
    fields = _LINE.str.extract_all(r'"(?:[^"\\]|\\.)*"|\[[^\]]*\]|\S+')
    index = int(field) - (int(field) > 0)
    return [fields.list.get(index, null_on_oob=True).str.strip_chars('"').alias("node")]


def _common_seconds(text: pl.Series) -> pl.Series:
    times = text.str.to_datetime("%d/%b/%Y:%H:%M:%S %z", time_unit="ms", strict=False)
    return times.dt.epoch("ms") / 1e3


def _matched(lines: pl.Series, pattern: str, node: list[pl.Expr]) -> pl.DataFrame:
    return lines.to_frame("line").select(_LINE.str.extract_groups(pattern).struct.unnest(), *node)


def _common(lines: pl.Series, node: list[pl.Expr]) -> pl.DataFrame:
    frame = _matched(lines, _COMMON, node)
    if frame["time"].has_nulls():
        odd = frame["time"].is_null().arg_true()
        again = _matched(lines.gather(odd), _ODD_COMMON, node)
        frame = pl.DataFrame([cells.scatter(odd, again[cells.name]) for cells in frame])
    return frame.with_columns(time=_common_seconds(frame["time"]))


def _squid(lines: pl.Series, node: list[pl.Expr]) -> pl.DataFrame:
    return _matched(lines, _SQUID, node).cast({"time": pl.Float64}, strict=False)


class _CloudFront:
    """Tab-separated columns, named by the latest ``#Fields`` line."""

    def __init__(self, node_field: str | None) -> None:
        self._node = (node_field or "x-edge-location").lower()
        self._names: list[str] = []

    def __call__(self, lines: pl.Series) -> pl.DataFrame:
        starts = sorted({0, *lines.str.starts_with("#Fields:").arg_true()})
        frames = []
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
            if lines[start].startswith("#Fields:"):
                self._names = lines[start].lower().split()[1:]
            rows = lines[start:stop]
            if len(rows := rows.filter(~rows.str.starts_with("#"))):
                frames.append(self._rows(rows))
        return pl.concat(frames, how="diagonal") if frames else pl.DataFrame()

    def _rows(self, lines: pl.Series) -> pl.DataFrame:
        needed = ["date", "time", "cs-method", "sc-status", "cs-uri-stem", self._node]
        if missing := [name for name in needed if name not in self._names]:
            raise InputError(
                f"no `#Fields` line names the column {quoted(missing[0])}", "keep the log's header"
            )
        used = {*needed, "sc-bytes", "cs(host)", "cs-uri-query"}.intersection(self._names)
        last = max(map(self._names.index, used))
        parts = lines.str.splitn("\t", last + 2).struct.unnest()
        frame = pl.DataFrame({name: parts[:, self._names.index(name)] for name in used})

        def column(name: str) -> pl.Expr:
            return pl.nth(frame.columns.index(name)) if name in used else pl.lit(None, pl.String)

        query = (
            pl.when(column("cs-uri-query") != "-").then("?" + column("cs-uri-query")).otherwise(pl.lit(""))
        )
        return frame.select(
            time=seconds(frame["date"] + "T" + frame["time"] + "Z"),
            method="cs-method",
            status="sc-status",
            object=pl.col("cs-uri-stem") + query,
            size=column("sc-bytes"),
            host=column("cs(host)"),
            node=column(self._node),
        )


class _Json:
    """One object on each line. Its keys are learnt from the first lines."""

    def __init__(self, options: LogOptions) -> None:
        self._named = {**options.fields, **({"node": options.node_field} if options.node_field else {})}
        self._paths: dict[str, tuple[str, ...]] = {}

    def __call__(self, lines: pl.Series) -> pl.DataFrame:
        self._paths = self._paths or self._learn(lines)
        frame = self._whole(lines)
        if frame is None:
            frame = self._one_by_one(lines)
        # The object may be a whole request line. With no method or status, a line is a successful read.
        target, request = pl.col("object"), r"^([A-Z]+) (.*) HTTP/[0-9.]+$"
        defaults = {"method": pl.lit("GET"), "status": pl.lit("200"), "size": pl.lit(None, pl.String)}
        if frame["object"].str.contains(" HTTP/", literal=True).any():
            defaults["method"] = target.str.extract(request)
            target = target.str.replace(request, "${2}")
        frame = frame.with_columns(object=target, **{k: v for k, v in defaults.items() if k not in frame})
        if "time" not in frame:
            return frame
        text = frame["time"]
        common = text.str.contains(r"^[0-9]{2}/[A-Z]").any()
        return frame.with_columns(time=_common_seconds(text) if common else seconds(text))

    def _learn(self, lines: pl.Series) -> dict[str, tuple[str, ...]]:
        sample = lines.filter(lines.str.contains(_SIGNS["json"])).head(_SAMPLE_LINES)
        keys = {".".join(path).lower(): path for line in sample for path in _paths(_record(line))}
        paths = {}
        for name, usual in JSON_KEYS.items():
            candidates = [self._named[name]] if name in self._named else usual
            if found := [keys[key.lower()] for key in candidates if key.lower() in keys]:
                paths[name] = found[0]
            elif name in self._named or name == "object":
                raise InputError(
                    f"the first lines have no key {quoted(candidates[0])} for the {name}",
                    f"name one with --field {name}=KEY; they have {quoted(', '.join(keys))}",
                )
        return paths

    def _whole(self, lines: pl.Series) -> pl.DataFrame | None:
        """Polars reads a block many times faster, but only if every line is sound."""
        with suppress(OSError, pl.exceptions.PolarsError):
            text = io.BytesIO()
            lines.to_frame().write_csv(text, include_header=False, quote_style="never")
            text.seek(0)
            frame = pl.read_ndjson(text, schema=_schema(list(self._paths.values())))
            columns = {}
            for name, (key, *inner) in self._paths.items():
                columns[name] = frame[key]
                for step in inner:
                    columns[name] = columns[name].struct.field(step)
            return pl.DataFrame(columns) if frame.height == len(lines) else None
        return None

    def _one_by_one(self, lines: pl.Series) -> pl.DataFrame:
        def follow(value: Any, path: tuple[str, ...]) -> str | None:
            for key in path:
                value = value.get(key) if isinstance(value, dict) else None
            return (
                value.encode(errors="surrogatepass").decode(errors="replace")
                if isinstance(value, str)
                else None
            )

        records = [_record(line) for line in lines]
        return pl.DataFrame(
            [
                pl.Series(name, [follow(r, path) for r in records], pl.String)
                for name, path in self._paths.items()
            ]
        )


def _record(line: str) -> object:
    try:
        return NUMBERS_AS_TEXT.decode(line)
    except (ValueError, RecursionError):
        return None


def _paths(value: object, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The way to each plain value of a record."""
    if isinstance(value, dict) and len(above) < 8:
        for key, inner in value.items():
            yield from _paths(inner, (*above, key))
    elif above and not isinstance(value, list):
        yield above


def _schema(paths: list[tuple[str, ...]]) -> dict[str, Any]:
    below = {key: [path[1:] for path in paths if path[0] == key and path[1:]] for key, *_ in paths}
    return {key: pl.Struct(_schema(inner)) if inner else pl.String for key, inner in below.items()}
