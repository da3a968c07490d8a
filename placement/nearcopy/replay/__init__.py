"""Would nearcopy beat what runs now? A trace, run against it and against rival policies."""

from nearcopy.replay.outcome import Outcome
from nearcopy.replay.simulation import replay, scaled

__all__ = ["Outcome", "replay", "scaled"]
