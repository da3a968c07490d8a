"""Future demand from past requests: a blend of counts that decay at several rates."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearcopy.adaptive.pulling import MAX_GUESSES, pulled
from nearcopy.arrays import Flags, Floats, Ids, Ints, pair_keys, run_starts
from nearcopy.hierarchy.warm_start import DemandColumns
from nearcopy.holders.entries import find
from nearcopy.model.topology import Tree

HALF_LIVES = np.array([256.0, 32, 8, 2, 0.5])  # in periods, longest first
PULLS = np.array([16.0, 64, 4, 1, 0.25])  # the first is used until another predicts better
RARE = 4.0  # an object that has had so many requests in all is believed by half
GROWTH = 2.0  # a count of more than so many times the usual one is taken for a burst
THIN = 20.0  # a usual count of so many a period excuses only half of that
HORIZON = 0.5  # how long demand is expected to last, as a part of how long it is remembered
LEAST_HORIZON = 8.0  # in periods, once it has seen so many
LONG_SAY = 0.3  # the weight of the longest memory in where an object is expected
LEAST_COUNT = 0.02  # a smaller count is forgotten, and a smaller guess is left out
MAX_ROWS = 3_000_000  # beyond which the smallest counts are forgotten
_LESSONS, _SAMPLES, _FITTING_ROUNDS = 8, 2048, 20
_FIRST_BLEND, _PRIOR_REQUESTS = np.eye(len(HALF_LIVES))[0], 4.0
_SKILL_DECAY = 0.8
_USUAL = 2  # the index of the half-life that gives the usual count
_RECENT = 0.25  # the second half-life's count is this part of the first's after 73 periods
_GRAIN = 1024  # Its fractions are exact in binary, so sums do not depend on their order.

Counts = NDArray[np.float32]


class _Lesson(NamedTuple):
    """What each half-life, by itself, foretold of one period."""

    sampled: Floats  # per half-life and sampled request: the rate of the request's object
    weight: float  # of each sampled request
    totals: Floats  # per half-life: the rate of all objects


class ForecastState(NamedTuple):
    """All that a forecast needs to go on. Its arrays are replaced, never changed."""

    pairs: Ints  # of object and node, ascending
    counts: tuple[Counts, ...]  # per half-life and pair
    memory: Floats  # per half-life, as is the next: the periods seen, decayed as the counts are
    blend: Floats  # the weight of its mean rate
    skill: Floats  # per half-life and pull: how well they have lately foretold where requests come from


class Forecast:
    """An object's total is the blend that would best have foretold the last periods. Where it is asked for
    follows the one half-life and pull that would have. Nodes and objects are ids of the caller's choice.
    """

    def __init__(self, state: ForecastState | None = None) -> None:
        counts = (np.empty(0, np.float32),) * len(HALF_LIVES)
        self.state = state or ForecastState(
            np.empty(0, np.int64),
            counts,
            np.zeros(len(HALF_LIVES)),
            _FIRST_BLEND,
            np.zeros((len(HALF_LIVES), len(PULLS))),
        )
        self._lessons: deque[_Lesson] = deque(maxlen=_LESSONS)
        self._least_guess = LEAST_COUNT

    @property
    def horizon(self) -> float:
        """The periods that ``demand`` is for."""
        memory, blend = self.state.memory, self.state.blend
        return max(HORIZON * float(blend @ memory / blend.sum()), min(LEAST_HORIZON, memory[0]), 1.0)

    @property
    def objects(self) -> Ids:
        """Those that it remembers, with repeats."""
        return (self.state.pairs >> 32).astype(np.int32)

    def observe(self, nodes: Ids, objects: Ids, requests: Floats, sizes: Ints | None = None) -> None:
        """Add the requests of one period. A period with none teaches nothing, and ages nothing.

        With ``sizes``, by object, it learns to foretell bytes.
        """
        if not requests.any():
            return
        order = (pairs := pair_keys(objects, nodes)).argsort()
        starts = run_starts(pairs := pairs[order])
        pairs, requests = pairs[starts], np.add.reduceat(requests[order], starts)
        places, found = find(self.state.pairs, pairs)
        usual = np.zeros(len(pairs))
        usual[found] = self.state.counts[_USUAL][places[found]] / self.state.memory[_USUAL]
        requests = _damped(requests, usual)
        if len(self.state.pairs):
            self._learn(pairs, requests, places, found, sizes)
        rows = places + np.cumsum(~found) - ~found  # of this period's pairs, once the new ones are inserted
        is_old = np.ones(len(self.state.pairs) + np.sum(~found), np.bool_)
        is_old[rows[~found]] = False
        decay, counts = 0.5 ** (1 / HALF_LIVES), [*self.state.counts]
        self.state = self.state._replace(
            pairs=np.insert(self.state.pairs, places[~found], pairs[~found]),
            counts=(),  # so that each old array is freed in turn
            memory=self.state.memory * decay + 1,
        )
        for index, factor in enumerate(decay.tolist()):
            old, counts[index] = counts[index], np.zeros(len(is_old), np.float32)
            counts[index][is_old] = old * factor
            counts[index][rows] += requests
        self._keep_largest(counts)

    def _keep_largest(self, counts: list[Counts]) -> None:
        # A range is a small part of a request, so a recent count stays however small, for more to add to it.
        kept = (counts[0] >= LEAST_COUNT) | (counts[1] > _RECENT * counts[0])
        if np.count_nonzero(kept) > MAX_ROWS:
            # Half go by a short memory, or nothing new could get in, and the rest by the longest.
            kept = np.zeros_like(kept)
            kept[np.argpartition(counts[-2], -(MAX_ROWS // 2))[-(MAX_ROWS // 2) :]] = True
            kept[np.argpartition(np.where(kept, np.inf, counts[0]), -MAX_ROWS)[-MAX_ROWS:]] = True
        if not kept.all():
            self.state = self.state._replace(pairs=self.state.pairs[kept])
            for index in range(len(counts)):
                counts[index] = counts[index][kept]
        self.state = self.state._replace(counts=tuple(counts))

    def _learn(self, pairs: Ints, requests: Floats, places: Ints, found: Flags, sizes: Ints | None) -> None:
        """Judge how well each half-life foretold this period: which objects, and at which nodes."""
        state, objects, asked = self.state, self.objects, pairs >> 32
        evidence = np.bincount(objects, state.counts[0], int(asked[-1]) + 1)
        weights = np.ones(len(evidence)) if sizes is None else sizes[: len(evidence)].clip(1)
        # No count could have foretold a new object.
        running = np.cumsum(requests * weights[asked] * (evidence[asked] > 0))
        weight, belief = running[-1] / _SAMPLES, _belief(evidence)
        rows = running.searchsorted((np.arange(_SAMPLES) + 0.5) * weight)
        sample, nodes, askers = asked[rows], state.pairs.astype(np.int32), pairs[rows].astype(np.int32)
        lesson = _Lesson(np.empty((len(HALF_LIVES), _SAMPLES)), weight, np.empty(len(HALF_LIVES)))
        skill = _SKILL_DECAY * state.skill
        for index, counts in enumerate(state.counts):
            of_object = np.bincount(objects, counts, len(evidence))
            rates = of_object * belief / state.memory[index]
            lesson.sampled[index], lesson.totals[index] = rates[sample], (rates * weights).sum()
            traffic = np.bincount(nodes, counts, askers.max() + 1) + 1e-30
            own = np.where(found[rows], counts.take(places[rows], mode="clip"), 0)
            where = (own + PULLS[:, None] * traffic[askers] / traffic.sum()) / (
                of_object[sample] + PULLS[:, None]
            )
            # The floor keeps what nobody foresaw from outweighing everything else.
            skill[index] += np.log(where + 0.1 / len(traffic)).mean(axis=1).round(9) * bool(weight)
        self._lessons.append(lesson)
        prior = _PRIOR_REQUESTS * float(weights[asked].mean())
        self.state = state._replace(blend=_fitted(state.blend, self._lessons, prior), skill=skill)

    def demand(self, tree: Tree, vertex_of: Ids) -> DemandColumns:
        """The expected requests, sorted by object. Those of nodes whose vertex is -1 are left out."""
        state, objects = self.state, self.objects
        vertices, rates = vertex_of[state.pairs.astype(np.int32)], np.zeros(len(objects), np.float32)
        for counts, weight in zip(state.counts, (state.blend / state.memory.clip(1)).tolist(), strict=True):
            rates += counts * weight
        rates[vertices < 0] = 0
        totals = np.bincount(objects, rates) * self.horizon * _belief(np.bincount(objects, state.counts[0]))
        rows = (vertices >= 0) & (totals >= 1 / _GRAIN)[objects]
        half_life, pull = divmod(int(state.skill.argmax()), len(PULLS))
        # A plan is for longer than the next period, so the longest memory always has a say.
        say = LONG_SAY * float(state.memory[half_life] / max(state.memory[0], 1))
        counts = (1 - LONG_SAY) * state.counts[half_life][rows] + say * state.counts[0][rows]
        seen = DemandColumns(vertices[rows], objects[rows], counts.astype(np.float64))
        del vertices, objects, rates, counts
        out, self._least_guess = pulled(tree, seen, totals, float(PULLS[pull]), self._least_guess)
        if len(out.vertex) - len(seen.vertex) < MAX_GUESSES / 4:
            self._least_guess = max(self._least_guess / 2, LEAST_COUNT)
        requests = np.round(out.requests * _GRAIN) / _GRAIN
        return DemandColumns(out.vertex[some := requests > 0], out.object[some], requests[some])


def _fitted(start: Floats, lessons: Sequence[_Lesson], prior: float) -> Floats:
    """The likeliest blend, by expectation maximisation. ``prior`` is the weight of the first blend."""
    sampled = np.concatenate([lesson.sampled for lesson in lessons], axis=1)
    stands_for = np.repeat([lesson.weight for lesson in lessons], _SAMPLES)
    totals = np.sum([lesson.totals for lesson in lessons], axis=0)
    blend: Floats = start + 0.05 * start.sum()  # A weight of 0 would stay 0.
    for _ in range(_FITTING_ROUNDS):
        parts = blend[:, None] * sampled
        foretold = (parts * (stands_for / (parts.sum(axis=0) + 1e-30))).sum(axis=1)
        blend = (foretold + prior * _FIRST_BLEND) / (totals + prior)
    return blend


def _damped(requests: Floats, usual: Floats) -> Floats:
    """A sudden rise counts by its square root: it is often one client, and the reactive share sees to it."""
    credible = np.minimum(requests, GROWTH * usual * usual / (usual + THIN))
    return credible + np.minimum(requests - credible, np.sqrt(requests - credible))


def _belief(evidence: NDArray[Any]) -> Floats:
    """Of the many objects that have been asked for once or twice, most owe that to chance."""
    return np.asarray(evidence / (evidence + RARE))
