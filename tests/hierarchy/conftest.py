import pytest

from nearcopy.hierarchy.improvement import search


@pytest.fixture
def by_prices(monkeypatch):
    """Small problems go to the exact solver, which would leave the search for prices untested."""
    monkeypatch.setattr(search, "_EXACT_AT_ONCE", -1)
    monkeypatch.setattr(search, "_EXACT_AT_LAST", -1)


@pytest.fixture(params=["as shipped", "by prices"])
def either_solver(request):
    if request.param == "by prices":
        request.getfixturevalue("by_prices")
