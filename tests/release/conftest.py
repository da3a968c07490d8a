import pytest

from tests.release.outside import Fleet
from tests.release.releases import recorded_releases


@pytest.fixture(scope="module", params=recorded_releases(), ids=lambda folder: folder.name)
def record(request):
    """The folder that holds each release's record."""
    return request.param


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as fleet:
        yield fleet
