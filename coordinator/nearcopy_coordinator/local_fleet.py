"""A whole fleet on loopback: a coordinator in this process, and an agent process for each node and disk."""

import asyncio
import hashlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from nearcopy.errors import InputError, NearcopyError, quoted
from nearcopy.fleet.protocol.pool_messages import members
from nearcopy.fleet.protocol.status_messages import Status
from nearcopy.fleet.runtime.daemon import warn
from nearcopy.fleet.runtime.shared_flags import MIRROR_SECRETS_VARIABLE
from nearcopy.model import Demand, Topology
from nearcopy_coordinator.daemon import CoordinatorSettings, RunningCoordinator, serving

MAX_NODES = 256
_POLL_SECONDS = 0.1
_EXIT_SECONDS = 10.0


def agent_folder(state: Path, node: str) -> Path:
    """Any name gives a folder of its own, even where the file system ignores case."""
    if re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,63}", node):
        return state / "agents" / node
    digest = hashlib.sha256(node.encode()).hexdigest()[:16]
    return state / "agents" / f"_{re.sub(r'[^A-Za-z0-9-]', '_', node)[:40]}-{digest}"


class _Agents:
    """One process per node. One that dies stays down, as a machine would."""

    def __init__(self, state: Path, coordinator: str, flags: Sequence[str]) -> None:
        self._processes: dict[str, asyncio.subprocess.Process] = {}
        self._ended: set[str] = set()
        self._state = state
        self._flags = [*flags, f"--coordinator={coordinator}", f"--shutdown-grace={_EXIT_SECONDS / 2}"]
        # Settings meant for a real fleet must not leak into this one.
        self._environment = {
            key: text
            for key, text in os.environ.items()
            if key == MIRROR_SECRETS_VARIABLE or not key.startswith("NEARCOPY_")
        }

    async def _start(self, node: str) -> None:
        self._processes[node] = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "nearcopy", "agent", *self._flags),
            *(f"--node={node}", f"--cache={agent_folder(self._state, node)}"),
            *("--listen=127.0.0.1:0", "--leave-with-parent"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.DEVNULL,
            env=self._environment,
            process_group=0,  # Ctrl-C reaches this process alone, which stops the rest in order.
        )

    async def tend(self, nodes: Sequence[str]) -> set[str]:
        """Start the agents that are new, pause, and return those that have ended since last time."""
        for node in nodes:
            if node not in self._processes and len(self._processes) < MAX_NODES:
                await self._start(node)
        await asyncio.sleep(_POLL_SECONDS)
        before = self._ended
        self._ended = {node for node, process in self._processes.items() if process.returncode is not None}
        return self._ended - before

    async def stop(self) -> None:
        for process in self._processes.values():
            assert process.stdin is not None
            process.stdin.close()
        await asyncio.gather(*map(_reap, self._processes.values()))


async def _reap(process: asyncio.subprocess.Process) -> None:
    try:
        await asyncio.wait_for(process.wait(), _EXIT_SECONDS)
    except TimeoutError:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def run_fleet(
    settings: CoordinatorSettings,
    topology: Topology,
    demand: Demand | None,
    *,
    state: Path,
    agent_flags: Sequence[str],
    on_ready: Callable[[RunningCoordinator, Status], None],
) -> None:
    """Run until cancelled. ``on_ready`` is called once every agent is connected and the plan is made."""
    if not settings.listen.is_loopback:
        raise InputError(
            f"{settings.listen} is not on loopback", "for a real fleet run `nearcopy coordinator`"
        )
    if len(names := members(topology)) > MAX_NODES:
        raise InputError(f"the topology needs {len(names):,} agents", f"`up` starts at most {MAX_NODES}")
    if any("\0" in name for name in names):
        raise InputError("the name of a node holds a NUL, which no command line can carry", "rename it")
    async with serving(settings, topology, demand) as running:
        coordinator, agents = running.coordinator, _Agents(state, str(running.address), agent_flags)
        try:
            while coordinator.starting or not all(node.url for node in coordinator.hub.fleet.nodes.values()):
                if coordinator.starting and coordinator.failure:
                    raise coordinator.failure
                for node in await agents.tend(coordinator.hub.fleet.target.members):
                    raise NearcopyError(f"the agent of {quoted(node)} ended before the fleet was up")
            on_ready(running, await coordinator.status())
            while True:
                for node in await agents.tend(coordinator.hub.fleet.target.members):
                    warn("agent ended", node=node)
        finally:
            await agents.stop()
