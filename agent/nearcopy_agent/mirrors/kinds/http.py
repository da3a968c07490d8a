"""Any HTTP server. Only its headers say what may be kept."""

from nearcopy_agent.mirrors.kinds.routes import PageRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace


def route(place: MirrorPlace, rest: str) -> Route:
    return PageRoute(place.url(rest), "guessed", is_general=True)
