"""The agent's decisions, as scripts on a fake clock."""

from random import Random

import pytest

from nearcopy.fleet.protocol.sync_messages import (
    Assignment,
    DirectoryUpdate,
    ObjectInfo,
    ProtocolError,
    Version,
    Wanted,
)
from nearcopy_agent.decisions.budgets import Pace
from nearcopy_agent.decisions.holdings import Holding, fingerprint
from nearcopy_agent.decisions.instructions import Cancel, Drop, Fetch
from nearcopy_agent.decisions.node_state import NodeState
from nearcopy_agent.decisions.room import Limits

COPY, WANTED = Holding(1, fingerprint=fingerprint("digest")), Wanted(1)


def node_holding(names, **limits):
    return NodeState(dict.fromkeys(names, COPY), Limits(**limits), Random(0))


def share(serial, names, capacity, keep="", base=None):
    return Assignment(
        serial, Version("s", serial), base, capacity, False, dict.fromkeys(names, WANTED), (), keep
    )


def test_an_old_copy_stays_until_the_new_one_is_in_if_there_is_room():
    node = node_holding("o")
    node.assign(share(1, "n", capacity=2))
    assert node.step(0) == [Fetch("n", WANTED)]
    node.fetched("n", COPY)
    assert node.step(1) == [Drop("o")]


def test_without_room_the_copies_that_others_still_need_go_last():
    node = node_holding("abc", concurrency=1)
    node.assign(share(1, "xy", capacity=3, keep="ac"))
    assert node.step(0) == [Drop("b"), Fetch("x", WANTED)]
    node.fetched("x", COPY)
    assert node.step(1) == [Drop("c"), Fetch("y", WANTED)]
    node.fetched("y", COPY)
    assert node.step(2) == []
    node.assign(share(2, "xy", capacity=3))
    assert node.step(3) == [Drop("a")]


def test_retries_back_off_up_to_a_ceiling():
    node, starts = node_holding("", first_retry=1, last_retry=8), []
    node.assign(share(1, "x", capacity=1))
    for tenth in range(400):
        if node.step(now := tenth / 10):
            starts.append(now)
            node.failed("x", "no", now)
    for pause, start, following in zip([1, 2, 4, 8, 8], starts, starts[1:6], strict=False):
        assert 0.75 * pause <= following - start <= 1.25 * pause + 0.1
    node.connected()
    assert len(starts) > 5 and node.report().failed == {"x": "no"}


def test_a_fetch_that_was_purged_too_late_to_cancel_is_not_kept():
    node = node_holding("")
    node.assign(share(1, "x", capacity=1))
    node.step(0)
    node.update_directory(DirectoryUpdate(catalog={"x": ObjectInfo("new")}))
    assert node.step(0) == [Cancel("x")]
    node.fetched("x", COPY)
    assert node.step(0) == [Drop("x"), Fetch("x", WANTED)]


def test_a_digest_discards_only_a_copy_that_contradicts_it():
    node = node_holding("xy")
    node.update_directory(
        DirectoryUpdate(catalog={"x": ObjectInfo("", "digest"), "y": ObjectInfo("", "other")})
    )
    assert node.step(0) == [Drop("y")]


def test_a_delta_on_another_plan_is_refused():
    with pytest.raises(ProtocolError):
        node_holding("").assign(share(1, "x", capacity=1, base=Version("s", 7)))


def test_pace_shares_the_rate_and_saves_nothing_up():
    pace = Pace(100)
    assert [pace.delay(50, 0), pace.delay(50, 0), pace.delay(100, 1000)] == [0.5, 1, 1]
