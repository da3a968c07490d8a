import json
import socket

import pytest

from tests.release.outside import Fleet
from tests.release.releases import recorded_releases, unpack


@pytest.fixture(scope="module", params=recorded_releases(), ids=lambda folder: folder.name)
def record(request):
    """The folder that holds each release's record."""
    return request.param


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as fleet:
        yield fleet


@pytest.fixture
def stored(record, tmp_path):
    with (record / "stored.tar.xz").open("rb") as file:
        unpack(file, tmp_path / "stored")
    return tmp_path / "stored"


@pytest.fixture
def expected(record):
    return json.loads((record / "stored.json").read_text())


@pytest.fixture
def no_coordinator():
    """An address at which nothing listens, and nothing else can."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"
