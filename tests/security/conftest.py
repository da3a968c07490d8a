import pytest

from nearcopy.fleet.security import access, renewal
from tests.system.harness import rig  # noqa: F401


@pytest.fixture
def quick_renewal(monkeypatch):
    for module in (access, renewal):
        monkeypatch.setattr(module, "LOOK_SECONDS", 0.02)
    monkeypatch.setattr(renewal, "SETTLE_SECONDS", 0.05)
