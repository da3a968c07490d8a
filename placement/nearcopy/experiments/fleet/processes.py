"""The processes of one measurement. The daemons run as commands, so nothing here imports them."""

import asyncio
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from nearcopy.errors import NearcopyError

_START_SECONDS, _STOP_SECONDS, _POLL_SECONDS = 120, 15, 0.1


class Child:
    """A Python process that is given JSON lines, answers in them, and logs to a file."""

    def __init__(self, process: asyncio.subprocess.Process, log: Path) -> None:
        self._process, self._log, self._usage = process, log, psutil.Process(process.pid)
        self._events: list[dict[str, Any]] = []
        self._read_to = 0

    def tell(self, order: object) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps(order).encode() + b"\n")

    async def answer(self) -> Any:
        assert self._process.stdout is not None
        if not (line := await self._process.stdout.readline()):
            raise self._failure()
        return json.loads(line)

    async def last_answer(self) -> Any:
        assert self._process.stdin is not None
        self._process.stdin.close()
        return await self.answer()

    def events(self, kind: str) -> list[dict[str, Any]]:
        """The lines of this kind in its log so far."""
        with self._log.open("rb") as file:
            file.seek(self._read_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_to += sum(map(len, lines))
        self._events += [json.loads(line) for line in lines if line.startswith(b"{")]
        return [event for event in self._events if event["event"] == kind]

    async def listening(self) -> dict[str, Any]:
        for _ in range(round(_START_SECONDS / _POLL_SECONDS)):
            if events := self.events("listening"):
                return events[0]
            if self._process.returncode is not None:
                break
            await asyncio.sleep(_POLL_SECONDS)
        raise self._failure()

    def memory(self) -> int:
        """Resident bytes, with those of its children."""
        total = 0
        with suppress(psutil.Error):
            for process in (self._usage, *self._usage.children()):
                total += process.memory_info().rss
        return total

    def cpu_seconds(self) -> tuple[float, float]:
        """Its own, and those of its living children."""

        def spent(processes: Iterable[psutil.Process]) -> float:
            return sum(sum(process.cpu_times()[:2]) for process in processes)

        return spent([self._usage]), spent(self._usage.children())

    async def stop(self) -> None:
        with suppress(ProcessLookupError):
            self._process.terminate()
            try:
                await asyncio.wait_for(self._process.wait(), _STOP_SECONDS)
            except TimeoutError:
                self._process.kill()
        await self._process.wait()

    @property
    def bad_end(self) -> str:
        """How it ended, unless it still runs or ended as it was asked to."""
        if (code := self._process.returncode) is None or code in (0, -signal.SIGTERM):
            return ""
        return f"{self._log.stem} ended with " + (f"exit code {code}" if code > 0 else f"signal {-code}")

    def _failure(self) -> NearcopyError:
        last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return NearcopyError(f"the experiment's {self._log.stem} failed: {last or 'it logged nothing'}")


@asynccontextmanager
async def child(log: Path, module: str, *arguments: object) -> AsyncIterator[Child]:
    # Settings meant for a real fleet must not leak into this one.
    environment = {key: text for key, text in os.environ.items() if not key.startswith("NEARCOPY_")}
    with log.open("wb") as file:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-X", "faulthandler", "-m", module, *map(str, arguments)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=file,
            env=environment,
            limit=1 << 28,
        )
    started = Child(process, log)
    try:
        yield started
    finally:
        await started.stop()
