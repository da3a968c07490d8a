"""Spares the origin a storm of requests for a name that it does not have."""

from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy_agent import clock
from nearcopy_agent.decisions.absences import Absences
from nearcopy_agent.fetching.sources import Body, MissingError, Source


class SparedOrigin:
    kind = "origin"

    def __init__(self, origin: Source) -> None:
        self._origin = origin
        self._absences = Absences()

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        key = name, info  # so that a purge ends the memory
        if reason := self._absences.recall(key, clock.now()):
            raise MissingError(reason)
        try:
            return await self._origin.open(name, info, start, stop)
        except MissingError as error:
            self._absences.missed(key, str(error), clock.now())
            raise
