"""Latency matrices: the first column names the source, and the header names the targets."""

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.tables import Column, read_table
from nearcopy.model.latency import LatencyMatrix

_SOURCE = Column("the source")


def read_latency_matrix(path: FilePath) -> LatencyMatrix:
    """Read a matrix, which need not be square. A source's latency to itself may be left empty, for 0."""
    table = read_table(path, (), labels=_SOURCE, others=Column("", "number", blanks=True))
    sources, cells = table.frame[_SOURCE.name], table.frame.drop(_SOURCE.name)
    if not cells.width:
        raise InputError("the matrix has no targets", "name them in the header, after the first column", path)
    if len(repeated := (~sources.is_first_distinct()).arg_true()):
        raise table.error(
            repeated[0], f"the source {quoted(sources[repeated[0]])} appears twice", "remove one"
        )
    for target in cells:
        if target.has_nulls() and len(rows := (target.is_null() & (sources != target.name)).arg_true()):
            pair = f"{quoted(sources[rows[0]])} to {quoted(target.name)}"
            raise table.error(rows[0], f"the latency from {pair} is empty", "fill it in")
    with located(path):
        return LatencyMatrix(tuple(sources), tuple(cells.columns), cells.fill_null(0).to_numpy())
