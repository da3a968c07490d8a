"""What a copy is expected to save: its past savings, faded at three rates, with weights that are learned.

Time is counted in requests per copy held, so that the policy is the same at any rate of traffic.
"""

HALF_LIVES = (0.25, 1.5, 16.0)
FIRST_REQUEST = 0.7  # what the first request for an object counts for; most are the last too
TICKS = 16  # of the clock per unit of time

_PRIOR = 3.0  # the requests credited to each rate at the start
_FORGETTING = 256.0  # the half-life of what has been learned
_LARGEST_SCALE = 2.0**400


class Score:
    """Savings per unit of space. Each is multiplied by its rate's scale, so that fading changes none."""

    __slots__ = ("fast", "medium", "slow")

    def __init__(self) -> None:
        self.fast = self.medium = self.slow = 0.0


class Fading:
    """A score's value is the largest of its three parts, each times its ``factor``.

    Each request is attributed to the rates in proportion to how strongly they foretold it, and a rate's
    weight is its share of all requests. That is expectation maximisation for a self-exciting process.
    """

    def __init__(self) -> None:
        self.scales = (1.0, 1.0, 1.0)
        self._fast = self._medium = self._slow = _PRIOR  # the requests attributed to each
        self.factors = (0.0, 0.0, 0.0)
        self.advance(0.0)

    def advance(self, time: float) -> None:
        fast, medium, slow = self.scales
        self.scales = fast, medium, slow = (
            fast * 2 ** (time / HALF_LIVES[0]),
            medium * 2 ** (time / HALF_LIVES[1]),
            slow * 2 ** (time / HALF_LIVES[2]),
        )
        kept = 0.5 ** (time / _FORGETTING)
        self._fast, self._medium, self._slow = (
            _PRIOR + (count - _PRIOR) * kept for count in (self._fast, self._medium, self._slow)
        )
        total = self._fast + self._medium + self._slow
        self.factors = (
            self._fast / total / HALF_LIVES[0] / fast,
            self._medium / total / HALF_LIVES[1] / medium,
            self._slow / total / HALF_LIVES[2] / slow,
        )

    @property
    def near_overflow(self) -> bool:
        return self.scales[0] > _LARGEST_SCALE

    def rescale(self, scores: list[Score]) -> None:
        """Bring the scales back to 1. ``scores`` must be all there are."""
        fast, medium, slow = self.scales
        for score in scores:
            score.fast, score.medium, score.slow = score.fast / fast, score.medium / medium, score.slow / slow
        self.scales = (1.0, 1.0, 1.0)
        self.advance(0.0)

    def value(self, score: Score) -> float:
        fast, medium, slow = self.factors
        fast, medium, slow = score.fast * fast, score.medium * medium, score.slow * slow
        larger = fast if fast > medium else medium  # ``max`` would take longer than all the rest.
        return larger if larger > slow else slow

    def credit(self, score: Score, worth: float, requests: int = 1) -> float:
        """Add what ``requests`` have saved in all, and return the value from before."""
        fast, medium, slow = self.factors
        fast, medium, slow = score.fast * fast, score.medium * medium, score.slow * slow
        if (total := fast + medium + slow) > 1e-200:
            each = requests / total
            self._fast += fast * each
            self._medium += medium * each
            self._slow += slow * each
        else:
            worth *= FIRST_REQUEST
        scales = self.scales
        score.fast += worth * scales[0]
        score.medium += worth * scales[1]
        score.slow += worth * scales[2]
        larger = fast if fast > medium else medium
        return larger if larger > slow else slow
