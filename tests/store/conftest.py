from tests.system.harness import rig  # noqa: F401
