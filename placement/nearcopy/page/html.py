"""A view as one HTML document that needs no other file. The template escapes every name."""

import base64
import hashlib
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

import jinja2

from nearcopy.figures import figure
from nearcopy.model import Plan
from nearcopy.page.outline import outline
from nearcopy.page.view import View, tone

MAX_MATCHES = 20  # objects that one search shows
_MAX_PRICES = 8
_MAX_PROBLEMS = 200
_GIGABYTE = 10**9
_NOTHING = "–"


def _percent(share: float | None, places: int = 0) -> str:
    return _NOTHING if share is None else f"{100 * share:,.{places}f} %"


def _bytes(size: float) -> str:
    for prefix in ("", "k", "M", "G", "T", "P"):
        if size < 999.5:
            return f"{size:.3g} {prefix}B"
        size /= 1000
    return f"{size:.3g} EB"


@cache
def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        figure=lambda number: _NOTHING if number is None else figure(number),
        count="{:,}".format,
        percent=_percent,
        bytes=_bytes,
        time=lambda seconds: datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S"),
        tone=tone,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_asset("page.html"))


def _content_policy() -> str:
    """Even if a name were to slip through as markup, it could neither run nor load anything."""
    digest = base64.b64encode(hashlib.sha256(_asset("page.js").encode()).digest()).decode()
    return (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )


def _index(copies: Plan) -> dict[str, object]:
    holders: list[list[int]] = [[] for _ in copies.objects]
    for node, item in zip(copies.node_ids.tolist(), copies.object_ids.tolist(), strict=True):
        holders[item].append(node)
    return {"nodes": copies.nodes, "objects": copies.objects, "holders": holders, "limit": MAX_MATCHES}


def render(view: View) -> bytes:
    status, by_bytes = view.status, view.topology.unit == "bytes"
    nodes = status.nodes if status else ()
    states = {node.name: node.state(status.version) for node in nodes} if status else {}
    scale = _GIGABYTE if by_bytes else 1
    paying = [(node, price * scale) for node, price in view.prices.items() if price > 0]
    problems = [(node.name, None, node.rejection) for node in nodes if node.rejection]
    stuck = [(node.name, failure.object, failure.reason) for node in nodes for failure in node.failures]
    warnings = [(node.name, *warning) for node in nodes for warning in node.warnings()]
    page = _template().render(
        warnings=warnings[:_MAX_PROBLEMS],
        view=view,
        status=status,
        states=states,
        by_bytes=by_bytes,
        root=outline(view.topology, view.usage, states),
        prices=sorted(paying, key=lambda pair: -pair[1])[:_MAX_PRICES],
        problems=[*problems, *stuck][:_MAX_PROBLEMS],
        problem_count=len(problems) + sum(node.failed for node in nodes),
        index=None if view.copies is None else _index(view.copies),
        content_policy=_content_policy(),
        style=_asset("page.css"),
        script=_asset("page.js"),
    )
    return page.encode(errors="backslashreplace")  # A file's name may not be valid Unicode.
