"""Real coordinator and agent processes, for tests and benchmarks."""

import json
import random
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from nearcopy.formats import write_topology


def free_port():
    """A port below the range from which the kernel picks, so that it stays free across a restart."""
    for _ in range(100):
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", random.randrange(10_000, 30_000))) as server,
        ):
            return server.getsockname()[1]
    raise OSError("no port is free")


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


class Process:
    """A daemon that can be killed and started again with the same command."""

    def __init__(self, log, *arguments, wrapper=(), python=sys.executable):
        self.log, self._command = log, [*wrapper, python, "-m", "nearcopy", *map(str, arguments)]
        self.start()

    def start(self):
        with self.log.open("w") as log:
            self.popen = subprocess.Popen(self._command, stdout=subprocess.DEVNULL, stderr=log)

    def events(self):
        lines = self.log.read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def wait_until_listening(self):
        def listening():
            assert self.popen.poll() is None, self.log.read_text()
            return any(event["event"] == "listening" for event in self.events())

        wait_until(listening)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def terminate(self):
        self.popen.terminate()
        return self.popen.wait(30)


class Processes:
    def __init__(self, folder):
        self.folder, self.address, self.urls = folder, f"127.0.0.1:{free_port()}", {}
        self._all = []

    def coordinator(self, topology, *flags):
        write_topology(path := self.folder / "topology.yaml", topology)
        state = self.folder / "state"
        return self.run("coordinator", "--state", state, "--topology", path, "--listen", self.address, *flags)

    def agent(self, node, origin, *flags, port=None, **options):
        self.urls[node] = f"http://{(listen := f'127.0.0.1:{port or free_port()}')}"
        flags = ("--coordinator", self.address, "--listen", listen, "--cache", self.folder / node, *flags)
        return self.run("agent", "--node", node, "--origin", origin, *flags, **options)

    def run(self, *arguments, **options):
        self._all.append(Process(self.folder / f"{len(self._all)}.log", *arguments, **options))
        return self._all[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._all:
            process.kill()
