import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests import split

# Kernels index unchecked, so tests turn the checks on. Numba's cache does not record that
# setting, so checked kernels get a cache of their own.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parent.parent / ".numba_cache"))
# BLAS's threads spin between the planner's small calls, on the core that another worker needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Long, and in need of no kernel: they run while another worker compiles, and do not end the run alone.
FIRST = ("tests/schedules/", "tests/system/test_simulation.py")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""
    from nearcopy.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if split.is_system(item.nodeid, item.fixturenames):
            item.add_marker("system")
    items.sort(key=lambda item: not item.nodeid.startswith(FIRST))


def pytest_collection_finish():
    # Numba's compiler makes many objects, and each full collection would walk all that was imported.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    with split.guard(item):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with split.guard(item):
        return (yield)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """A skip would hide a test that no longer runs. Only a system test may lack something, and not in CI."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and not split.needs_system(item):
        report.outcome, report.longrepr = "failed", f"skipped, so {split.REMEDY}: {report.longrepr}"
    elif report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def postgres():
    """One server for all the tests of a worker. Each test makes its own databases."""
    from tests.store.postgres import postgres_server

    with postgres_server() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.system)])
def database(request):
    """Runs a test on both kinds of store: the URL of an empty database, or None for SQLite."""
    return request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
