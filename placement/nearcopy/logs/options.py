"""How logs are to be read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath
from nearcopy.formats.streams import plain_name
from nearcopy.logs.dialects import TEXT_DIALECTS
from nearcopy.logs.layouts import user_layout
from nearcopy.logs.roles import USUAL_NAMES
from nearcopy.model.checks import MAX_TOTAL, check_name, check_number

FORMATS = ("auto", *dict.fromkeys(d.name for d in TEXT_DIALECTS), "cloudfront", "w3c", "json", "table")


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Give at most one of the options that start with ``node``.

    With none, the node is the one that the log names, or else the file's name up to its first dot.
    """

    format: str = "auto"  # one of FORMATS
    log_format: str | None = None  # the format string of an nginx or Apache configuration
    node: str | None = None
    node_field: str | None = None  # a key or column, or in other logs a position: 1 is first and -1 last
    node_pattern: str | None = None  # a regular expression that finds the node in the file's path
    node_by_range: FilePath | None = None  # a table of `range` and `node`, for the client's address
    node_by_hash: Sequence[str] | None = None  # nodes among which the clients are shared
    fields: Mapping[str, str] = field(default_factory=dict)  # keys, columns or positions, by what they hold
    query: Literal["keep", "drop", "skip"] = "keep"
    host: bool | None = None  # do names start with the host? By default only Squid's do.
    unknown_size: int | Literal["skip"] | None = None  # for objects with no size; by default it stays empty
    objective: Literal["requests", "bytes"] = "requests"  # for bytes, a range counts as a part of a download

    def __post_init__(self) -> None:
        ways = (self.node, self.node_field, self.node_pattern, self.node_by_range, self.node_by_hash)
        if sum(way is not None for way in ways) > 1:
            raise InputError(
                "the node is given in more than one way", "give a name, a field, a pattern, ranges or a hash"
            )
        if self.node is not None:
            check_name(self.node, "the node")
        if self.node_by_hash is not None:
            for node in self.node_by_hash or [""]:
                check_name(node, "a node")
        if self.unknown_size not in (None, "skip"):
            check_number(self.unknown_size, "the size for objects with none", MAX_TOTAL, whole=True)
        if self.log_format is not None:
            if self.format != "auto":
                raise InputError("the format is given in two ways", "give --format or --log-format")
            user_layout(self.log_format)
        for what, value, known in (
            ("format", self.format, FORMATS),
            ("way with queries", self.query, ("keep", "drop", "skip")),
            ("objective", self.objective, ("requests", "bytes")),
            *(("field", name, tuple(USUAL_NAMES)) for name in self.fields),
        ):
            if value not in known:
                raise InputError(f"the {what} {quoted(value)} is unknown", f"use one of {', '.join(known)}")
        try:
            re.compile(self.node_pattern or "")
        except re.error as error:
            raise InputError(f"the node pattern is not a regular expression ({error})") from error

    @property
    def named_fields(self) -> dict[str, str]:
        return {**self.fields, **({"node": self.node_field} if self.node_field else {})}

    def allows(self, *formats: str) -> bool:
        return self.log_format is None and self.format in ("auto", *formats)

    def in_use(self, fields: Mapping[str, str]) -> dict[str, str]:
        """The fields, by role, without those that these options make needless."""
        by_client = self.node_by_range is not None or self.node_by_hash is not None
        needless = {
            "client": not by_client,
            "node": by_client or self.node is not None or self.node_pattern is not None,
            "host": self.host is False,
        }
        return {role: name for role, name in fields.items() if not needless.get(role)}

    def node_of(self, path: Path) -> str | None:
        """The node of every line of a file, if that is not to come from the lines."""
        if self.node_pattern is None:
            return self.node
        match = re.search(self.node_pattern, str(path))
        if not match or not (node := match[min(match.re.groups, 1)]):
            raise InputError(
                f"the node pattern {quoted(self.node_pattern)} finds nothing in the path", path=path
            )
        check_name(node, "the node")
        return node


def node_from_name(path: Path) -> str:
    node = plain_name(path).name.lstrip(".").partition(".")[0]
    check_name(node, "the node")
    return node
