"""A transfer's life."""

from enum import Enum, auto

from nearcopy_agent.fetching.sources import FetchError


class TransferStage(Enum):
    SHARED = auto()  # New readers join it, and its pieces may go to a drive.
    SEALED = auto()  # It is becoming a copy. New readers still join it, but its file is no longer its own.
    DETACHED = auto()  # Nobody joins it, and nothing of it is kept. Its readers go on through memory.
    FAILED = auto()  # Nothing of it can be trusted. Its readers get the error.
    LINGERING = auto()  # Its readers have left. Its window waits a moment for the next range.
    CLOSED = auto()


_NEXT = {
    TransferStage.SHARED: set(TransferStage) - {TransferStage.SHARED},
    TransferStage.SEALED: {TransferStage.DETACHED, TransferStage.FAILED},
    TransferStage.DETACHED: {TransferStage.FAILED, TransferStage.CLOSED},
    TransferStage.FAILED: {TransferStage.CLOSED},
    TransferStage.LINGERING: {TransferStage.SHARED, TransferStage.CLOSED},
    TransferStage.CLOSED: set(),
}


class Life:
    def __init__(self, stage: TransferStage) -> None:
        self.stage = stage
        self.error: FetchError | None = None  # once it has failed

    @property
    def is_joinable(self) -> bool:
        return self.stage in (TransferStage.SHARED, TransferStage.SEALED)

    @property
    def may_store(self) -> bool:
        return self.stage is TransferStage.SHARED

    def may_enter(self, stage: TransferStage) -> bool:
        return stage in _NEXT[self.stage]

    def enter(self, stage: TransferStage, error: FetchError | None = None) -> None:
        assert self.may_enter(stage), (self.stage, stage)
        self.stage = stage
        self.error = self.error or error

    def check(self) -> None:
        if self.error:
            raise self.error
