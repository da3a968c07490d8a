"""The model's limits, and the checks of single values against them."""

import math
import re
from collections.abc import Iterable
from numbers import Real

from nearcopy.errors import InputError, quoted

MAX_NAME_LENGTH = 4096
MAX_VERTICES = 1 << 20
MAX_DEPTH = 64
MAX_LATENCY = 1e15
# Sums of counts, and of capacities, stay exact as 64-bit floats up to here.
MAX_TOTAL = (1 << 53) - 1
MAX_CAPACITY = 1 << 60
LEAST_UPLINK, MAX_UPLINK = 1e-6, 1e15


# Half of a surrogate pair is a valid `str` that no file or message can carry.
SURROGATE = re.compile("[\ud800-\udfff]")


def too_large(line: int | None = None) -> InputError:
    limits = f"the limits are {MAX_DEPTH} levels and {MAX_VERTICES:,} groups and nodes"
    return InputError("the topology is too large", limits, line=line)


def check_tree_size(root: object) -> None:
    """Refuse a document with too many entries under ``children``, before the slow work of checking each."""
    pending, seen, count = [root], set(), 1
    while pending:
        children = entry.get("children") if isinstance(entry := pending.pop(), dict) else None
        if isinstance(children, list) and id(children) not in seen:  # An alias repeats a list.
            seen.add(id(children))
            pending += children
            if (count := count + len(children)) > MAX_VERTICES:
                raise too_large()


def check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"{what} has the name {quoted(name)}", "give it a name that is text and not empty")
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"{what} has a name of {len(name):,} characters", f"the limit is {MAX_NAME_LENGTH:,}"
        )
    if not name.isascii() and SURROGATE.search(name):
        raise InputError(f"{what} has the name {quoted(name)}", "give it a name that is valid Unicode")


def check_unique(names: Iterable[str], what: str, seen: set[str] | None = None) -> None:
    """Refuse a name that repeats, or that is in ``seen``, to which the names are added."""
    seen = set() if seen is None else seen
    for name in names:
        if name in seen:
            raise InputError(f"the name {quoted(name)} is used twice", f"give each {what} its own name")
        seen.add(name)


def check_uplink(uplink: object, node: str) -> None:
    if isinstance(uplink, bool) or not (
        isinstance(uplink, Real) and LEAST_UPLINK <= uplink <= MAX_UPLINK  # type: ignore[operator]
    ):
        raise InputError(
            f"the uplink of {quoted(node)} is {quoted(uplink)}",
            f"use a number from {LEAST_UPLINK:f} to {MAX_UPLINK:,.0f} with no unit, such as its Gbit/s",
        )


def check_number(value: object, what: str, limit: float, *, whole: bool = False, least: int = 0) -> None:
    """Require a finite number from ``least`` to ``limit``."""
    number = value if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= limit or (whole and number % 1):  # type: ignore[operator]
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{what} is {quoted(value)}", f"use {kind} from {least} to {limit:,.0f}")
