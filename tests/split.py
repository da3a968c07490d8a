"""Which tests belong to `make test-system`, and the guard that keeps their like out of `make test`.

A test is a system test if it needs root, a program that pip did not install, or daemon processes.
It gets the marker `system` from a fixture or a place listed here, or carries the marker itself.
"""

import os
import shutil
import sys
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

import pytest

# Each with the folder in which the name has this meaning.
FIXTURES = {
    "postgres": "tests/",
    "visit": "tests/page/",
    "agents": "tests/faults/",
    "engines": "tests/cluster/",
    "fleet": "tests/release/",
    "observed": "tests/release/",
    "tutorial": "tests/test_docs.py",
}
PLACES = (
    "tests/cluster/test_embedded.py::*",
    "tests/cluster/test_three_hosts.py::*",
    "tests/coordinator/test_api.py::test_a_node_client_*",
    "tests/coordinator/test_volumes.py::*_sigkill*",
    "tests/deploy/test_checks.py::*",
    "tests/deploy/test_front_end.py::*",
    "tests/deploy/test_hosts.py::*",
    "tests/failover/test_faults.py::*",
    "tests/mirrors/test_access.py::test_a_host_that_is_not_listed_*",
    "tests/mirrors/test_payloads.py::test_a_tampered_manifest_*",
    "tests/mirrors/test_payloads.py::test_a_tampered_payload_*apt*",
    "tests/mirrors/test_payloads.py::test_a_tampered_payload_*oci*",
    "tests/mirrors/test_processes.py::*",
    "tests/mirrors/test_stock_clients.py::*",
    "tests/mirrors/test_warming.py::test_an_image",
    "tests/release/test_rolling_upgrade.py::*",
    "tests/security/test_rotation_under_load.py::*",
    "tests/system/test_crashes.py::*",
    "tests/system/test_live.py::test_on_a_real_fleet_*",
    "tests/system/test_planning_faults.py::test_more_actors_*",
    "tests/system/test_pool_crash.py::*",
    "tests/test_install.py::*",
)
# These need nothing, but `make test` has five minutes. Smaller tests of the same code stay in it.
LARGE = (
    "tests/disks/test_quality.py::test_a_pool_short_of_slots_*",
    "tests/hierarchy/test_improvement.py::test_bound_exact_result_*by prices?",
    "tests/hierarchy/test_replanning.py::test_any_previous_plan_*sizes1?",
    "tests/hierarchy/test_rules.py::test_many_rules_on_larger_trees*",
    "tests/system/test_scale.py::*",
)
REMEDY = "this belongs in `make test-system`: add `@pytest.mark.system`, or see tests/split.py"
_DAEMONS = {"agent", "coordinator", "up"}
_guarded = False


def is_system(test_id, fixtures):
    return any(fnmatchcase(test_id, place) for place in PLACES + LARGE) or any(
        test_id.startswith(FIXTURES[name]) for name in fixtures if name in FIXTURES
    )


def needs_system(item):
    return any(item.get_closest_marker(name) for name in ("system", "soak"))


@contextmanager
def guard(item):
    """Outside system tests, the machine seems to have only this Python, its packages and git."""
    global _guarded
    _guarded = not needs_system(item)
    try:
        yield
    finally:
        _guarded = False


def _check_start(event, details):
    if event != "subprocess.Popen" or not _guarded:
        return
    program, words = os.fsdecode(details[0]), [str(word) for word in details[1]]
    path = Path(shutil.which(program) or program).absolute()
    if not (path.is_relative_to(sys.prefix) or program == sys.executable or path.name == "git"):
        # Not a failure of the test, because libraries try programs that they can do without.
        raise FileNotFoundError(f"{program} is a system program, so {REMEDY}")
    for command, subcommand in pairwise(words):
        if Path(command).name == "nearcopy" and subcommand in _DAEMONS and "--help" not in words:
            pytest.fail(f"`nearcopy {subcommand}` is a daemon, so {REMEDY}")


sys.addaudithook(_check_start)
