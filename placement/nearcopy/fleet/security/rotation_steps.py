"""The steps in which a fleet's tokens or its authority are replaced."""

from enum import StrEnum


class RotationStep(StrEnum):
    ADD = "add"  # Everyone accepts the new beside the old.
    USE = "use"  # Everyone presents the new.
    DROP = "drop"  # Nobody accepts the old.
