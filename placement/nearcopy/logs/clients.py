"""Nodes for the clients in an origin's log: by a table of address ranges, or by hash."""

import hashlib
import ipaddress
import socket
from bisect import bisect_right
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from nearcopy.errors import quoted
from nearcopy.files import FilePath
from nearcopy.formats.columns import folded
from nearcopy.formats.tables import Column, read_table

NodeOf = Callable[[str], str | None]

_RANGE_COLUMNS = ("range", "cidr", "network", "subnet", "prefix", "client", "clients", "address")
_IPV4_IN_IPV6 = 0xFFFF << 32


def nodes_of_clients(clients: pl.Series, node_of: NodeOf) -> pl.Series:
    """The node of each client, which may have a port, or be the first of a list of proxies."""
    if clients.str.contains(r"[:,]").any():
        clients = clients.str.replace(",.*", "").str.replace(r"^\[?([0-9.]+|.*\]):[0-9]+$", "${1}")
        clients = clients.str.strip_chars("[]")
    distinct = clients.drop_nulls().unique()
    nodes = pl.Series(
        [None if client in ("", "-") else node_of(client) for client in distinct], dtype=pl.String
    )
    return clients.replace_strict(distinct, nodes, default=None) if len(distinct) else clients


def by_hash(nodes: Sequence[str]) -> NodeOf:
    """The same on every run and machine, whatever the order of ``nodes``."""
    ordered = sorted(set(nodes))

    def node_of(client: str) -> str:
        digest = hashlib.blake2b(client.encode(), digest_size=8).digest()
        return ordered[int.from_bytes(digest) % len(ordered)]

    return node_of


def by_range(path: FilePath) -> NodeOf:
    """From a table of ``range`` and ``node``. Where ranges overlap, the narrowest wins."""
    table = read_table(path, [Column("node")], others=Column("", blanks=True))
    others = [name for name in table.frame.columns if name != "node"]
    named = [name for name in others if folded(name) in _RANGE_COLUMNS]
    if not named and len(others) != 1:
        raise table.error(0, "the table has no column `range`", "it needs a header with range, node")
    spans: dict[tuple[int, int], str] = {}
    for row, (text, node) in enumerate(table.frame.select((named or others)[0], "node").iter_rows()):
        if (span := _span(text or "")) is None:
            remedy = "write it like 10.1.0.0/16, 2001:db8::/32 or 10.0.0.5-10.0.0.9"
            raise table.error(row, f"{quoted(text or '')} is not a range of addresses", remedy)
        if spans.setdefault(span, node) != node:
            raise table.error(row, f"the range {quoted(text)} has two nodes", "remove one")
    starts = sorted({0, *(edge for first, last in spans for edge in (first, last + 1))})
    painted = np.full(len(starts), None, object)
    for (first, last), node in sorted(spans.items(), key=lambda item: (item[0][0] - item[0][1], item[0])):
        painted[bisect_right(starts, first) - 1 : bisect_right(starts, last)] = node
    owners: list[str | None] = painted.tolist()
    return lambda client: None if (at := _number(client)) is None else owners[bisect_right(starts, at) - 1]


def _span(text: str) -> tuple[int, int] | None:
    first, dash, last = text.partition("-")
    if not dash:
        try:
            network = ipaddress.ip_network(text, strict=False)
        except ValueError:
            return None
        first, last = str(network[0]), str(network[-1])
    low, high = _number(first.strip()), _number(last.strip())
    return None if low is None or high is None or low > high else (low, high)


def _number(address: str) -> int | None:
    """IPv4 addresses take their places within IPv6, as they do on a socket that serves both."""
    try:
        if ":" in address:
            return int.from_bytes(socket.inet_pton(socket.AF_INET6, address))
        return _IPV4_IN_IPV6 | int.from_bytes(socket.inet_pton(socket.AF_INET, address))
    except (OSError, ValueError):
        return None
