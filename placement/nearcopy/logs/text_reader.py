"""Logs whose fields are told apart by their places in the line."""

import re
from collections.abc import Iterator, Sequence
from functools import cache

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.logs.dialects import Dialect
from nearcopy.logs.layouts import LineLayout, dialect_layout, user_layout
from nearcopy.logs.options import LogOptions
from nearcopy.logs.reading import Batch
from nearcopy.logs.roles import Choice, choose_fields, roles_of

_POSITION = "-?[1-9][0-9]{0,3}"
_TWO_NUMBERS = r'"GET (?<object>[^ "]+)[^"]*" 200 (?<a>[0-9]+) (?<b>[0-9]+)(?: |$)'
_FIELD = r'"(?:[^"\\]|\\.)*"|\[[^\]]*\]|\S+'


@cache
def layouts_of(dialect: Dialect) -> list[LineLayout]:
    return [(user_layout if dialect.name == "custom" else dialect_layout)(text) for text in dialect.layouts]


def fitting_lines(dialect: Dialect, lines: pl.Series) -> list[int]:
    """How many of the lines each layout fits."""
    excluded = dialect.unless is not None and lines.str.contains(dialect.unless).any()
    patterns = [layout.search_pattern() for layout in layouts_of(dialect)]
    return [0 if excluded else int(lines.str.contains(pattern).sum()) for pattern in patterns]


def first_good(votes: Sequence[int]) -> int:
    """The first that fits over half as many lines as the best. A looser one may also fit a few odd lines."""
    return next((index for index, count in enumerate(votes) if 2 * count > max(votes)), 0)


class TextReader:
    """Reads with the layout that fits the sample, and tries the dialect's others on the rest."""

    def __init__(self, dialect: Dialect, sample: pl.Series, options: LogOptions) -> None:
        self._dialect, layouts = dialect, layouts_of(dialect)
        best = layouts[first_good(fitting_lines(dialect, sample))]
        named = {role: key.lstrip("$") for role, key in options.named_fields.items()}
        self._positions = {role: int(key) for role, key in named.items() if re.fullmatch(_POSITION, key)}
        named = {role: key for role, key in named.items() if role not in self._positions}
        if dialect.name != "custom":
            # The keys given with --field are meant for the JSON logs and tables of the same run.
            if "node" in named and options.node_field:
                raise InputError(
                    f"the fields of this log have no names, such as {quoted(named['node'])}",
                    "give the node's position: 1 for the first field, -1 for the last",
                )
            named = {}
        self._layouts: list[tuple[LineLayout, dict[str, str]]] = []
        for layout in dict.fromkeys([best, *layouts]):
            choice = _choice(layout, sample, named) if dialect.name == "custom" else _known_choice(layout)
            fields = options.in_use(choice.fields)
            self._layouts.append((layout, fields))
            if layout is best:
                shown = {role: f"${name}" for role, name in fields.items()}
                shown |= {role: f"field {position}" for role, position in self._positions.items()}
                doubts = (
                    _size_doubts(sample) if dialect.name == "common" and "size" not in self._positions else []
                )
                self._choice = Choice(shown, choice.warnings + doubts, choice.bare_paths)

    def __call__(self, lines: pl.Series) -> Iterator[Batch]:
        frame = _read(lines, *self._layouts[0])
        for layout, fields in self._layouts[1:]:
            if not frame["object"].has_nulls():
                break
            rows = frame["object"].is_null().arg_true()
            frame = _patched(frame, rows, _read(lines.gather(rows), layout, fields))
        if self._positions:
            parts = lines.str.extract_all(_FIELD)
            frame = frame.with_columns(
                parts.list.get(place - (place > 0), null_on_oob=True).str.strip_chars('"').alias(role)
                for role, place in self._positions.items()
            )
        yield Batch(frame, self._dialect, self._choice, self._layouts[0][0].time_form)


def _size_doubts(sample: pl.Series) -> list[str]:
    """Of two numbers after the status, the size is the one that depends on the object and on nothing else."""
    lines = sample.filter(sample.str.contains('" 200 [0-9]+ [0-9]+(?: |$)'))
    if lines.is_empty():
        return []
    replies = lines.str.extract_groups(_TWO_NUMBERS).struct.unnest().drop_nulls()
    first, second = ((replies.n_unique(["object", name]), -replies[name].n_unique()) for name in ("a", "b"))
    if second >= first or replies["object"].is_unique().all():
        return []
    return [
        "took the first number after the status for the size, but the second looks more like it; "
        "give the format string of the server's configuration with --log-format"
    ]


@cache
def _known_choice(layout: LineLayout) -> Choice:
    return _choice(layout, pl.Series(dtype=pl.String), {})


def _choice(layout: LineLayout, lines: pl.Series, named: dict[str, str]) -> Choice:
    names = [name for name in layout.fields if roles_of(name) or name in named.values()]
    if not named.get("object") and not any("object" in roles_of(name) for name in names):
        raise InputError("the log format has no request", "it needs $request, $request_uri, $uri, %r or %U")
    sample: dict[str, list[str]] = {name: [] for name in names}
    if len(lines):
        found = lines.str.extract_groups(layout.search_pattern(names)).struct.unnest()
        sample = {name: [] if name == "time" else found[name].drop_nulls().to_list() for name in names}
    return choose_fields(sample, named)


def _read(lines: pl.Series, layout: LineLayout, fields: dict[str, str]) -> pl.DataFrame:
    def captured(text: pl.Series, pattern: str) -> pl.DataFrame:
        groups = text.str.extract_groups(pattern).struct.unnest()
        return groups.select(pl.col(name).alias(role) for role, name in fields.items())

    quick = layout.quick_pattern(fields.values())
    frame = captured(lines, quick)
    if frame["object"].has_nulls():
        # Finding where the match starts, with no captures, is quick too. It cuts off a syslog prefix.
        rows = frame["object"].is_null().arg_true()
        cut = lines.gather(rows).str.extract(layout.search_pattern(), 0)
        again = captured(cut, quick)
        if len(odd := (again["object"].is_null() & cut.is_not_null()).arg_true()):
            # A line that was cut short runs on into the next one's request, and is no target with quotes.
            whole = cut.gather(odd).str.replace(r'^.*"[A-Z]+ /[^"]*\] "[A-Z]+ /.*', "")
            again = _patched(again, odd, captured(whole, layout.search_pattern(fields.values())))
        frame = _patched(frame, rows, again)
    return frame


def _patched(frame: pl.DataFrame, rows: pl.Series, patch: pl.DataFrame) -> pl.DataFrame:
    """``frame`` with these ``rows`` taken from ``patch``, which may have other columns."""
    if patch["object"].null_count() == len(patch):
        return frame
    order = pl.int_range(len(frame), dtype=pl.UInt32, eager=True)
    order = order.scatter(rows, pl.int_range(len(frame), len(frame) + len(rows), dtype=pl.UInt32, eager=True))
    return pl.concat([frame, patch], how="diagonal")[order]
