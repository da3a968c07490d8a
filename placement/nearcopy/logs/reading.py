"""What every reader gives: columns of text named by role, and how they were found."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import polars as pl

from nearcopy.logs.dialects import Dialect
from nearcopy.logs.roles import Choice

SAMPLE_LINES = 200


@dataclass(frozen=True)
class Batch:
    """One row for each line that is no header. What a line lacks is null."""

    frame: pl.DataFrame
    dialect: Dialect
    choice: Choice
    time_form: str | None = None


Reader = Callable[[pl.Series], Iterable[Batch]]


def sampled(lines: pl.Series) -> pl.Series:
    """The first lines, and as many from all over the rest."""
    rest = lines.slice(SAMPLE_LINES)
    return pl.concat([lines.head(SAMPLE_LINES), rest.gather_every(len(rest) // SAMPLE_LINES + 1)])
