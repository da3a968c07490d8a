"""Access groups and layouts."""

from collections.abc import Sequence

import polars as pl

from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, read_table, write_table


def read_groups(path: FilePath) -> dict[str, list[str]]:
    """Each group's units, in the order of the rows."""
    frame = read_table(path, (Column("group"), Column("unit"))).frame
    return dict(frame.group_by("group", maintain_order=True).agg("unit").iter_rows())


def read_order(path: FilePath) -> list[str]:
    return read_table(path, (Column("unit"),)).frame["unit"].to_list()


def write_order(path: FilePath, order: Sequence[str]) -> None:
    write_table(path, {"unit": pl.Series(order, dtype=pl.String)})
