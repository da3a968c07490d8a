"""Would nearcopy beat what runs now? A trace, run against it and against the usual policies."""

from nearcopy.replay.simulation import Outcome, replay, scaled

__all__ = ["Outcome", "replay", "scaled"]
