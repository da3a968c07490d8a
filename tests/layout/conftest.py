from tests.fleet.harness import rig  # noqa: F401
