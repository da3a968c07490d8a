"""Learning which sites to save for whom.

The future is taken to come from the same sources, in the same mix, as the volumes now held. Placing that
forecast at best in the room that is left gives each site a price: what a unit of its room will save
someone later. A request then goes where latency plus price is least.

The past does not tell how much more will come, and room that is saved for no one is wasted. So unless the
caller knows, prices are averaged over a short, a middling and a long future, and then discounted.
"""

import numpy as np

from nearcopy.arrays import Floats, Ints
from nearcopy.volumes.transport import primal_dual

_UNKNOWN_FUTURES = (1 / 6, 1 / 2, 5 / 6)  # shares of what could still come
_MAX_GROWTH = 3  # what could still come, as a multiple of what is held, if there is that much room
_DISCOUNT = 0.8
_KNOWN_FUTURES = (0.9, 1.0, 1.1)  # shares of what is expected
_REFRESH = 0.04  # prices are set again once this share of the free room has changed hands
_RESOLUTION = 1 << 30  # a forecast is solved in this many parts of the free room


class Pricing:
    def __init__(self, latency: Floats, expected_total: float | None) -> None:
        self.offers = latency  # [source, site]: latency plus price
        self._latency, self._expected_total = latency, expected_total
        self._held = [0] * len(latency)  # per source
        self._change = 0  # volume placed or released since the prices were set
        self._due = 0.0  # the change at which they are set again

    def observe(self, source: int, amount: int) -> None:
        self._held[source] += amount
        self._change += abs(amount)

    def update(self, room: Ints, free: int) -> None:
        """Set the prices again, if enough has changed."""
        if self._change <= self._due or not free:
            return
        held = np.array(self._held, float)
        total = float(held.sum())
        # The bounds keep the number of updates small in a fleet that is nearly empty or nearly full.
        self._change, self._due = 0, _REFRESH * min(5 * total, max(free, total / 10))
        if not total:
            self.offers = self._latency
            return
        if self._expected_total is not None and total < self._expected_total:
            futures, weight = [share * (self._expected_total - total) for share in _KNOWN_FUTURES], 1.0
        else:
            futures, weight = (
                [share * min(free, _MAX_GROWTH * total) for share in _UNKNOWN_FUTURES],
                _DISCOUNT,
            )
        capacity = np.ceil(np.maximum(room, 0) / free * _RESOLUTION).astype(np.int64)
        supplies = [held / total * min(future / free, 0.999) * _RESOLUTION for future in futures]
        prices = [primal_dual(self._latency, supply.astype(np.int64), capacity).prices for supply in supplies]
        self.offers = self._latency + weight * np.mean(prices, axis=0)


def load_kernels() -> None:
    """Compile or load the solver now, so that no request waits for it."""
    pricing = Pricing(np.zeros((1, 1)), None)
    pricing.observe(0, 1)
    pricing.update(np.ones(1, np.int64), 1)
