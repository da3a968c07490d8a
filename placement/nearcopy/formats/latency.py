"""Latency matrices, from any of the shapes in ``latency_shapes``, with their gaps filled."""

import logging
import re

import numpy as np

from nearcopy.arrays import Flags, Floats, Ints
from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.latency_shapes import Grid, read_grid
from nearcopy.model.latency import LatencyMatrix


def read_latency_matrix(path: FilePath, *, among_nodes: bool = False) -> LatencyMatrix:
    """Read a matrix, which need not be square, or pairs, or nested JSON.

    A place's latency to itself may be left empty, for 0. Any other gap takes the other direction's value.
    With ``among_nodes``, sources and targets are the same places: their names are matched in any case, and
    a triangle is enough, even without its empty row and column, or with zeros in the other half.
    """
    with located(path):
        grid = read_grid(path, among_nodes=among_nodes)
        if among_nodes:
            grid = _squared(_respelled(grid))
        values = _mirrored(grid)
        for row, column in np.argwhere(np.isnan(values))[:1]:
            pair = f"{quoted(grid.sources[row])} to {quoted(grid.targets[column])}"
            line = grid.lines.get(grid.sources[row])
            raise InputError(f"the latency from {pair} is empty", "give it in either direction", line=line)
        if taken := int(np.count_nonzero(np.isnan(grid.values) & ~_diagonal(grid))):
            logging.getLogger("nearcopy").warning(
                "%s: took %s of the latencies from the other direction", path, f"{taken:,}"
            )
        return LatencyMatrix(tuple(grid.sources), tuple(grid.targets), values)


def _respelled(grid: Grid) -> Grid:
    """Targets spelled as the sources are, where only their case differs."""
    exact, spellings = set(grid.sources), {source.casefold(): source for source in grid.sources}
    targets = [name if name in exact else spellings.get(name.casefold(), name) for name in grid.targets]
    distinct = len(spellings) == len(exact) and len(set(targets)) == len(targets)
    return grid._replace(targets=targets) if distinct else grid


def _squared(grid: Grid) -> Grid:
    """With a row and a column for every name, if the other direction can fill them."""
    names = list(dict.fromkeys([*grid.sources, *grid.targets]))
    gaps = (np.isnan(grid.values) & ~_diagonal(grid)).any()
    if not grid.from_pairs and set(grid.sources) != set(grid.targets):
        # A column beside a whole square, such as one of means, is no node.
        if len(grid.sources) > 1 and set(grid.sources) < set(grid.targets) and not gaps:
            return grid
        if all(re.fullmatch("[0-9.,]+", source) and source.count(".") < 2 for source in grid.sources):
            raise InputError(
                "the first column holds numbers that are not the names in the header",
                "name the nodes in the first row and column, or fill every cell of a matrix without names",
            )
    values = np.full((len(names), len(names)), np.nan)
    values[np.ix_(_places(grid.sources, names), _places(grid.targets, names))] = grid.values
    below = np.tri(len(names), k=-1, dtype=np.bool_)
    for half in (below, below.T):
        if len(names) > 2 and (values[half] == 0).all() and (values.T[half] > 0).all():
            values[half] = np.nan
    square = grid._replace(sources=names, targets=names, values=values)
    return square if gaps or not np.isnan(_mirrored(square)).any() else grid


def _mirrored(grid: Grid) -> Floats:
    """The values, with gaps filled from the other direction, or on the diagonal with 0."""
    values = np.where(np.isnan(grid.values) & _diagonal(grid), 0, grid.values)
    rows, columns = np.nonzero(np.isnan(values))
    back_rows = _places(grid.targets, grid.sources)[columns]
    back_columns = _places(grid.sources, grid.targets)[rows]
    there = (back_rows >= 0) & (back_columns >= 0)
    values[rows[there], columns[there]] = values[back_rows[there], back_columns[there]]
    return values


def _diagonal(grid: Grid) -> Flags:
    same: Flags = _places(grid.sources, grid.targets)[:, None] == np.arange(len(grid.targets))
    return same


def _places(names: list[str], among: list[str]) -> Ints:
    """The index of each name, or -1."""
    index = {name: place for place, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in names], np.int64)
