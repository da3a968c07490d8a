"""Files in and out."""

from importlib import import_module
from typing import TYPE_CHECKING

from nearcopy.formats.topology import read_topology, write_topology

if TYPE_CHECKING:
    from nearcopy.formats.caches import read_demand, read_plan, read_trace, write_demand, write_plan
    from nearcopy.formats.latency import read_latency_matrix
    from nearcopy.formats.shards import list_shards

__all__ = [
    "list_shards",
    "read_demand",
    "read_latency_matrix",
    "read_plan",
    "read_topology",
    "read_trace",
    "write_demand",
    "write_plan",
    "write_topology",
]
_MODULES = {"list_shards": "shards", "read_latency_matrix": "latency"}


if not TYPE_CHECKING:  # A checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        """Tables need Polars, whose 35 MB a coordinator that reads only its topology can do without."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'caches')}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
