from tests.faults.agents import agents  # noqa: F401
from tests.system.harness import rig  # noqa: F401
