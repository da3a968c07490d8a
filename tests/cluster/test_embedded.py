"""Embedded Ray on a host that has an address of its own but no route out."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.cluster.hosts import eventually, network, terminate


@pytest.fixture
def hosts():
    with network() as lan, TemporaryDirectory(dir="/tmp", prefix="t") as short:
        host = lan.host("embedded")
        host.environment = {"TMPDIR": short, "TEST_HOST": host.name}
        yield host, lan.host("neighbour"), Path(short)


def test_it_listens_on_loopback_calls_nobody_and_leaves_nothing(hosts, files, tmp_path):
    host, neighbour, temporary = hosts
    host.run("nearcopy", "plan", *files, "--engine", "ray")
    assert not list(temporary.iterdir())
    eventually(lambda: not host.processes(), "Ray's processes to end", 10)

    # Once more, stalled in the middle of the plan and then told to stop.
    marker = tmp_path / "stalled"
    command = host.start(
        "python",
        "-m",
        "tests.cluster.faults",
        marker,
        "plan",
        *files,
        "--engine",
        "ray",
        log=tmp_path / "log",
    )
    eventually(marker.exists, "the plan to start")
    addresses = {socket.rpartition(":")[0] for socket in host.listening()}
    assert addresses and addresses <= {"127.0.0.1", "[::1]", "[::ffff:127.0.0.1]"}
    assert list(temporary.iterdir())
    terminate(command)
    eventually(lambda: not host.processes(), "Ray's processes to end", 30)
    assert not list(temporary.iterdir())
    assert host.unroutable() == 0

    # The counter does see an attempt.
    host.ip("link set eth0 down")
    host.run("python", "-c", f"import socket; socket.socket().connect_ex(('{neighbour.address}', 80))")
    assert host.unroutable() > 0
