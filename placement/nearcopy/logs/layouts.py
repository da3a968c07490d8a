"""From the format string of nginx or Apache to the regular expressions that read its lines."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import polars as pl

from nearcopy.errors import InputError, quoted

MAX_FIELDS = 200

_BYTES = r"[0-9+-]+"
# What a variable may hold. Any other runs up to the character that follows it in the format.
SHAPES = {
    "status": "[0-9]{3}",
    "body_bytes_sent": _BYTES,
    "bytes_sent": _BYTES,
    "object_size": _BYTES,
    "msec": r"[0-9]+\.[0-9]+",
    "time_local": r"[0-9]{1,2}/[^/ ]+/[0-9:.]+ [+-][0-9]{4}",
    "time_iso8601": r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(?:Z|[+-][0-9:]+)?",
}
# Variables that only the dialects use.
_OWN_SHAPES = {
    "time": r"[0-9]{1,4}[/-][^\]]*",
    "time_digits": "[0-9]{14}",
    "number": "[0-9-]+",
    "digits": "[0-9]+",
    "word": "[A-Za-z_]+",
    "flags": "[A-Za-z,-]+",
    "timers": "[0-9+-]+(?:/[0-9+-]+)+",
    "verb": r"[A-Z0-9]+\.[A-Za-z0-9_.]+",
    "quoted": r'(?:"(?:[^"\\]|\\.)*"|-)',
    "client_ip": "[0-9a-fA-F:.]+",
    "vhost": r"[A-Za-z0-9_.-]+",
    "gap": r'(?:[^" ]+ +)*',  # any fields before a quote
    "words": r'(?:[^"\[ ]+ +)*',  # any fields before a bracket
    "end": "$",
}
# Shapes that are slower to capture, for finding where a line starts and for lines that the others miss.
_SEARCH_SHAPES = {"vhost": r"(?:[A-Za-z0-9_.-]+\.[A-Za-z][A-Za-z0-9-]*|localhost)"}
_MAY_HOLD_SPACES = re.compile("http_|sent_http_|upstream_|remote_user|uri$|request_body$|cookie_")
# After a retry or behind two proxies these hold a list, such as `502, 200`.
_LISTS = re.compile("upstream_(?!http_|cache_)|(?:http|proxy_add)_x_forwarded_for")
_REQUEST = ("request_method", "request_uri")

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_DIRECTIVE = re.compile(r"%[<>!,0-9]*(?:\{([^}]*)\})?[<>]?(\^?[A-Za-z%])")
_STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_COMMON = '$remote_addr $_ $remote_user [$time_local] "$request" $status $body_bytes_sent'
_APACHE = {
    "a": "remote_addr",
    "h": "remote_addr",
    "u": "remote_user",
    "r": "request",
    "m": "request_method",
    "U": "uri",
    "q": "query",
    "s": "status",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "v": "server_name",
    "V": "host",
}
_STRFTIME = {"a": "[A-Za-z]+", "A": "[A-Za-z]+", "b": "[A-Za-z.]+", "B": "[A-Za-z]+", "h": "[A-Za-z]+"}
_STRFTIME |= {"z": "[+-][0-9:]+", "Z": "[A-Z]+", "T": "[0-9:]+", "F": "[0-9-]+", "e": " ?[0-9]+"}


class Variable(NamedTuple):
    name: str
    shape: str | None = None


@dataclass(frozen=True)
class LineLayout:
    """The parts of a line, in order: literal text, and variables."""

    text: str
    parts: tuple[str | Variable, ...]
    time_form: str | None = None  # for strftime, if the time is in none of the usual forms

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in _fields_of(part)))

    def quick_pattern(self, captured: Collection[str]) -> str:
        """Anchored, ending soon after the last capture, and never backtracking: several times faster."""
        last = max(i for i, part in enumerate(self.parts) if {*_fields_of(part)} & {*captured, "status"})
        return "^" + _pattern(self.parts, frozenset(captured), last + 2, search=False)

    def search_pattern(self, captured: Collection[str] = ()) -> str:
        """Takes any prefix, runs of spaces, and targets that hold spaces or quotes, or have no protocol."""
        return _pattern(self.parts, frozenset(captured), len(self.parts), search=True)


@lru_cache(256)
def _pattern(
    parts: tuple[str | Variable, ...], captured: frozenset[str], length: int, *, search: bool
) -> str:
    left = set(captured)

    def group(name: str, shape: str) -> str:
        wanted = name in left
        left.discard(name)
        return f"(?<{name}>{shape})" if wanted else f"(?:{shape})"

    pattern = ""
    for index, part in enumerate(parts[:length]):
        after = parts[index + 1 :]
        if isinstance(part, str):
            pattern += re.sub(" +", " +", pl.escape_regex(part))
        elif part.name != "request":
            pattern += group(part.name, _shape(part, after, search=search))
        elif search:
            pattern += group(_REQUEST[0], '[^ "]+') + " " + group(_REQUEST[1], ".+?" if after else "[^ ]+")
            pattern += "(?: HTTP/[0-9.]+)?"
        else:
            pattern += group(_REQUEST[0], "[A-Z]+") + " " + group(_REQUEST[1], '[^ "]+') + " HTTP/[0-9.]+"
    final = parts[:length][-1]
    # Without this, the 0 of a duration such as 0.003 would pass for a size.
    return pattern + ("(?:[^0-9.+-]|$)" if isinstance(final, Variable) and final.shape == _BYTES else "")


def dialect_layout(text: str) -> LineLayout:
    parts = tuple(_nginx_parts(text, SHAPES | _OWN_SHAPES))
    return LineLayout(text, parts, "%Y%m%d%H%M%S" if "$time_digits" in text else None)


def user_layout(setting: str) -> LineLayout:
    """From a format string, or from the whole ``log_format`` or ``LogFormat`` directive."""
    text = _format_string(setting)
    if _VARIABLE.search(text):
        layout = LineLayout(text, tuple(_nginx_parts(text, SHAPES)))
    else:
        layout = _apache_layout(text)
    if not layout.fields:
        raise InputError(
            f"the log format {quoted(setting)} has no fields",
            "give the string itself, in single quotes so that the shell leaves each $ alone",
        )
    if len(layout.parts) > 2 * MAX_FIELDS:
        raise InputError("the log format has too many fields", f"the limit is {MAX_FIELDS}")
    return layout


def _format_string(setting: str) -> str:
    setting = setting.strip()
    if setting in ("combined", "common"):  # nginx's configuration has no string for its default.
        return _COMMON
    if setting.startswith(("log_format", "'")):
        uncommented = re.sub(rf"({_STRING})|(?<![^\s;])#[^\n]*", lambda match: match[1] or "", setting)
        if bare := re.fullmatch(r"""log_format\s+\S+\s+(?:escape=\w+\s+)?([^\s'";]+);?\s*""", uncommented):
            uncommented = f"'{bare[1]}'"
        setting = uncommented.strip()
    for directive in (
        rf"log_format\s+\S+\s+(?:escape=\w+\s+)?((?:{_STRING}\s*)+);?",
        rf"(?i:LogFormat|CustomLog\s+\S+)\s+({_STRING})(?:\s+\S+)*",
        r"""((?:'[^']*'\s*)+);?""",
        r"""("(?:[^"\\]|\\.)*")(?:\s+\w+)?;?""",
    ):
        if match := re.fullmatch(directive, setting.replace("\\\n", ""), re.DOTALL):
            setting = "".join(string[1:-1] for string in re.findall(_STRING, match[1], re.DOTALL))
            break
    escapes = {"t": "\t", "n": ""}
    return re.sub(r"""\\(["'\\tn])""", lambda match: escapes.get(match[1], match[1]), setting).strip()


def _nginx_parts(text: str, shapes: dict[str, str]) -> Iterator[str | Variable]:
    start, text = 0, re.sub(r"\$\{?is_args\}?\$\{?(?:args|query_string)\b\}?", "${query}", text)
    for match in _VARIABLE.finditer(text):
        if literal := text[start : match.start()]:
            yield literal
        name, start = (match[1] or match[2]).lower(), match.end()
        yield Variable({"time_digits": "time", "document_uri": "uri"}.get(name, name), shapes.get(name))
    if text[start:]:
        yield text[start:]


def _apache_layout(text: str) -> LineLayout:
    parts: list[str | Variable] = []
    start, time_form = 0, None
    for match in _DIRECTIVE.finditer(text):
        parts.append(text[start : match.start()])
        argument, letter, start = match[1] or "", match[2], match.end()
        form = re.sub("^(?:begin|end):", "", argument)
        if letter == "%":
            parts.append("%")
        elif letter == "t" and not form:
            parts += ["[", Variable("time", _OWN_SHAPES["time"]), "]"]
        elif letter == "t" and form in ("sec", "msec", "usec", "%s"):
            parts.append(Variable("time", "[0-9]+"))
        elif letter == "t":
            dated = re.search("%[YyF]", form) and re.search("%[HT]", form)
            shape = re.sub(
                "%(.)|[^%]+", lambda m: _STRFTIME.get(m[1], "[0-9]+") if m[1] else pl.escape_regex(m[0]), form
            )
            parts.append(Variable("time" if dated else "_", "[0-9]+" if form.endswith("_frac") else shape))
            time_form = form if dated else time_form
        elif letter == "s" and ">" not in match[0] and "%>s" in text:  # The status before a redirect.
            parts.append(Variable("_"))
        elif letter in "ioVx" and argument:  # Headers, and the variables of Varnish and Fastly.
            prefix = {"i": "http_", "o": "sent_http_"}.get(letter, "")
            parts.append(Variable(prefix + re.sub(r"\W", "_", argument.lower(), flags=re.ASCII)))
        else:
            parts.append(Variable(name := _APACHE.get(letter, "_"), SHAPES.get(name)))
    return LineLayout(text, tuple(part for part in [*parts, text[start:]] if part), time_form)


def _fields_of(part: str | Variable) -> tuple[str, ...]:
    return () if isinstance(part, str) else _REQUEST if part.name == "request" else (part.name,)


def _shape(variable: Variable, after: tuple[str | Variable, ...], *, search: bool) -> str:
    if variable.shape is not None:
        return _SEARCH_SHAPES.get(variable.name, variable.shape) if search else variable.shape
    # A variable ends at the next literal, or where a path or a query that follows at once begins.
    stops = ""
    for part in after:
        if isinstance(part, str):
            stops += part[0]
            break
        stops += {"request_uri": "/", "uri": "/", "query": "?"}.get(part.name, "")
    else:
        stops += " "
    if variable.name == "query":  # Apache's %q, or $is_args$args: nothing, or a query with its mark.
        return rf"(?:\?[^{pl.escape_regex(stops)}]*)?"
    if stops == '"':
        return r'(?:[^"\\]|\\.)*'
    if stops == " " and _LISTS.match(variable.name):
        return "(?:[^ ,]+(?:, ?| : ))*[^ ,]*" if search else "[^ ,]+"
    if search and after and stops[-1] == " " and _MAY_HOLD_SPACES.match(variable.name):
        return f"[^{pl.escape_regex(stops[:-1])}]*?" if stops[:-1] else ".*?"
    if variable.name == "remote_addr" and " " not in stops:  # It must not take in a prefix.
        stops += " "
    # A field that might be empty between runs of spaces would make the quick pattern backtrack.
    return f"[^{pl.escape_regex(stops)}]" + ("+" if stops.endswith(" ") and not search else "*")
