from tests.mirrors.fleet import fleet  # noqa: F401
from tests.system.harness import rig  # noqa: F401
