"""The limits that a plan must keep, by name and as the flat vector on which the search for prices works."""

from typing import Any, NamedTuple

import numpy as np


class PerLimit(NamedTuple):
    """One number for each limit: how much of it is used or left, or its multiplier."""

    capacity: np.ndarray  # per vertex
    moves: Any
    move_bytes: Any


def as_vector(amounts: PerLimit) -> np.ndarray:
    return np.append(amounts.capacity, [amounts.moves, amounts.move_bytes])


def by_limit(vector: np.ndarray) -> PerLimit:
    """The named parts of a vector made by ``as_vector``."""
    return PerLimit(vector[:-2], *vector[-2:].tolist())


def room_left(limits: PerLimit, usage: PerLimit) -> PerLimit | None:
    """What is left of each limit, or None if the usage exceeds any."""
    room = as_vector(limits) - as_vector(usage)
    return None if (room < 0).any() else by_limit(room)
