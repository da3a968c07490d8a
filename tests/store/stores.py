"""Stores of either kind, opened as a leader opens them."""

from contextlib import closing, contextmanager

from nearcopy.fleet.protocol.status_messages import PlanSummary
from nearcopy_coordinator.storage.database import Revision
from nearcopy_coordinator.storage.election import SoleCoordinator
from nearcopy_coordinator.storage.lease import Lease
from nearcopy_coordinator.storage.postgres_link import DatabaseUrl
from tests.system.processes import wait_until


def revision(reason="", **fields):
    return Revision(PlanSummary(reason=reason, created=0), b"{}", **fields)


def on(database):
    """The settings of a coordinator on the fixture ``database``."""
    return {"database": DatabaseUrl(database), "lease": 30} if database else {}


@contextmanager
def standing(election, name="a"):
    with closing(election):
        election.open()
        election.stand(name)
        yield election


@contextmanager
def leading(election, retain=20):
    wait_until(election.has_won)
    with closing(election.take_store(retain)[0]) as store:
        yield store


@contextmanager
def opened(url, folder, retain=20):
    """The store at ``url``, or if that is None, in ``folder``."""
    election = Lease(DatabaseUrl(url), 30) if url else SoleCoordinator(folder)
    with standing(election), leading(election, retain) as store:
        yield store
