import random

import pytest

from nearcopy_agent.http.conditions import Selection, asked_range, select
from nearcopy_agent.http.messages import http_date

SIZE, MODIFIED, ETAGS = 100_000, 1_700_000_000, ['"a"', 'W/"weak"', '"b,c"']
WHOLE, FIRST_TEN = Selection(200, 0, SIZE), Selection(206, 0, 10)


def ranges(header, **keywords):
    return select("GET", {"range": header}, SIZE, [], None, **keywords)


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, WHOLE),
        ({"if-match": '"x", "b,c"'}, WHOLE),
        ({"if-match": "*", "if-unmodified-since": http_date(0)}, WHOLE),
        ({"if-match": 'W/"weak"'}, Selection(412)),
        ({"if-match": '"weak"'}, Selection(412)),
        ({"if-unmodified-since": http_date(MODIFIED)}, WHOLE),
        ({"if-unmodified-since": http_date(0)}, Selection(412)),
        ({"if-none-match": '"weak"'}, Selection(304)),
        ({"if-none-match": '"x",W/"a"'}, Selection(304)),
        ({"if-none-match": '"x"', "if-modified-since": http_date(MODIFIED)}, WHOLE),
        ({"if-modified-since": http_date(MODIFIED)}, Selection(304)),
        ({"if-modified-since": http_date(MODIFIED - 1)}, WHOLE),
        ({"range": "bytes=0-9", "if-range": '"b,c"'}, FIRST_TEN),
        ({"range": "bytes=0-9", "if-range": http_date(MODIFIED)}, FIRST_TEN),
        ({"range": "bytes=0-9", "if-range": 'W/"weak"'}, WHOLE),
        ({"range": "bytes=0-9", "if-range": http_date(MODIFIED + 1)}, WHOLE),
    ],
)
def test_conditions(headers, expected):
    assert select("GET", headers, SIZE, ETAGS, MODIFIED) == expected


@pytest.mark.parametrize(
    ("header", "expected", "first"),
    [
        ("bytes=0-", Selection(206, 0, SIZE), (0, None)),
        ("Bytes=0-9,", FIRST_TEN, (0, 10)),
        ("bytes=-5", Selection(206, SIZE - 5, SIZE), None),
        (f"bytes=-{'9' * 19}", Selection(206, 0, SIZE), None),
        ("bytes=-0", Selection(416), None),
        ("bytes=9-0", WHOLE, (0, None)),
        ("bytes=0-9,x", WHOLE, (0, None)),
        ("bytes=0-9,109-119", Selection(206, 0, 120), (0, 10)),
        ("bytes=0-9, 110-119", Selection(206, 0, 10, ((0, 10), (110, 120))), (0, 10)),
        ("bytes=900-909,0-9,905-919", Selection(206, 900, 920, ((900, 920), (0, 10))), (900, 910)),
        ("bytes=100000-,0-9", FIRST_TEN, (SIZE, None)),
        ("bytes=100000-,200000-", Selection(416), (SIZE, None)),
    ],
)
def test_ranges(header, expected, first):
    assert ranges(header, several=True) == expected
    assert asked_range(header) == first


def test_several_ranges_give_the_whole_unless_they_are_wanted_and_few():
    def header(count):
        return "bytes=" + ",".join(f"{200 * index}-{200 * index}" for index in range(count))

    assert ranges(header(2)) == ranges(header(201), several=True) == WHOLE
    assert len(ranges(header(200), several=True).spans) == 200


def test_spans_cover_what_was_asked_and_only_small_gaps_besides():
    rng = random.Random(1)
    for _ in range(500):
        starts = [rng.randrange(2000) for _ in range(rng.randint(1, 8))]
        asked = [(start, start + rng.randint(1, 200)) for start in starts]
        found = ranges("bytes=" + ",".join(f"{start}-{stop - 1}" for start, stop in asked), several=True)
        runs = []
        for byte in sorted({byte for span in asked for byte in range(*span)}):
            if runs and byte - runs[-1][1] < 100:
                runs[-1] = runs[-1][0], byte + 1
            else:
                runs.append((byte, byte + 1))
        expected = dict.fromkeys(run for start in starts for run in runs if start in range(*run))
        assert list(found.spans or [(found.start, found.stop)]) == list(expected)
