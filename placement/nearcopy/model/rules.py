"""Rules that every plan must keep."""

from dataclasses import dataclass

from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_DEPTH, MAX_VERTICES, check_name, check_number


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A rule covers one ``object``, or every requested object whose name starts with ``prefix``."""

    name: str
    object: str | None = None
    prefix: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "a rule")
        if (self.object is None) == (self.prefix is None):
            raise InputError(
                f"the rule {quoted(self.name)} does not say which objects it covers",
                "give either `object` or `prefix`",
            )
        if self.object is not None:
            check_name(self.object, f"the object of the rule {quoted(self.name)}")
        elif not isinstance(self.prefix, str):
            raise InputError(f"the prefix of the rule {quoted(self.name)} is not text", "put it in quotes")

    def covers(self, name: str) -> bool:
        return name == self.object if self.prefix is None else name.startswith(self.prefix)


@dataclass(frozen=True, kw_only=True)
class Pin(Rule):
    """``node`` holds a copy."""

    node: str


@dataclass(frozen=True, kw_only=True)
class Exclude(Rule):
    """No node in ``group`` holds a copy. ``group`` may name a single node."""

    group: str


@dataclass(frozen=True, kw_only=True)
class Spread(Rule):
    """At least ``copies`` different groups at ``depth`` hold a copy; with no depth, different nodes.

    The root has depth 0. A node that lies less deep than ``depth`` counts as a group of its own.
    """

    copies: int
    depth: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.copies, f"`copies` of {quoted(self.name)}", MAX_VERTICES, whole=True, least=1)
        if self.depth is not None:
            check_number(self.depth, f"`depth` of {quoted(self.name)}", MAX_DEPTH, whole=True)
