"""Logs of one JSON object to a line, after any prefix."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from nearcopy.formats.records import NUMBERS_AS_TEXT
from nearcopy.logs import dialects
from nearcopy.logs.dialects import Dialect
from nearcopy.logs.options import LogOptions
from nearcopy.logs.reading import SAMPLE_LINES, Batch, sampled
from nearcopy.logs.roles import Choice, choose_fields

KeyPath = tuple[str, ...]  # the way into nested objects

# A record starts the line or follows a prefix, in which only syslog's structured data has quotes.
SIGN = r'^(?:[^"{]*|[^"{]*(?:\[[^\]]*\])+ *\u{feff}?)\{\s*".*\},?$'
# nginx writes a dash or nothing for a variable with no value, even where the format has no quotes around it.
_NO_VALUE = r'([A-Za-z0-9_]": *)-? *([,}])'
# The endings of keys that servers leave out of most records, so that a sample may well miss them.
_RARE_KEYS = {
    "cache": ("control",),
    "range": ("range",),
    "query": ("args", "query", "string"),
    "size": ("size", "bytes"),
}
_SURROGATE = re.compile("[\ud800-\udfff]")
_DEPTH = 8
_PARTS = 16
_FEW_LINES = 256


class JsonSample:
    """The keys of some records, named with a dot for each step inwards, and their values."""

    def __init__(self, lines: pl.Series) -> None:
        self.paths: dict[str, KeyPath] = {}
        self.values: dict[str, list[str]] = defaultdict(list)
        self.add(lines)

    def add(self, lines: pl.Series) -> None:
        for line in _with_nulls(_records(lines)).drop_nulls():
            for path, value in _leaves(_decoded(line)):
                self.paths.setdefault(name := ".".join(path), path)
                if len(values := self.values[name]) < 4 * SAMPLE_LINES and value is not None:
                    values.append(value)


class JsonReader:
    def __init__(self, sample: JsonSample, options: LogOptions) -> None:
        self._sample, self._options = sample, options
        self._searched: set[str] = set()  # the roles whose rare keys have turned up
        self._choose()

    def __call__(self, lines: pl.Series) -> Iterator[Batch]:
        self._learn_rare_keys(lines)
        paths = {role: self._sample.paths.get(name, (name,)) for role, name in self.choice.fields.items()}
        frame = json_columns(lines, paths)
        # Polars gives a list, such as that of a header's values, as its JSON text.
        lists = [role for role in ("cache", "length", "range", "host", "client") if role in frame]
        yield Batch(frame.with_columns(pl.col(lists).str.strip_chars('[]" ')), self._dialect, self.choice)

    def _choose(self) -> None:
        values, named = self._sample.values, self._options.named_fields
        if values.keys() >= dialects.AGENT_KEYS:
            self._dialect, choice = dialects.AGENT, Choice(dialects.AGENT_FIELDS | named)
        else:
            rewrites = dialects.CLOUDFRONT.rewrites if dialects.from_cloudfront(values) else ()
            choice = choose_fields(values, named)
            if choice.fields["object"] == "reqPath":  # Akamai leaves off the first slash.
                rewrites = (("object", "^/?", "/"),)
            # Without escape=json, nginx writes bytes of the target as \xHH.
            self._dialect = Dialect("json", rewrites=(*rewrites, ("object", r"\\x([0-9A-Fa-f]{2})", "%${1}")))
        self.choice = Choice(self._options.in_use(choice.fields), choice.warnings, choice.bare_paths)

    def _learn_rare_keys(self, lines: pl.Series) -> None:
        missing = sorted(_RARE_KEYS.keys() - self.choice.fields.keys() - self._searched)
        if not missing or self._dialect is dialects.AGENT:
            return
        found = _with_keys(lines, [ending for role in missing for ending in _RARE_KEYS[role]])
        for role in missing:
            if len(telling := _with_keys(found, _RARE_KEYS[role])):
                self._searched.add(role)
                self._sample.add(sampled(telling).gather_every(4))
                self._choose()


def json_columns(lines: pl.Series, paths: Mapping[str, KeyPath]) -> pl.DataFrame:
    """The value at each path, as text. A line that is no JSON object gives nulls."""
    return _columns(_records(lines).fill_null("{}"), paths)


def _with_keys(lines: pl.Series, endings: Sequence[str]) -> pl.Series:
    """Plain literals are found several times faster than a pattern in any case."""
    spellings = [spell(ending) for ending in endings for spell in (str.lower, str.title, str.upper)]
    return lines.filter(lines.str.contains("|".join(f'{spelling}":' for spelling in spellings)))


def _records(lines: pl.Series) -> pl.Series:
    """Each line's JSON object, or null."""
    if not (lines.str.starts_with("{") & lines.str.ends_with("}")).all():
        lines = lines.str.strip_suffix(",").str.extract(r'\{\s*".*\}$', 0)
    if lines.str.contains(r"\x", literal=True).any():  # JSON has no such escape, so keep it as text.
        lines = lines.str.replace_many(["\\\\", "\\x"], ["\\\\", "\\\\x"])
    return lines


def _with_nulls(records: pl.Series) -> pl.Series:
    return records.str.replace_all(_NO_VALUE, "${1}null${2}")


def _columns(records: pl.Series, paths: Mapping[str, KeyPath]) -> pl.DataFrame:
    """Polars reads many times faster, but only if every line is sound. So close in on those that are not."""
    with suppress(OSError, pl.exceptions.PolarsError):
        text = io.BytesIO()
        records.to_frame().write_csv(text, include_header=False, quote_style="never")
        text.seek(0)
        frame = pl.read_ndjson(text, schema=_schema(list(paths.values())))
        columns = {}
        for name, (key, *inner) in paths.items():
            columns[name] = frame[key]
            for step in inner:
                columns[name] = columns[name].struct.field(step)
        if frame.height == len(records):
            return pl.DataFrame(columns)
    if records.str.contains(_NO_VALUE).any():
        return _columns(_with_nulls(records), paths)
    if len(records) > _FEW_LINES:
        part = len(records) // _PARTS + 1
        return pl.concat(_columns(records.slice(at, part), paths) for at in range(0, len(records), part))
    rows = [dict(_leaves(_decoded(record))) for record in records]
    return pl.DataFrame(
        pl.Series(name, [r.get(path) for r in rows], pl.String) for name, path in paths.items()
    )


def _decoded(line: str) -> object:
    try:
        return NUMBERS_AS_TEXT.decode(line)
    except (ValueError, RecursionError):
        return None


def _leaves(value: object, above: KeyPath = ()) -> Iterator[tuple[KeyPath, str | None]]:
    """Each plain value of a record, with the way to it. A list of them counts as one."""
    if isinstance(value, dict):
        for key, inner in value.items() if len(above) < _DEPTH else ():
            yield from _leaves(inner, (*above, key))
    elif above:
        if isinstance(value, list):
            value = ", ".join(item for item in value if isinstance(item, str))
        yield above, _SURROGATE.sub("\ufffd", value) if isinstance(value, str) else None


def _schema(paths: list[KeyPath]) -> dict[str, Any]:
    below = {key: [path[1:] for path in paths if path[0] == key and path[1:]] for key, *_ in paths}
    return {key: pl.Struct(_schema(inner)) if inner else pl.String for key, inner in below.items()}
