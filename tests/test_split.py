import asyncio
import subprocess
import sys

import pytest

from tests import split


async def test_a_system_program_is_refused_however_it_is_started():
    with pytest.raises(FileNotFoundError, match="make test-system"):
        subprocess.run(["true"])
    with pytest.raises(FileNotFoundError, match="make test-system"):
        subprocess.run("true", shell=True)
    with pytest.raises(FileNotFoundError, match="make test-system"):
        await asyncio.create_subprocess_exec("true")


def test_a_daemon_is_refused():
    with pytest.raises(pytest.fail.Exception, match="make test-system"):
        subprocess.run([sys.executable, "-m", "nearcopy", "agent", "--no-such-flag"])


def test_a_fixture_counts_only_in_its_own_folder():
    assert split.is_system("tests/release/test_new.py::test", ["tmp_path", "fleet"])
    assert not split.is_system("tests/mirrors/test_new.py::test", ["tmp_path", "fleet"])
