import gzip
import random

import msgpack
import numpy as np
import pytest

from nearcopy.adaptive import forecast
from nearcopy.adaptive.goal import DEFAULT_GOAL
from nearcopy.adaptive.replanning import Replanner
from nearcopy.errors import NearcopyError
from nearcopy_coordinator.planning import stored_forecast
from nearcopy_coordinator.planning.stored_forecast import decode_forecast, encode_forecast
from tests.adaptive.test_replanning import expected, observe


def test_a_stored_forecast_foretells_the_same_and_goes_on_learning(monkeypatch):
    monkeypatch.setattr(stored_forecast, "_SLICE", 7)
    monkeypatch.setattr(forecast, "MAX_ROWS", 60)  # so that ids are given up
    rng, replanner = random.Random(0), Replanner({"a": 0.3})
    for turn in range(9):
        observe(replanner, [(rng.choice("cab"), f"é{9 * turn + rng.randrange(30)}", 2) for _ in range(50)])
    restored = decode_forecast(encode_forecast(replanner), DEFAULT_GOAL)
    assert expected(restored) == expected(replanner) and restored.share("a") == 0.3
    assert np.array_equal(np.sort(restored.forecast.state.pairs), restored.forecast.state.pairs)
    observe(restored, [("a", "new", 900)])
    assert expected(restored)["a", "new"]
    assert not expected(decode_forecast(encode_forecast(Replanner()), DEFAULT_GOAL))


def test_format_1_is_read_as_it_was_written():
    header = {"format": 1, "nodes": ["a"], "objects": 2, "pairs": 1, "shares": {}}
    header |= {"memory": [2.0] * 5, "blend": [1.0, 0, 0, 0, 0], "skill": [[0.0] * 5] * 5}
    columns = [np.array([-1, 7], "<i8"), np.array([1 << 32], "<i8"), *[np.array([12], "<f4")] * 5]
    values = [header, [None, "x"], *(column.tobytes() for column in columns)]
    restored = decode_forecast(gzip.compress(b"".join(map(msgpack.packb, values))), DEFAULT_GOAL)
    assert expected(restored) == {("a", "x"): 9} and restored.objects.sizes[0] == 7
    assert forecast.HALF_LIVES.tolist() == [256, 32, 8, 2, 0.5] and forecast.PULLS.tolist() == [
        16,
        64,
        4,
        1,
        0.25,
    ]


@pytest.mark.parametrize(
    ("blob", "message"),
    [
        (b"", "damaged"),
        (encode_forecast(Replanner())[:30], "damaged"),
        (gzip.compress(msgpack.packb([1])), "damaged"),
        (gzip.compress(msgpack.packb({"format": 2})), "has format 2"),
    ],
    ids=["empty", "cut", "other", "newer"],
)
def test_what_cannot_be_read_is_refused(blob, message):
    with pytest.raises(NearcopyError, match=message):
        decode_forecast(blob, DEFAULT_GOAL)
