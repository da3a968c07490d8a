"""One point of the experiment: agents join, follow traffic, admit copies, and rejoin after a restart."""

import asyncio
import math
import os
import re
import shutil
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import aiohttp
import numpy as np
import psutil
from aiohttp import web

from nearcopy.errors import NearcopyError
from nearcopy.experiments.fleet.processes import Child, child
from nearcopy.experiments.fleet.workload import (
    ADMISSIONS_PER_SECOND,
    OBJECT_BYTES,
    REQUESTS_PER_SECOND,
    FleetWorkload,
    name_of,
)
from nearcopy.fleet.runtime.daemon import running
from nearcopy.formats import write_topology

Row = dict[str, Any]

_PATIENCE_SECONDS = 120  # for a phase to end; its figure is then left empty
_POLL_SECONDS, _SCRAPE_SECONDS, _PAGE_SECONDS = 0.2, 1.0, 5.0
_MOST_CROWDS = 8


async def _stand_in(request: web.BaseRequest) -> web.StreamResponse:
    """The origin has every object. The simulated agents, which share this port, serve none."""
    return (
        web.Response(body=bytes(OBJECT_BYTES))
        if request.path.startswith("/origin/")
        else web.Response(status=404)
    )


class _Run:
    def __init__(
        self, workload: FleetWorkload, folder: Path, stack: AsyncExitStack, http: aiohttp.ClientSession
    ) -> None:
        self.workload, self._folder, self._stack, self._http = workload, folder, stack, http
        self.row: Row = {"nodes": workload.nodes, "objects": workload.objects}
        self._started: list[Child] = []
        self._crowds: list[Child] = []
        self._agents: list[Child] = []
        self._agent_urls: list[str] = []
        self._phases: dict[str, tuple[float, float]] = {}
        self._peaks = Counter[str]()

    async def _start(self, name: str, module: str, *arguments: object) -> Child:
        starting = child(self._folder / f"{name}.log", module, *arguments)
        self._started.append(started := await self._stack.enter_async_context(starting))
        return started

    def failure(self, error: BaseException) -> NearcopyError:
        """Call it once the processes have ended. It saves their logs, since the folder does not last."""
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        kept = mkdtemp(prefix="nearcopy-fleet-logs-")
        for log in self._folder.glob("*.log"):
            shutil.copy(log, kept)
        causes = [process.bad_end for process in self._started if process.bad_end]
        return NearcopyError("; ".join([*causes, str(error) or repr(error), f"the logs are in {kept}"]))

    async def _start_coordinator(self, name: str, listen: str) -> None:
        self._coordinator = await self._start(
            name,
            *("nearcopy", "coordinator", "--state", self._folder / "state", "--listen", listen),
            *("--topology", self._folder / "topology.json", "--http", "127.0.0.1:0"),
            *("--interval", f"{self.workload.interval}s", "--grace", 10 * _PATIENCE_SECONDS),
            *("--replan", "auto" if self.workload.periods else "manual"),
        )
        event = await self._coordinator.listening()
        self._address, self._pages = event["address"], event["http"]

    async def set_up(self) -> None:
        workload, numbers = self.workload, self.workload.simulated_numbers
        write_topology(self._folder / "topology.json", topology := workload.topology())
        await (origin := web.ServerRunner(web.Server(_stand_in, access_log=None), shutdown_timeout=3)).setup()
        self._stack.push_async_callback(origin.cleanup)
        await web.TCPSite(origin, "127.0.0.1", 0, backlog=1024).start()
        self._url = f"http://127.0.0.1:{origin.addresses[0][1]}"
        for index in range(count := min(os.cpu_count() or 1, _MOST_CROWDS, len(numbers))):
            self._crowds.append(await self._start(f"simulation-{index}", "nearcopy_agent.simulation"))
            self._crowds[-1].tell({"workload": asdict(workload), "numbers": numbers[index::count]})
        await self._start_coordinator("coordinator", "127.0.0.1:0")
        for node in (topology.nodes[number] for number in workload.real_numbers):
            flags = ["--node", node, "--coordinator", self._address, "--cache", str(self._folder / node)]
            flags += ["--origin", f"{self._url}/origin", "--listen", "127.0.0.1:0", "--leave-with-parent"]
            self._agents.append(await self._start(f"agent-{node}", "nearcopy", "agent", *flags))
        self._agent_urls = [(await agent.listening())["url"] for agent in self._agents]
        self._probe = await self._start("probe", "nearcopy.experiments.fleet.probe")
        self._probe.tell({"workload": asdict(workload), "coordinator": self._address})
        for process in (*self._crowds, self._probe):
            await process.answer()

    async def watch_memory(self) -> None:
        while True:
            agents = max((agent.memory() for agent in self._agents), default=0)
            self._peaks |= Counter(coordinator=self._coordinator.memory(), agent=agents)
            self.row |= {f"{name}_mb": self._peaks[name] / 1e6 or None for name in ("coordinator", "agent")}
            await asyncio.sleep(_POLL_SECONDS)

    async def read_status_page(self) -> None:
        """As an operator's open browser does."""
        while True:
            await self._get(f"{self._pages}/")
            await asyncio.sleep(_PAGE_SECONDS)

    async def _get(self, url: str) -> bytes:
        async with self._http.get(url) as response:
            return await response.read()

    async def _metric(self, name: str) -> float:
        """Summed over its labels."""
        text = await self._get(f"{self._pages}/metrics")
        return sum(
            map(float, re.findall(rb"^nearcopy_%b(?:\{.*\})? (\S+)$" % name.encode(), text, re.MULTILINE))
        )

    async def _order(self, **order: object) -> Counter[str]:
        """Returns the simulated agents' totals."""
        for crowd in self._crowds:
            crowd.tell(order)
        return sum([Counter(await crowd.answer()) for crowd in self._crowds], Counter[str]())

    @asynccontextmanager
    async def _phase(self, name: str) -> AsyncIterator[None]:
        began, before = time.monotonic(), self._coordinator.cpu_seconds()
        yield
        seconds, after = time.monotonic() - began, self._coordinator.cpu_seconds()
        self._phases[name] = began, began + seconds
        self.row[f"{name}_cpu"] = (after[0] - before[0]) / seconds
        self.row[f"{name}_planner_cpu"] = (after[1] - before[1]) / seconds

    async def _seconds_to_join(self, snapshots_before: int, began: float) -> float | None:
        """Until every agent is live and every simulated one has its directory."""
        wanted = snapshots_before + len(self.workload.simulated_numbers)
        while time.monotonic() < began + _PATIENCE_SECONDS:
            informed = (await self._order())["snapshots"] >= wanted
            if informed and await self._metric("node_live") == self.workload.nodes:
                return time.monotonic() - began
            await asyncio.sleep(_POLL_SECONDS)
        return None

    async def join(self) -> None:
        async with self._phase("join"):
            began = time.monotonic()
            await self._order(connect=self._address, url=self._url)
            self.row["join_seconds"] = await self._seconds_to_join(0, began)
        self.row["join_kb"] = await self._metric("sync_sent_bytes_total") / self.workload.nodes / 1e3
        # The real agents fill up with reactive copies, of objects that nobody else holds.
        for url in self._agent_urls:
            for rank in range(self.workload.objects, self.workload.objects + self.workload.real_slots):
                await self._get(f"{url}/objects/{name_of(rank)}")

    async def follow_traffic(self) -> None:
        workload, known = self.workload, len(self._coordinator.events("period ended"))
        async with self._phase("traffic"):
            await self._order(requests=REQUESTS_PER_SECOND)
            await asyncio.sleep(seconds := workload.periods * workload.interval)
            totals, stopped = await self._order(), time.monotonic()
            # The last counts arrive within a heartbeat, and their period ends within an interval.
            while time.monotonic() < stopped + _PATIENCE_SECONDS:
                await asyncio.sleep(_POLL_SECONDS)
                if sum(e["requests"] for e in self._coordinator.events("period ended")) >= totals["requests"]:
                    break
            converged = await self._until_converged()
        turns = self._coordinator.events("period ended")[known:]
        delays = [turn["seconds"] for turn in turns if turn["plan"] == "applied"]
        versions = self._coordinator.events("version committed")
        committed = datetime.fromisoformat(versions[-1]["time"]).timestamp() if versions else None
        self.row |= {
            "requests_per_second": totals["requests"] / seconds / len(workload.simulated_numbers),
            "versions": len(delays),
            "version_median_seconds": float(np.median(delays)) if delays else None,
            "version_worst_seconds": max(delays, default=None),
            "converge_seconds": converged - committed if converged and committed else None,
        }

    async def _until_converged(self) -> float | None:
        """The time of day at which it was seen."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._coordinator.events("version committed") and time.monotonic() < deadline:
            if await self._metric("converged"):
                return time.time()
            await asyncio.sleep(_SCRAPE_SECONDS)
        return None

    async def admit_copies(self) -> None:
        await self._order(admissions=ADMISSIONS_PER_SECOND)
        await asyncio.sleep(self.workload.interval / 2)  # until the changes flow steadily
        async with self._phase("admissions"):
            before = await self._order(admissions=ADMISSIONS_PER_SECOND)
            sent, began = await self._metric("sync_sent_bytes_total"), time.monotonic()
            await asyncio.sleep(self.workload.interval)
            sent, seconds = await self._metric("sync_sent_bytes_total") - sent, time.monotonic() - began
            admitted = (await self._order())["admissions"] - before["admissions"]
        self.row["admissions_per_second"] = admitted / seconds / len(self.workload.simulated_numbers)
        self.row["steady_kb_per_second"] = sent / seconds / self.workload.nodes / 1e3

    async def count_lookups(self) -> None:
        due, latency, answered = np.array(await self._probe.last_answer()).reshape(-1, 3).T
        self.row["streams_dropped"] = len(self._coordinator.events("agent disconnected"))
        self.row["lookups_failed"] = int(np.sum(answered == 0))
        for name, (start, stop) in {**self._phases, "all": (0, math.inf)}.items():
            within = latency[(start <= due) & (due < stop)] * 1e3
            self.row[f"{name}_lookup_p99_ms"] = float(np.quantile(within, 0.99)) if len(within) else None
        self.row |= {
            "lookup_p50_ms": float(np.median(latency) * 1e3),
            "lookup_worst_ms": float(latency.max() * 1e3),
        }

    async def restart(self) -> None:
        await asyncio.sleep(self.workload.interval / 2)  # until the last changes have reached the agents
        snapshots = (await self._order())["snapshots"]
        await self._coordinator.stop()
        await self._start_coordinator("restarted-coordinator", self._address)
        self.row["rejoin_seconds"] = await self._seconds_to_join(snapshots, time.monotonic())
        self.row["rejoin_kb"] = await self._metric("sync_sent_bytes_total") / self.workload.nodes / 1e3
        self.row["streams_dropped"] += len(self._coordinator.events("agent disconnected"))


async def _go_through_phases(run: _Run, progress: Callable[[str], None]) -> None:
    progress("starting")
    await run.set_up()
    async with running(run.watch_memory()):
        async with running(run.read_status_page()):
            progress("joining")
            await run.join()
            if run.workload.periods:
                progress("following traffic")
                await run.follow_traffic()
                progress("admitting copies")
                await run.admit_copies()
        await run.count_lookups()
        progress("restarting")
        await run.restart()


async def measure(workload: FleetWorkload, folder: Path, progress: Callable[[str], None]) -> Row:
    """Bytes are per agent, and CPU is in cores. ``folder`` takes the logs, the store and the caches."""
    async with aiohttp.ClientSession() as http:
        run = _Run(workload, folder, stack := AsyncExitStack(), http)
        try:
            async with stack:
                await _go_through_phases(run, progress)
        except (NearcopyError, OSError, aiohttp.ClientError, psutil.Error, ExceptionGroup) as error:
            raise run.failure(error) from error
        return run.row
