"""One pure module for each protocol: which paths never change, where a digest is, and what to rewrite."""

from collections.abc import Callable

from nearcopy_agent.mirrors.kinds import apt, http, huggingface, npm, oci, pypi
from nearcopy_agent.mirrors.kinds.routes import Route
from nearcopy_agent.mirrors.places import MirrorPlace

# Each takes what follows the mirror's path in a GET or HEAD.
ROUTERS: dict[str, Callable[[MirrorPlace, str], Route]] = {
    module.__name__.rpartition(".")[2]: module.route for module in (http, pypi, npm, apt, huggingface, oci)
}
