"""What a reader asks of a table, and how that is matched with the header."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import polars as pl

from nearcopy.arrays import Ints
from nearcopy.errors import InputError, quoted

MAX_COLUMNS = 16_384

_LABEL_NAMES = ("node", "source", "from")


@dataclass(frozen=True)
class Column:
    """Text is kept as written. Numbers are finite and not negative; whole ones become Int64.

    A time becomes seconds since the epoch.
    """

    name: str
    kind: Literal["text", "number", "whole", "time"] = "text"
    required: bool = True  # must the table have it?
    blanks: bool = False  # may a cell be empty? It is then null.


class Cells(NamedTuple):
    """Some rows of a file, not yet checked."""

    columns: list[Column]
    frame: pl.DataFrame
    lines: Ints | None  # None for a file that has no lines
    separator: str = ""


@dataclass(frozen=True)
class WantedColumns:
    """The named columns, and with ``others`` every other one, under its own name.

    With ``labels``, the first column is read as that, whatever the header calls it, unless
    another is called `node`, `source` or `from`.
    """

    named: Sequence[Column]
    others: Column | None = None
    labels: Column | None = None

    def missing(self, header: Sequence[str]) -> list[str]:
        present = set(map(folded, header))
        return [c.name for c in self.named if c.required and c.name not in present]

    def match(self, header: Sequence[str], line: int | None) -> dict[int, Column]:
        """The column to read from each position of the header."""
        if len(header) > MAX_COLUMNS:
            raise InputError(
                f"the table has {len(header):,} columns", f"the limit is {MAX_COLUMNS:,}", line=line
            )
        if missing := self.missing(header):
            needed = ", ".join(column.name for column in self.named if column.required)
            raise InputError(
                f"the table has no column `{missing[0]}`",
                f"it needs a header with {needed}, but has {quoted(', '.join(header))}",
                line=line,
            )
        named = {column.name: column for column in self.named}
        found: dict[int, Column] = {}
        seen: set[str] = set()
        labelled = next((i for i, name in enumerate(header) if folded(name) in _LABEL_NAMES), 0)
        for position, name in enumerate(header):
            column = self.labels if self.labels and position == labelled else named.get(folded(name))
            if column is None and self.others and name:
                if name == "*" or (name[0], name[-1]) == ("^", "$"):  # Polars would expand it.
                    raise InputError(f"the column {quoted(name)} reads as a pattern", "rename it", line=line)
                column = replace(self.others, name=name)
            if column is not None:
                if column.name in seen:
                    raise InputError(f"the column {quoted(name)} appears twice", "remove one", line=line)
                found[position] = column
                seen.add(column.name)
        # Ignoring `counts` as an extra column would silently count each row once.
        for name in header:
            if (singular := folded(name).removesuffix("s")) in named and singular not in seen:
                raise InputError(f"the table has a column {quoted(name)}", f"call it `{singular}`", line=line)
        return found


def folded(name: str) -> str:
    return name.strip().lstrip("\ufeff").casefold()
