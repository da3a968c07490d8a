"""Test hosts: each has its own network and processes, and all share a private bridge with no route out.

    with network() as lan:
        server, client = lan.host("server"), lan.host("client")
        server.start("python", "-m", "http.server", "--bind", server.address, log=path)
        client.run("curl", f"http://{server.address}:8000/")

Hosts share the machine's files. Nothing is added to the machine's own network, and a host ends
when the test's process does, however that ends. Needs root, iproute2 and util-linux.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

_UNSHARE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
# The first process of a host. It reaps orphans, and its exit makes the kernel kill all the others.
_INIT = (
    "import signal, sys; signal.signal(signal.SIGCHLD, signal.SIG_IGN); print(flush=True); sys.stdin.read()"
)


class Host:
    """``environment`` is added to that of every command."""

    def __init__(self, name, address=None):
        self.name, self.address, self.environment = name, address, {}
        self._started = []
        self._init = subprocess.Popen(
            [*_UNSHARE, sys.executable, "-I", "-c", _INIT], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        with self._init.stdout as ready:
            ready.readline()
        self.pid = psutil.Process(self._init.pid).children()[0].pid
        self.ip("link set lo up")

    def _popen(self, command, environment, **options):
        enter = ["nsenter", f"--target={self.pid}", "--net", "--pid", "--mount", f"--wd={Path.cwd()}"]
        inherited = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        variables = inherited | path | self.environment | (environment or {})
        process = subprocess.Popen(
            [*enter, *map(str, command)], env=variables, stdin=subprocess.DEVNULL, text=True, **options
        )
        self._started.append(process)
        return process

    def run(self, *command, environment=None, check=True, timeout=180):
        """Run a command to its end. `python`, `nearcopy` and `ray` are those of the tests' environment."""
        process = self._popen(command, environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, err = process.communicate(timeout=timeout)
        assert not (check and process.returncode), f"{command} failed on {self.name}:\n{out}\n{err}"
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def start(self, *command, log, environment=None):
        """Run a command in the background, with all its output in the file ``log``."""
        with Path(log).open("a") as file:
            return self._popen(command, environment, stdout=file, stderr=subprocess.STDOUT)

    def ip(self, *commands):
        for command in commands:
            self.run("ip", *command.split())

    def processes(self):
        """The command line of each process on the host, but for its first."""
        lines = self.run("python", "-c", _LIST_PROCESSES).stdout
        return lines.splitlines()

    def listening(self):
        """The ADDRESS:PORT of each TCP and UDP socket that listens."""
        return [line.split()[4] for line in self.run("ss", "-Hlntu").stdout.splitlines()]

    def unroutable(self):
        """How often the kernel has had no route for a packet or a connection, in IPv4 and IPv6."""
        net = Path(f"/proc/{self.pid}/net")
        names, values = (line.split() for line in (net / "snmp").read_text().splitlines()[:2])
        sixes = (net / "snmp6").read_text().split() if (net / "snmp6").exists() else ["Ip6OutNoRoutes", 0]
        return int(values[names.index("OutNoRoutes")]) + int(sixes[sixes.index("Ip6OutNoRoutes") + 1])

    def power_off(self):
        """The link goes first, so that peers get silence and not a polite reset."""
        self.ip("link set eth0 down")
        self.close()

    def close(self):
        self._init.stdin.close()
        for process in [*self._started, self._init]:
            process.wait(60)


_LIST_PROCESSES = """
import os, psutil
for process in psutil.process_iter(["cmdline"]):
    if process.pid not in (1, os.getpid()) and process.info["cmdline"]:
        print(ascii(" ".join(process.info["cmdline"]).strip()))
"""


class Network:
    def __init__(self, stack):
        self._stack, self._hosts, self._ports = stack, 0, {}
        self._switch = Host("switch")
        stack.callback(self._switch.close)
        self._switch.ip("link add bridge0 type bridge", "link set bridge0 up")

    def host(self, name):
        self._hosts += 1
        host, port = Host(name, f"10.213.0.{self._hosts}"), f"port{self._hosts}"
        self._stack.callback(host.close)
        # Only the network is entered, since the host's id means nothing among the switch's processes.
        veth = f"ip link add {port} type veth peer name eth0 netns {host.pid}"
        subprocess.run(["nsenter", f"--target={self._switch.pid}", "--net", *veth.split()], check=True)
        self._switch.ip(f"link set {port} master bridge0 up")
        host.ip(f"address add {host.address}/24 dev eth0", "link set eth0 up")
        self._ports[host] = port
        return host

    @contextmanager
    def cut_off(self, host, *others):
        """Packets between ``host`` and the ``others``, or else all hosts, vanish without a word."""
        routes = [f"blackhole {other.address}" for other in others]
        if routes:
            host.ip(*(f"route add {route}" for route in routes))
        else:
            self._switch.ip(f"link set {self._ports[host]} nomaster")
        try:
            yield
        finally:
            if routes:
                host.ip(*(f"route delete {route}" for route in routes))
            else:
                self._switch.ip(f"link set {self._ports[host]} master bridge0")


@contextmanager
def network():
    """A bridge to put hosts on. Skips the test, with the reason, where that is not possible."""
    for tool in ("unshare", "nsenter", "ip", "ss"):
        if not shutil.which(tool):
            pytest.skip(f"test hosts need `{tool}`, from Linux's util-linux or iproute2")
    links = "ip link add bridge0 type bridge && ip link add port0 type veth peer name eth0"
    trial = subprocess.run([*_UNSHARE, "sh", "-c", links], capture_output=True, text=True)
    if trial.returncode:
        pytest.skip(f"network namespaces are not permitted here: {trial.stderr.strip()}")
    with ExitStack() as stack:
        yield Network(stack)


def terminate(started):
    """Send SIGTERM to a command from ``Host.start``: the child of the process that entered the host."""
    psutil.Process(started.pid).children()[0].terminate()


def eventually(probe, what, seconds=120):
    """The first true value of ``probe()``."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)
    return value
