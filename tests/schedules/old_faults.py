"""Faults of release 0.2, each of which can be put back to see that the schedules find it."""

import math

from nearcopy_agent.decisions.eviction import Eviction
from nearcopy_agent.fetching import upstream
from nearcopy_agent.storage.drive import Drive
from nearcopy_agent.transfers.assembly import Assembly


def second_version_is_sent():
    """An object that is replaced at the same size gives bytes of both versions, and then a reset."""
    Assembly.is_suspect = property(lambda _: False, lambda *_: None)


def error_page_is_kept():
    """`no-store` is not heeded."""
    body_of = upstream.body_of

    def heedless(*arguments):
        body = body_of(*arguments)
        body.no_store = False
        return body

    upstream.body_of = heedless


def hung_drive_is_waited_for():
    Drive.look = lambda _: None


def ceiling_needs_a_plan():
    """A lower --max-bytes drops nothing, since the share is refused."""
    shrink = Eviction.shrink
    Eviction.shrink = lambda eviction, _: shrink(eviction, math.inf)


OLD_FAULTS = {
    fault.__name__: fault
    for fault in (second_version_is_sent, error_page_is_kept, hung_drive_is_waited_for, ceiling_needs_a_plan)
}
