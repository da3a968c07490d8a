"""How logs are to be read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from nearcopy.errors import InputError, quoted
from nearcopy.formats.streams import plain_name
from nearcopy.model.checks import check_name

# What a JSON log may hold, and the keys under which well-known servers put it. A dot leads into an object.
JSON_KEYS = {
    "object": (
        "object",
        "request_uri",
        "request.uri",
        "uri",
        "url",
        "path",
        "ClientRequestURI",
        "cs-uri-stem",
        "request",
    ),
    "time": (
        "time",
        "timestamp",
        "@timestamp",
        "ts",
        "msec",
        "time_iso8601",
        "time_local",
        "EdgeStartTimestamp",
    ),
    "method": ("method", "request_method", "request.method", "ClientRequestMethod", "cs-method"),
    "status": ("status", "status_code", "response_status", "EdgeResponseStatus", "sc-status"),
    "size": ("size", "body_bytes_sent", "bytes", "bytes_sent", "EdgeResponseBytes", "sc-bytes"),
    "host": ("host", "http_host", "request.host", "ClientRequestHost"),
    "node": ("node", "x-edge-location"),
    "cache": ("cache_control", "sent_http_cache_control", "upstream_cache_status"),
}


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Give at most one of ``node``, ``node_field`` and ``node_pattern``.

    With none, the node is the one that the log names, or else the file's name up to its first dot.
    """

    format: Literal["auto", "common", "squid", "cloudfront", "json"] = "auto"
    node: str | None = None
    node_field: str | None = None  # a key or column, or in other logs a position: 1 is first and -1 last
    node_pattern: str | None = None  # a regular expression that finds the node in the file's path
    fields: Mapping[str, str] = field(default_factory=dict)  # JSON keys, by what they hold
    query: Literal["keep", "drop", "skip"] = "keep"
    host: bool | None = None  # do names start with the host? By default only Squid's do.

    def __post_init__(self) -> None:
        if sum(way is not None for way in (self.node, self.node_field, self.node_pattern)) > 1:
            raise InputError("the node is given in more than one way", "give a name, a field or a pattern")
        if self.node is not None:
            check_name(self.node, "the node")
        for what, value, known in (
            ("format", self.format, ("auto", "common", "squid", "cloudfront", "json")),
            ("way with queries", self.query, ("keep", "drop", "skip")),
            *(("field", name, tuple(JSON_KEYS)) for name in self.fields),
        ):
            if value not in known:
                raise InputError(f"the {what} {quoted(value)} is unknown", f"use one of {', '.join(known)}")
        try:
            re.compile(self.node_pattern or "")
        except re.error as error:
            raise InputError(f"the node pattern is not a regular expression ({error})") from error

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
