"""Real coordinators, a database, agents and clients on test hosts, and the faults that they meet."""

import json
import signal
import time
from contextlib import ExitStack, contextmanager

import psutil

from nearcopy.formats import write_topology
from tests.cluster.hosts import network
from tests.failover.workload import AGENT_PORT, NODES, OBJECTS, SITES, content
from tests.store.postgres import postgres_server
from tests.system.harness import flat
from tests.system.processes import wait_until

# The command, with every write let through whatever its epoch.
WITHOUT_FENCE = (
    "python",
    "-c",
    "from nearcopy_coordinator.storage import postgres; postgres.FENCE = 'SELECT ?';"
    "from nearcopy.cli.main import main; main()",
)
_ADVANCE_CLOCK = """
import psycopg, sys, time
with psycopg.connect(sys.argv[1], autocommit=True) as db:
    (epoch,), deadline = db.execute("SELECT epoch FROM nearcopy.leader").fetchone(), time.monotonic() + 60
    expire = "UPDATE nearcopy.leader SET expires = now() - interval '1 hour' WHERE epoch = %s"
    while db.execute(expire, [epoch]).rowcount and time.monotonic() < deadline:
        time.sleep(0.02)
"""


def read_events(path):
    lines = path.read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]


class HostedProcess:
    """A command on a test host. Its log goes on across restarts."""

    def __init__(self, host, log, *command):
        self.host, self.log, self._command, self._starts = host, log, command, 0
        self.start()

    def start(self):
        self._entered, self._starts = self.host.start(*self._command, log=self.log), self._starts + 1

    def events(self, name):
        return [event for event in read_events(self.log) if event["event"] == name]

    @property
    def is_running(self):
        return self._entered.poll() is None

    def is_up(self):
        assert self.is_running, self.log.read_text()[-3000:]
        return len(self.events("listening")) == self._starts

    def send(self, number):
        psutil.Process(self._entered.pid).children()[0].send_signal(number)

    def wait(self):
        return self._entered.wait(120)

    @contextmanager
    def ended(self, number):
        self.send(number)
        yield
        assert self.wait() == 0 or number == signal.SIGKILL, self.log.read_text()[-3000:]
        self.start()

    @contextmanager
    def frozen(self):
        self.send(signal.SIGSTOP)
        try:
            # `nsenter` stops with its child, and passes on the signal to continue.
            wait_until(lambda: psutil.Process(self._entered.pid).status() == psutil.STATUS_STOPPED)
            yield
        finally:
            self._entered.send_signal(signal.SIGCONT)


class Progress:
    """Reads the clients' log as it grows."""

    def __init__(self, clients):
        self._clients, self._offset = clients, 0

    def wait_for(self, *events):
        """Until a call of each kind that begins after now has been acknowledged."""
        since, awaited = time.monotonic(), set(events)

        def is_done():
            assert self._clients.is_running, self._clients.log.read_text()[-3000:]
            with self._clients.log.open("rb") as file:
                file.seek(self._offset)
                lines = [line for line in file.read().splitlines(keepends=True) if line.endswith(b"\n")]
            self._offset += sum(map(len, lines))
            calls = (json.loads(line) for line in lines if line.startswith(b"{"))
            awaited.difference_update(
                c["event"] for c in calls if "result" in c and c["result"] is not False and c["began"] > since
            )
            return not awaited

        wait_until(is_done, 240)


class HostedFleet:
    def __init__(self, stack, folder, coordinators, flags, command):
        self.folder, self._lan = folder, stack.enter_context(network())
        self._database_host, self.edge = self._lan.host("database"), self._lan.host("edge")
        self.database = stack.enter_context(postgres_server(self._database_host))
        hosts = [self._lan.host(f"coordinator-{number}") for number in range(coordinators)]
        self.addresses = ",".join(f"{host.address}:7600" for host in hosts)
        flags = [
            *self._write_inputs(),
            "--store",
            self.database.url(),
            "--insecure",
            "--retain",
            1000,
            *flags,
        ]
        self.coordinators = [
            self._start(host, host.name, *command, "coordinator", "--listen", f"{host.address}:7600", *flags)
            for host in hosts
        ]
        flags = ["--coordinator", self.addresses, "--origin", folder / "origin", "--insecure"]
        self.agents = [
            self._start(
                self.edge,
                node,
                *("nearcopy", "agent", "--node", node, "--cache", folder / node),
                *("--listen", f"127.0.0.1:{AGENT_PORT + number}", *flags),
            )
            for number, node in enumerate(NODES)
        ]
        wait_until(lambda: all(process.is_up() for process in (*self.coordinators, *self.agents)), 300)

    def _write_inputs(self):
        folder = self.folder
        write_topology(folder / "topology.yaml", flat(NODES, len(OBJECTS) // 4))
        (folder / "sites.csv").write_text("site,capacity\n" + "".join(f"{s},{c}\n" for s, c in SITES.items()))
        (folder / "latency.csv").write_text(f"from,{','.join(SITES)}\nhome{',5' * len(SITES)}\n")
        (folder / "origin").mkdir()
        for name in OBJECTS:
            (folder / "origin" / name).write_bytes(content(name))
        files = {"topology": "topology.yaml", "sites": "sites.csv", "site-latency": "latency.csv"}
        return [f"--{flag}={folder / name}" for flag, name in files.items()]

    def _start(self, host, name, *command):
        return HostedProcess(host, self.folder / f"{name}.log", *command)

    def clients(self, mode, seed=0):
        """Start ``workload``. Its log is the history."""
        return self._start(
            self.edge, mode, "python", "-m", "tests.failover.workload", mode, self.addresses, seed
        )

    def leader(self):
        """The coordinator that last began to lead, and its epoch."""

        def last():
            terms = [(each, event["epoch"]) for each in self.coordinators for event in each.events("leading")]
            return max(terms, key=lambda term: term[1], default=None)

        return wait_until(last)

    @contextmanager
    def _clock_ahead(self):
        """The lease runs out while the leader is sure of it, as when the database's clock leaps forward."""
        self._database_host.run("python", "-c", _ADVANCE_CLOCK, self.database.url())
        yield

    def fault(self, kind, leader):
        """A context during which the fault lasts."""
        return {
            "SIGTERM": lambda: leader.ended(signal.SIGTERM),
            "SIGKILL": lambda: leader.ended(signal.SIGKILL),
            "SIGSTOP": leader.frozen,
            "cut off": lambda: self._lan.cut_off(leader.host),
            "cut from the database": lambda: self._lan.cut_off(leader.host, self._database_host),
            "cut from the agents": lambda: self._lan.cut_off(leader.host, self.edge),
            "clock leap": self._clock_ahead,
            "database restart": self.database.stopped,
            "database crash": lambda: self.database.stopped(crash=True),
        }[kind]()


@contextmanager
def hosted_fleet(folder, coordinators, *flags, command=("nearcopy",)):
    with ExitStack() as stack:
        yield HostedFleet(stack, folder, coordinators, flags, command)
