"""What a kind of mirror can make of a path."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from nearcopy_agent.decisions.payloads import Digest
from nearcopy_agent.http.client import Url
from nearcopy_agent.mirrors.freshness import Page


@dataclass(frozen=True)
class PageRoute:
    """Something that is kept by the rules of HTTP."""

    url: Url
    # `told`: as long as the upstream says. `guessed`: the same, or else by its age.
    fresh: Literal["told", "guessed", "never", "always"] = "told"
    is_general: bool = False  # Nothing is known of it: all headers count, and a large body is a payload.
    accept: str | None = None  # in place of the client's
    digest: Digest | None = None
    # Gives the body for a client that reaches the mirror at this URL. It may raise ValueError.
    rewrite: Callable[[Page, bytes, str], bytes] | None = None
    # With this only the head is fetched, and it gives the page that stands for it.
    from_head: Callable[[Page], Page] | None = None


@dataclass(frozen=True)
class PayloadRoute:
    """Something that never changes."""

    url: Url
    identity: str
    headers: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class LookupRoute:
    """Something whose digest is on another page."""

    url: Url
    subject: str  # the package or repository
    item: str


@dataclass(frozen=True)
class PassRoute:
    """Something that is never kept."""

    url: Url
    as_mirror: bool = False  # whether the mirror's own credential may read it


@dataclass(frozen=True)
class NoRoute:
    reason: str


Route = PageRoute | PayloadRoute | LookupRoute | PassRoute | NoRoute
