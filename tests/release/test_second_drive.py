"""A released cache, which is one folder, becomes one drive of several."""

import pytest

from tests.release.outside import request
from tests.release.stored import NODE
from tests.release.test_stored import assert_knows_the_digest, assert_serves_without_fetching


@pytest.mark.parametrize("order", [1, -1], ids=["old first", "new first"])
def test_a_cache_gains_a_folder_and_keeps_its_copies(order, stored, expected, fleet, no_coordinator):
    folders = [stored / "cache", stored / "added"][::order]
    for first, second in (folders, folders[::-1]):
        agent = fleet.agent(NODE, first, no_coordinator, "--cache", second)
        assert_serves_without_fetching(agent, fleet.origin, expected["cache"])
        for path in expected.get("mirrored", ()):
            assert request(agent.url, path).headers["Nearcopy-Source"] == "local"
        assert_knows_the_digest(agent, fleet.origin, expected["unheld_digest"])
        assert agent.stop() == 0
        fleet.origin.requests.clear()
