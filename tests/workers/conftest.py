from contextlib import ExitStack

import pytest

from tests.faults.agents import agents  # noqa: F401
from tests.system.harness import rig  # noqa: F401
from tests.workers.links import Links


@pytest.fixture
def links():
    with ExitStack() as stack:
        yield Links(stack)
