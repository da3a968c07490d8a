"""Logs whose columns a header names: W3C extended logs, and logs exported as tables."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from nearcopy.errors import InputError
from nearcopy.formats.columns import Column, WantedColumns, folded
from nearcopy.formats.delimited import first_records, read_delimited
from nearcopy.formats.streams import MAX_LINE_BYTES, Block
from nearcopy.logs.dialects import CLOUDFRONT, Dialect, from_cloudfront
from nearcopy.logs.options import LogOptions
from nearcopy.logs.reading import SAMPLE_LINES, Batch
from nearcopy.logs.roles import Choice, choose_fields, roles_of

# A prefix has no quotes outside syslog's brackets, so a client's own text never passes for a header.
_PREFIX = r'^(?:(?:[^"#{\[\t]|\[[^\]]*\])* )?'
W3C_HEADER = f"(?i){_PREFIX}#Fields:"
W3C_ROW = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}\t[0-9]{2}:[0-9]{2}:[0-9]{2}\t"

_DIRECTIVE = f"(?i){_PREFIX}#(?:Version|Software|Date|Remark|Start-Date|End-Date):|^#"


class W3cReader:
    """Columns between tabs or spaces, named by the latest ``#Fields`` line."""

    def __init__(self, options: LogOptions) -> None:
        self._options = options
        self._names: list[str] = []
        self._prefix_words = 0  # before the header, and so before each row
        self._choices: dict[tuple[str, ...], Choice] = {}

    def __call__(self, lines: pl.Series) -> Iterator[Batch]:
        marked = lines.str.contains("#", literal=True).arg_true()
        headers = marked.filter(lines.gather(marked).str.contains(W3C_HEADER)).to_list()
        starts = sorted({0, *headers})
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
            if start or headers[:1] == [0]:
                prefix, _, names = lines[start].partition("#")
                self._prefix_words = len(prefix.split())
                self._names = re.findall(r"[^\s,;]+", names.partition(":")[2])
                start += 1
            rows = lines[start:stop]
            if len(marked):
                rows = rows.filter(~rows.str.contains(_DIRECTIVE))
            if len(rows):
                yield self._batch(rows)

    def _batch(self, rows: pl.Series) -> Batch:
        if not self._names:
            raise no_header()
        if self._prefix_words:
            rows = rows.str.replace(f"^(?:[^ ]+ +){{{self._prefix_words}}}", "")
        if (names := tuple(self._names)) not in self._choices:
            sample = _split(rows.head(SAMPLE_LINES), len(names))
            values = {name: cells.drop_nulls().to_list() for name, cells in zip(names, sample, strict=True)}
            self._choices[names] = _choice(values, self._options)
        choice = self._choices[names]
        places = {role: names.index(name) for role, name in choice.fields.items()}
        columns = _split(rows, max(places.values()) + 1)
        frame = pl.DataFrame({role: columns[place] for role, place in places.items()})
        return Batch(frame, CLOUDFRONT if from_cloudfront(names) else Dialect("w3c"), choice)


def no_header() -> InputError:
    return InputError("no `#Fields` line names the columns", "keep the log's header")


def _split(rows: pl.Series, count: int) -> list[pl.Series]:
    """The first ``count`` columns."""
    # A spreadsheet may have saved the log with commas or semicolons. The first mark of a row is a separator.
    marks = rows.head(SAMPLE_LINES).str.extract("[\t ,;]", 0).drop_nulls().mode().sort()
    tabs = rows.head(SAMPLE_LINES).str.contains("\t", literal=True).any()
    separator: str = "\t" if tabs or marks.is_empty() else marks[0]
    if separator != "\t" and rows.str.contains(f'{separator}"', literal=True).any():  # A cell may hold one.
        cells = (rows + separator).str.extract_all(f'(?:"(?:[^"]|"")*"|[^{separator}]*){separator}')
        columns = (cells.list.get(place, null_on_oob=True) for place in range(count))
        return [column.str.strip_suffix(separator).str.strip_chars('"') for column in columns]
    return rows.str.splitn(separator, count + 1).struct.unnest().get_columns()[:count]


def _choice(sample: dict[str, list[str]], options: LogOptions) -> Choice:
    choice = choose_fields(sample, options.named_fields)
    return Choice(options.in_use(choice.fields), choice.warnings, choice.bare_paths)


class TableHead(NamedTuple):
    line: int  # of the header
    sample: dict[str, list[str]]


def table_head(first: Block, options: LogOptions) -> TableHead | None:
    """The first record whose cells name enough of a log's fields, if there is one."""
    named = {folded(key) for key in options.named_fields.values()}

    def is_header(cells: Sequence[str]) -> bool:
        roles = {roles[0] for cell in cells if len(cell) < 40 and (roles := roles_of(cell))}
        if len(cells) > 1 and named & {*map(folded, cells)} and "object" in options.fields:
            return True
        # A demand table has an object and a size too, but is no log.
        return len(roles) > 1 and bool(roles & {"time", "method", "status"})

    heads = []
    for records in first_records(first.data[:MAX_LINE_BYTES].decode(errors="ignore")).values():
        for index, (line, cells, _, _) in enumerate(records):
            if is_header(cells):
                rows = [record.cells for record in records[index + 1 :]]
                sample = {
                    name: [row[i] for row in rows if i < len(row)] for i, name in enumerate(cells) if name
                }
                heads.append(TableHead(line, sample))
                break
    return max(heads, key=lambda head: len(head.sample), default=None)


def read_log_table(
    head: TableHead, first: Block, rest: Iterator[Block], options: LogOptions
) -> Iterator[Batch]:
    choice = _choice(head.sample, options)
    dialect = Dialect("table", rewrites=CLOUDFRONT.rewrites if from_cloudfront(head.sample) else ())
    wanted = WantedColumns([Column(name) for name in dict.fromkeys(map(folded, choice.fields.values()))])
    for cells in read_delimited(first, rest, wanted):
        frame = pl.DataFrame({role: cells.frame[folded(name)] for role, name in choice.fields.items()})
        yield Batch(frame, dialect, choice)
