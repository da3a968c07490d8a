from dataclasses import replace

import pytest

from tests.coordinator.scripted_agents import scripted  # noqa: F401
from tests.store.stores import on
from tests.system.harness import rig  # noqa: F401


@pytest.fixture
def on_both_stores(rig, database):  # noqa: F811
    rig.settings = replace(rig.settings, **on(database))
