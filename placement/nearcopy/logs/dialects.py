"""The log formats that are recognised, as data. A new one is an entry here and a sample in the tests.

Layouts are written like nginx's ``log_format``. A variable's name gives its role (``roles.USUAL_NAMES``) and
what it may hold (``layouts.SHAPES``); ``$_`` is a field of no interest. Any text may precede or follow.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from nearcopy.logs.roles import simplified

Rewrite = tuple[str, str, str]  # a role, a pattern in its values, and what replaces that


@dataclass(frozen=True)
class Dialect:
    name: str
    layouts: tuple[str, ...] = ()  # the most particular first
    rewrites: tuple[Rewrite, ...] = ()
    reads: tuple[str, ...] = ("GET", "get", "Get")  # the methods that fetch an object
    root: str = ""  # what the log leaves off the start of a path
    unless: str | None = None  # a pattern that no line of this dialect has
    backslashes: bool = False  # are bytes of the target written \xHH, and quotes \"?
    exact_names: bool = False  # is the object logged by its name, and not as a request's target?
    with_host: bool = False  # do names start with the host, unless the user says otherwise?
    cuts_queries: bool = False  # does a target that ends in ? stand for any query?


# AWS escapes the % of an escape once more.
_ESCAPED_TWICE = ("%25([0-9A-Fa-f]{2})", "%${1}")
_REPLY = '[$time] "$request" $status $body_bytes_sent'
_NEXUS = '$remote_addr $_ $_ [$time] "$request" $status $number $body_bytes_sent $number'
_BALANCER = '$time_iso8601 $_ $remote_addr $_ $_ $_ $_ $status $_ $number $bytes_sent "$request"'
_ENVOY = '[$time_iso8601] "$request" $status $flags '
_ENVOY_SIZES = "$digits $body_bytes_sent $number $number"
_ENVOY_HEADERS = ' "$x_forwarded_for" "$_" "$_" "$authority"'

# Where two fit the same lines, the earlier is taken.
TEXT_DIALECTS = (
    Dialect(
        "s3",
        ("$_ $host [$time] $remote_addr $_ $_ $verb $object $quoted $status $_ $bytes_sent $object_size",),
        rewrites=(("object", *_ESCAPED_TWICE),),
        reads=("REST.GET.OBJECT", "WEBSITE.GET.OBJECT"),
        root="/",
    ),
    Dialect("alb", (f"$_ {_BALANCER}", _BALANCER)),
    Dialect(
        "haproxy",
        ('$remote_addr [$time] $_ $_ $timers $status $bytes_sent $gap"$request"',),
        # With `option logasap` the line is written, with a plus, before the body is sent.
        rewrites=(("object", "#([0-9A-F]{2})", "%${1}"), ("size", r"^\+.*", "-")),
    ),
    Dialect("artifactory", ("$time_iso8601|$_|$remote_addr|$_|$method|$url|$status|$number|$bytes_sent|",)),
    Dialect("artifactory", ("$time_digits|$_|$_|$remote_addr|$_|$method|$url|$_|$status|$bytes_sent",)),
    Dialect("nexus", (f'{_NEXUS} "$_" [$_]',)),
    # Without the thread, only the data tells Nexus from a common log with two more numbers.
    Dialect("nexus", (f'{_NEXUS} "$_"$end', f"{_NEXUS}$end"), unless='"GET [^"]*" 200 [1-9]'),
    Dialect(
        "envoy",
        (
            _ENVOY + _ENVOY_SIZES + _ENVOY_HEADERS,
            # Istio's, from the newest to the oldest.
            _ENVOY + '$_ $_ "$_" ' + _ENVOY_SIZES + _ENVOY_HEADERS,
            _ENVOY + '"$_" "$_" ' + _ENVOY_SIZES + _ENVOY_HEADERS,
            _ENVOY + '"$_" ' + _ENVOY_SIZES + _ENVOY_HEADERS,
            _ENVOY + "$_ " + _ENVOY_SIZES + _ENVOY_HEADERS,  # with the response code's details
            _ENVOY + _ENVOY_SIZES,
        ),
    ),
    Dialect(
        "squid",
        ("$msec $number $remote_addr $word/$status $bytes_sent $method $url $_",),
        with_host=True,
        cuts_queries=True,
    ),
    Dialect(
        "common",
        (
            f'[$_] $remote_addr / $words{_REPLY} "$_" "$_" "$_" "$host" "$http_range"',  # LanCache
            f"$vhost:$number $client_ip $_ $_ {_REPLY}",
            f"$vhost $client_ip $_ $_ {_REPLY}",
            f"$remote_addr $_ $_ {_REPLY}",
            _REPLY,
            '$remote_addr $_ $_ [$time] $gap"$request" $status $body_bytes_sent',
            '[$time] $gap"$request" $status $body_bytes_sent',
            '$remote_addr $_ $_ [$time] "$_" "$request" $status $body_bytes_sent',
        ),
        backslashes=True,
    ),
)

CLOUDFRONT = Dialect("cloudfront", rewrites=(("object", *_ESCAPED_TWICE), ("query", *_ESCAPED_TWICE)))

# nearcopy's own access log. Its `size` is that of the whole object.
AGENT = Dialect("json", exact_names=True)
AGENT_KEYS = {"node", "object", "bytes", "source", "seconds"}
AGENT_FIELDS = {role: role for role in ("object", "method", "status", "time", "node", "client")}
AGENT_FIELDS |= {"size": "bytes", "total": "size"}

# Keys under which Docker, journald and log shippers put a line of another format.
ENVELOPE_KEYS = ("log", "message", "textpayload", "line", "_raw", "msg", "@message", "body")


def from_cloudfront(names: Iterable[str]) -> bool:
    """CloudFront's fields have the same names in W3C logs, JSON and tables."""
    return any(simplified(name).startswith(("xedge", "sccontentlen")) for name in names)
