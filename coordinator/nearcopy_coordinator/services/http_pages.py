"""The HTTP port: the status page, its search, metrics and health. Nothing here changes the fleet."""

import asyncio
import heapq
import html
import math
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from aiohttp import web
from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from nearcopy.fleet.protocol.status_messages import PlanSummary, Status
from nearcopy.fleet.security.access import Gate
from nearcopy.fleet.security.metrics import CredentialsCollector
from nearcopy.model import Disk, Topology
from nearcopy.page.html import MAX_MATCHES, render
from nearcopy.page.view import DiskView, EgressView, PoolView, Usage, View
from nearcopy_coordinator.changes.leadership import Leadership
from nearcopy_coordinator.errors import UnavailableError, logging_faults
from nearcopy_coordinator.rollout.node_records import NodeRecord
from nearcopy_coordinator.rollout.status import StatusCollector
from nearcopy_coordinator.services.call_guard import CallCounts
from nearcopy_coordinator.services.http_listener import metrics_response, unauthorized

FRESH_SECONDS = 1.0  # Readers within this time share one rendering, so that many cost no more than one.
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
_STANDBY_PAGE = """<!doctype html>
<html lang="en"><meta name="color-scheme" content="light dark"><meta http-equiv="refresh" content="2">
<title>nearcopy: standby</title><p style="font: 1rem system-ui; margin: 2rem">{}</p></html>
"""


class _LeadershipCollector(Collector):
    def __init__(self, leadership: Leadership) -> None:
        self._leadership = leadership

    def collect(self) -> Iterator[Metric]:
        election = self._leadership.election
        for name, text, value in (
            ("leader", "Whether this coordinator leads.", self._leadership.leads),
            ("store_reachable", "Whether this coordinator can use its store.", not election.store_error),
        ):
            yield GaugeMetricFamily(f"nearcopy_{name}", text, value)
        standbys = sum(not each.leads for each in election.coordinators) if election.is_shared else None
        yield GaugeMetricFamily(
            "nearcopy_standbys", "The coordinators that stand by, on PostgreSQL.", standbys
        )


class Pages:
    def __init__(self, leadership: Leadership, gate: Gate, calls: CallCounts) -> None:
        self._leadership, self._gate = leadership, gate
        self._registry, self._gauges = CollectorRegistry(), StatusCollector()
        for collector in (calls, self._gauges, CredentialsCollector(gate), ProcessCollector(registry=None)):
            self._registry.register(collector)
        self._registry.register(_LeadershipCollector(leadership))
        self._page, self._rendered = b"", -math.inf
        self._working = asyncio.Lock()  # Readers get one thread between them.

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        if request.path == "/leader":  # for load balancers that check over HTTP
            leads = self._leadership.leads
            return web.Response(status=200 if leads else 503, text="leads\n" if leads else "stands by\n")
        if self._gate.identify(request.headers.get("Authorization", "")) is None:
            refusal = unauthorized()
            refusal.headers.add("WWW-Authenticate", 'Basic realm="nearcopy: the password is your token"')
            return refusal
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="this port is read-only\n", headers={"Allow": "GET, HEAD"})
        try:
            return await self._answer(request)
        except UnavailableError as error:
            page = _STANDBY_PAGE.format(html.escape(f"{str(error)[0].upper()}{str(error)[1:]}."))
            return web.Response(status=503, text=page, content_type="text/html", headers=_HEADERS)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.path == "/metrics":
            async with self._working:
                if self._leadership.leads:
                    coordinator = self._leadership.coordinator
                    self._gauges.show(await coordinator.status(), coordinator.hub.sent_bytes)
                else:
                    self._gauges.clear()
                return await asyncio.to_thread(metrics_response, self._registry)
        if request.path == "/":
            page = await asyncio.shield(self._fresh_page())
            return web.Response(body=page, content_type="text/html", charset="utf-8", headers=_HEADERS)
        if request.path == "/search":
            async with self._working:
                nodes = dict(self._leadership.coordinator.hub.fleet.nodes)
                answer = await asyncio.to_thread(_search, nodes, request.query.get("q", ""))
            return web.json_response(answer, headers=_HEADERS)
        return web.Response(status=404, text="not found\n")

    async def _fresh_page(self) -> bytes:
        async with self._working:
            if time.monotonic() - self._rendered >= FRESH_SECONDS:
                with logging_faults("rendering the page"):  # Its reader may be gone by then.
                    self._page = await self._render()
                self._rendered = time.monotonic()
            return self._page

    async def _render(self) -> bytes:
        coordinator, ledger = self._leadership.coordinator, self._leadership.ledger
        history = await coordinator.history()
        sites = await coordinator.stored(ledger.sites) if ledger else ()
        status = await coordinator.status()
        prices, fleet = coordinator.current.prices, coordinator.hub.fleet
        topology, disks, nodes = fleet.target.topology, fleet.target.disks, dict(fleet.nodes)

        def view() -> View:
            closed = {node.name for node in status.nodes if node.lost or node.drained}
            return View(
                title="fleet",
                note=f"as of {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
                topology=topology,
                usage={name: _usage(nodes[name], topology) for name in topology.nodes},
                plan=status.plan,
                objective=status.plan.objective,
                egress=_egress(status.plan),
                # A node that was left out of the plan is priced as if it had no capacity.
                prices={node: price for node, price in prices.items() if node not in closed},
                history=history,
                pools=_pools(status, disks),
                sites=sites,
                status=status,
            )

        return await asyncio.to_thread(lambda: render(view()))


# The functions below run beside the event loop, which goes on changing the records. So they never loop
# over a record's set, but over a copy, which is made in one step.


def _usage(node: NodeRecord, topology: Topology) -> Usage:
    share = node.share
    used = copies = len(node.present)
    if topology.unit == "bytes":
        used = sum(size for name, size in share.items() if name in node.present) + node.reactive
    return Usage(used, copies, node.requests, node.local_hits)


def _egress(plan: PlanSummary) -> EgressView | None:
    return (
        None
        if plan.egress_ratio is None
        else EgressView(plan.egress_ratio, plan.max_egress, plan.egress_kept)
    )


def _pools(status: Status, disks: Mapping[str, Disk]) -> list[PoolView]:
    copies = {node.name: node.present + node.extra for node in status.nodes}
    return [
        PoolView(
            pool.name, [DiskView(disks[d.name], copies[d.name], d.clients) for d in pool.disks], pool.demand
        )
        for pool in status.pools
    ]


def _search(nodes: Mapping[str, NodeRecord], query: str) -> dict[str, object]:
    """The objects, planned or present, whose names hold ``query`` in any case. An exact match comes first."""
    needle = query.lower()
    found = {
        name: None
        for node in nodes.values()
        for name in (*node.share, *node.present)
        if needle in name.lower()
    }
    matches = [
        {
            "object": name,
            "copies": [{"node": n, **c} for n, node in nodes.items() if (c := _copy(node, name))],
        }
        for name in heapq.nsmallest(MAX_MATCHES, found, key=lambda name: (name != query, name))
    ]
    return {"total": len(found), "matches": matches}


def _copy(node: NodeRecord, name: str) -> dict[str, str] | None:
    if name in node.present:
        return {"state": "present" if node.live else "out of reach", "reason": ""}
    if name not in node.share:
        return None
    reason = node.failed.get(name)
    return {"state": "planned" if reason is None else "failed", "reason": reason or ""}
