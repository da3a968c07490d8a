"""Which field of a log plays which role. JSON keys, columns and nginx's variables share one list of names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.logs.times import log_seconds

# The names that servers use for each role, best first. Case, dots, dashes and underscores do not count.
USUAL_NAMES = {
    "object": """object request_uri uri url path ClientRequestURI cs-uri-stem request_path request_url
        httpRequest.requestUrl http.request.uri url.original http.url url.path http.path req.url req.uri
        req.path uri_path cs-uri ClientRequestPath x-envoy-origin-path request request_line http_request""",
    "query": """args query_string request_query cs-uri-query url.query uri_query query queryStr req.url.qs
        ClientRequestQuery""",
    "method": """method request_method ClientRequestMethod cs-method httpRequest.requestMethod
        http.request.method http_method req.method req.request verb request""",
    "status": """status status_code response_status EdgeResponseStatus sc-status response_code
        DownstreamStatus httpRequest.status http.response.status http.response.status_code http_status
        http_status_code resp.status res.statusCode response.status_code response code""",
    "size": """size body_bytes_sent bytes bytes_sent EdgeResponseBytes sc-bytes response_body_size
        resp_body_size response_body_bytes resp.body_bytes_written response_bytes response_size
        DownstreamContentSize httpRequest.responseSize http.response.written http.response.body.bytes
        http.response.bytes EdgeResponseBodyBytes sent_bytes bytes_out resp_bytes resp.bytes_written
        body_bytes""",
    "length": """sc-content-len sent_http_content_length resp_headers.Content-Length
        downstream_Content-Length response_content_length resp.http.Content-Length rspContentLen""",
    "total": "object_size objSize",
    "range": """sent_http_content_range resp_headers.Content-Range downstream_Content-Range content_range
        resp.http.Content-Range sc-range-end http_range request.headers.Range request_Range cs(Range)
        req.http.Range range""",
    "time": """StartUTC time timestamp @timestamp ts msec time_iso8601 time_local EdgeStartTimestamp
        start_time timestamp(ms) time_start datetime time_micros reqTimeSec started_at date""",
    "date": "date",
    "host": """host http_host request.host ClientRequestHost cs(Host) cs-host authority http.request.host
        req.host req.http.Host url.domain vhost server_name""",
    "node": "node x-edge-location",
    "client": """client client_ip remote_addr remote_ip c-ip ClientHost request.client_ip request.remote_ip
        httpRequest.remoteIp http.request.remoteaddr downstream_remote_address source.ip cliIP ip
        x_forwarded_for http_x_forwarded_for""",
    "cache": """cache_control sent_http_cache_control resp_headers.Cache-Control downstream_Cache-Control
        upstream_http_cache_control resp.http.Cache-Control upstream_cache_status""",
}
# Fields that hold the query if there was one. Beside them, `args` is what the server rewrote it to.
_WHOLE_TARGETS = "request_uri request request_line ClientRequestURI"
# Fields that never hold it, or in nginx do not.
_BARE_PATHS = "uri cs-uri-stem url.path uri_path ClientRequestPath"

_METHOD = "(?i)^(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|TRACE|PURGE|PROPFIND)$"
_STATUS = r"^ *(?:[1-5][0-9]{2}(?:[.,]0+)?|[1-5](?:[.,][0-9]+)?[eE]\+?0?2)(?: [A-Za-z -]*)?$"
_NUMBER = r"^[+-]?[0-9][0-9.,' \u00a0\u202feE+]*$"
_PATH = "^(?:[A-Z]+ )?(?:https?://[^/]*)?(/[^? ]*)"
_CLOCK = r"^[0-9]{1,2}:[0-9]{2}"
_SHAPES = {
    "method": ("(?i)^[a-z_-]+(?:$| .* HTTP/)", "HTTP methods"),
    "status": (_STATUS, "HTTP statuses"),
    "size": (_NUMBER, "numbers"),
    "length": (_NUMBER, "numbers"),
    "total": (_NUMBER, "numbers"),
}

Sample = Mapping[str, Sequence[str]]  # some values of each field


class NotALogError(InputError):
    """Nothing in the file looks like a request."""


@dataclass
class Choice:
    fields: dict[str, str] = field(default_factory=dict)  # by role
    warnings: list[str] = field(default_factory=list)
    bare_paths: bool = False  # may the object's field have lost its queries?


@lru_cache(4096)
def simplified(name: str) -> str:
    return re.sub(r"[\s._-]", "", name.casefold())


@cache
def _names(text: str) -> tuple[str, ...]:
    return tuple(map(simplified, text.split()))


def roles_of(name: str) -> list[str]:
    name = simplified(name)
    return [role for role, usual in USUAL_NAMES.items() if name in _names(usual)]


def choose_fields(sample: Sample, named: Mapping[str, str]) -> Choice:
    """The field for each role: the one ``named``, or the first usual one whose values fit the role."""
    fields, choice = _Fields(sample), Choice()
    for role in USUAL_NAMES:
        if role in named:
            choice.fields[role] = fields.named(role, named[role])
        elif found := fields.usual(role):
            choice.fields[role] = found[0]
            if role == "object" and simplified(found[0]) != "object":
                choice.fields[role] = fields.fullest_target(found)
        elif role == "object":
            raise fields.no_object()
    for role in ("method", "status"):
        found = [] if role in choice.fields else fields.by_values(role, [*choice.fields.values()])
        if len(found) == 1:
            choice.fields[role] = found[0]
            choice.warnings.append(
                f"took {quoted(found[0])} for the {role}, by its values alone; "
                f"confirm or correct that with --field {role}=KEY"
            )
        elif found:
            choice.warnings.append(_undecided(role, found))
    if not {"size", "length", "total"} & choice.fields.keys() and (found := fields.like_sizes()):
        choice.warnings.append(_undecided("size", found))
    for role in ("method", "status", "size", "time"):
        if role not in choice.fields and (reason := fields.passed_over(role, [*choice.fields.values()])):
            choice.warnings.append(f"{reason}; name another with --field {role}=KEY")
    target = choice.fields["object"]
    whole = fields.has_queries(target) or simplified(target) in _names(_WHOLE_TARGETS)
    if whole and "query" not in named:
        choice.fields.pop("query", None)
    choice.bare_paths = (
        not whole and "query" not in choice.fields and simplified(target) in _names(_BARE_PATHS)
    )
    if "time" not in choice.fields or not fields.most_match(choice.fields["time"], _CLOCK):
        choice.fields.pop("date", None)
    return choice


def _undecided(role: str, names: list[str]) -> str:
    keys = " or ".join(map(quoted, names[:5]))
    return f"took no field for the {role}; if it is {keys}, name it with --field {role}=KEY"


class _Fields:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._series: dict[str, pl.Series] = {}
        self._by_name = {simplified(name): name for name in reversed(list(sample))}
        # A shipper may have put the record under a key of its own, such as `jsonPayload`.
        parents = dict.fromkeys(name[: dot.end()] for name in sample for dot in re.finditer(r"\.", name))
        self._parent = ""
        if not self.usual("object"):
            for self._parent in parents:
                if self.usual("object") and self.usual("status"):
                    return
            self._parent = ""

    def named(self, role: str, key: str) -> str:
        name = key if key in self._sample else self._by_name.get(simplified(key))
        if name is None:
            raise InputError(
                f"the first lines have no field {quoted(key)} for the {role}",
                f"name one with --field {role}=KEY; they have {self._listed()}",
            )
        if fault := self._contradiction(role, name):
            better = next(iter(self.usual(role)), "KEY")
            raise InputError(
                f"{quoted(name)} cannot be the {role}: {fault}", f"name another with --field {role}={better}"
            )
        return name

    def usual(self, role: str) -> list[str]:
        return [name for name in self._present(role) if not self._contradiction(role, name)]

    def passed_over(self, role: str, taken: list[str]) -> str | None:
        """Why a field with a usual name for the role was not taken."""
        name = next((name for name in self._present(role) if name not in taken), None)
        return name and f"did not take {quoted(name)} for the {role}: {self._contradiction(role, name)}"

    def fullest_target(self, names: list[str]) -> str:
        """The first that has queries, of those that tell objects apart.

        A shipper's ``path`` is the log's own, and nginx's ``uri`` may be a script that serves every request.
        """
        if len(names) > 1:
            paths = {name: self._values(name).str.extract(_PATH).drop_nulls().n_unique() for name in names}
            most = max(paths.values())
            names = [name for name in names if not 0 < 2 * paths[name] <= most]
        return next(filter(self.has_queries, names), names[0])

    def like_sizes(self) -> list[str]:
        names = (name for name in self._sample if re.search("(?i)bytes|size|len", name))
        return [name for name in names if self.most_match(name, _NUMBER)]

    def by_values(self, role: str, taken: list[str]) -> list[str]:
        """The fields left whose values are all methods, or all statuses, and show a successful read."""
        shape, read = (_METHOD, "(?i)^GET$") if role == "method" else (_STATUS, "^(?:200|206|304)")
        return [
            name
            for name in self._sample
            if name not in taken
            and (values := self._values(name)).str.contains(read).any()
            and values.str.contains(shape).all()
        ]

    def no_object(self) -> InputError:
        paths = [name for name in self._sample if self.most_match(name, "^(?:/|https?://|GET /)")]
        key = next((name for name in paths if not self._contradiction("object", name)), "KEY")
        return NotALogError(
            "no field of the first lines is known to hold the object",
            f"name one with --field object={key}; they have {self._listed()}",
        )

    def has_queries(self, name: str) -> bool:
        return any("?" in value for value in self._sample[name])

    def most_match(self, name: str, pattern: str) -> bool:
        values = self._values(name)
        return 2 * int(values.str.contains(pattern).sum()) > len(values)

    def _present(self, role: str) -> list[str]:
        parents = (simplified(self._parent), "")
        keys = [parent + key for parent in parents for key in _names(USUAL_NAMES[role])]
        return list(dict.fromkeys(self._by_name[key] for key in keys if key in self._by_name))

    def _contradiction(self, role: str, name: str) -> str | None:
        if (values := self._values(name)).is_empty():
            return None
        if role == "object":
            if values.str.contains(_METHOD).all():
                return "its values are all HTTP methods"
            if values.str.starts_with("/var/log/").all():
                return "its values are the paths of log files"
        elif role == "time":
            dated = "date" in self._by_name and self.most_match(name, _CLOCK)
            if not dated and log_seconds(values).null_count() == len(values):
                return f"its values, such as {quoted(values[0])}, are in no known form of time"
        elif role in _SHAPES and not values.str.contains(_SHAPES[role][0]).any():
            return f"its values, such as {quoted(values[0])}, are not {_SHAPES[role][1]}"
        return None

    def _values(self, name: str) -> pl.Series:
        if name not in self._series:
            # Servers write the status 0 for a client that hung up.
            values = (
                v.encode(errors="replace") for v in self._sample[name] if v not in ("", "-", "0", "000")
            )
            self._series[name] = pl.Series([value.decode() for value in values], dtype=pl.String)
        return self._series[name]

    def _listed(self) -> str:
        names = list(self._sample)
        return ", ".join(map(quoted, names[:40])) + (" and more" if len(names) > 40 else "")
