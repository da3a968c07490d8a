"""What a conversion read, took and assumed."""

from collections import Counter
from dataclasses import dataclass, field

# What stands in for a role that a log does not have.
ASSUMPTIONS = {
    "method": "every request is a GET",
    "status": "every reply is a 200",
    "size": "no size is known",
    "time": "no time is known",
    "cache": "every reply may be cached",
}


@dataclass
class LogReport:
    """Every line is either a request or skipped for one reason."""

    lines: int = 0
    requests: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    nodes: Counter[str] = field(default_factory=Counter)  # requests at each
    formats: dict[str, str | None] = field(default_factory=dict)  # of each file; None for an empty one
    fields: dict[str, dict[str, str]] = field(default_factory=dict)  # of each file: the field for each role
    assumed: dict[str, dict[str, str]] = field(default_factory=dict)  # of each file: for roles with no field
    warnings: list[str] = field(default_factory=list)  # each with its remedy
    partial: int = 0  # the requests that read a range, or with a 304 nothing
