"""The policies by name. A rival with a setting is tried with several, and the best counts."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

from nearcopy.replay.fleet import ReplayedFleet
from nearcopy.replay.outcome import cost_of
from nearcopy.replay.rivals.lru import consistent_hash, cooperative_lru, distant_lru, lone_lru
from nearcopy.replay.rivals.s3fifo import cooperative_s3fifo
from nearcopy.replay.rivals.slots import Slots, slots_of
from nearcopy.replay.rivals.valued import valued
from nearcopy.replay.workload import Answers, Progress, ReplayWorkload

_DISTANCES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # as parts of the origin's latency
_SMALL_SHARES = (0.1, 0.25, 0.5, 0.9)
_HALF_LIVES = (1, 4, 16, 64)


class Policies:
    """Each method serves the whole workload from empty caches."""

    def __init__(self, workload: ReplayWorkload) -> None:
        self._workload = workload

    @cached_property
    def _slots(self) -> Slots:
        return slots_of(self._workload, self._workload.nodes)

    def lru(self, _: Progress) -> Answers:
        return lone_lru(self._slots)

    def cooperative_lru(self, _: Progress) -> Answers:
        return cooperative_lru(self._slots)

    def consistent_hash(self, _: Progress) -> Answers:
        return consistent_hash(self._workload)

    def distant_lru(self, progress: Progress) -> Answers:
        latencies = [part * self._workload.topology.origin_latency for part in _DISTANCES]
        return self._best(partial(distant_lru, self._slots), "least latency", latencies, progress)

    def cooperative_s3fifo(self, progress: Progress) -> Answers:
        return self._best(partial(cooperative_s3fifo, self._slots), "small queue", [*_SMALL_SHARES], progress)

    def valued(self, progress: Progress) -> Answers:
        run = partial(valued, self._slots, self._workload.weights())
        return self._best(run, "half-life", [*_HALF_LIVES], progress)

    def nearcopy(self, progress: Progress) -> Answers:
        return ReplayedFleet(self._workload).run(progress)

    def _best(
        self, run: Callable[[float], Answers], label: str, settings: list[float], progress: Progress
    ) -> Answers:
        def tried(index: int) -> Answers:
            progress(index / len(settings))
            return run(settings[index])._replace(setting=f"{label} {settings[index]:g}")

        return min(map(tried, range(len(settings))), key=partial(cost_of, self._workload))


POLICIES: Mapping[str, Callable[[Policies, Progress], Answers]] = {
    "lru": Policies.lru,
    "cooperative-lru": Policies.cooperative_lru,
    "consistent-hash": Policies.consistent_hash,
    "distant-lru": Policies.distant_lru,
    "cooperative-s3fifo": Policies.cooperative_s3fifo,
    "valued": Policies.valued,
    "nearcopy": Policies.nearcopy,
}
RIVALS = tuple(name for name in POLICIES if name != "nearcopy")
