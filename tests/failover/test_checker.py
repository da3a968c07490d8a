"""The checker finds each kind of violation, and lets calls of unknown outcome go either way."""

import pytest

from tests.failover.checker import Outcome, violations


def call(event, began, **fields):
    return {"event": event, "began": began, "ended": began + 1, **fields}


def granted(request, began, size=6):
    return call("allocate", began, request=request, result=[["s", size]])


def found(history=(), volumes=None, plans=None, log=()):
    return violations(history, Outcome(volumes or {}, set(), plans or {}), {"s": 10}, {"a": log})


HELD = {"v": [["s", 6]]}
RELEASED = call("release", 5, request="v", result=HELD["v"])
CONNECTED = "connected to the coordinator"


@pytest.mark.parametrize(
    ("case", "complaint"),
    [
        ({"history": [granted("v", 0)]}, "lost: the volume"),
        ({"history": [granted("v", 0), RELEASED | {"result": None}]}, "did not find it"),
        ({"history": [granted("v", 0), RELEASED], "volumes": HELD}, "lost: the release"),
        ({"history": [granted("v", 0), granted("w", 2), RELEASED], "volumes": {"w": HELD["v"]}}, "holds 12"),
        ({"volumes": {"v": HELD["v"], "w": HELD["v"]}}, "holds 12 at the end"),
        ({"history": [call("purge", 0, name="x", result=None)]}, "lost: the purge"),
        ({"history": [call("plan", 0, result=[1, "p"])], "plans": {1: "q"}}, "lost: version 1"),
        ({"history": [call("plan", 0, result=[1, p]) for p in "pq"], "plans": {1: "p"}}, "two plans"),
        ({"history": [call("read", 0, result=False)]}, "a read failed"),
        ({"log": [{"event": CONNECTED, "term": term} for term in ("1.10", "1.9")]}, "went back"),
        ({"log": [{"event": "assignment received", "version": v} for v in (2, 1)]}, "went back"),
    ],
)
def test_each_violation_is_found(case, complaint):
    (violation,) = found(**case)
    assert complaint in violation


@pytest.mark.parametrize("volumes", [{}, HELD])
def test_a_call_that_failed_may_have_taken_effect_or_not(volumes):
    assert found([call("allocate", 0, request="v", error="UNAVAILABLE")], volumes) == []
    assert found([granted("v", 0), call("release", 5, request="v", error="UNAVAILABLE")], volumes) == []
