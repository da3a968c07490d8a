"""Measured latencies between places."""

from dataclasses import dataclass

import numpy as np

from nearcopy.arrays import Floats, frozen
from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_LATENCY, check_name, check_number, check_unique


@dataclass(frozen=True, eq=False)
class LatencyMatrix:
    """``values[i, j]`` is the latency from ``sources[i]`` to ``targets[j]``. It need not be square."""

    sources: tuple[str, ...]
    targets: tuple[str, ...]
    values: Floats

    def __post_init__(self) -> None:
        for field, what in (("sources", "source"), ("targets", "target")):
            names = tuple(getattr(self, field))
            object.__setattr__(self, field, names)
            for name in names:
                check_name(name, f"a {what}")
            check_unique(names, what)
        try:
            values = np.array(self.values, np.float64, order="C")
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the latencies are not a matrix of numbers ({error})") from error
        if values.shape != (len(self.sources), len(self.targets)):
            raise InputError(
                f"the latencies have the shape {values.shape}",
                f"give {len(self.sources)} rows of {len(self.targets)}, one row for each source",
            )
        for row, column in np.argwhere(~((values >= 0) & (values <= MAX_LATENCY)))[:1]:
            pair = f"{quoted(self.sources[row])} to {quoted(self.targets[column])}"
            check_number(float(values[row, column]), f"the latency from {pair}", MAX_LATENCY)
        object.__setattr__(self, "values", frozen(values))
