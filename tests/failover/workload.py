"""Clients of a fleet whose leaders fail. Each call is one line of JSON: what, when, and how it ended.

    python -m tests.failover.workload MODE ADDRESSES SEED

`changes` allocates volumes, purges and applies plans. `probes` repeats the same few calls, with the clients'
default settings. Both read through the agents, and run until SIGTERM or for two hours.
"""

import hashlib
import json
import os
import signal
import sys
import threading
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from itertools import count
from random import Random

from nearcopy.client import Admin, CoordinatorError, Credentials, Volumes
from nearcopy.model import Demand

NODES, AGENT_PORT = ("a", "b", "c"), 7610
OBJECTS = [f"object-{number}" for number in range(16)]
SITES = {"east": 60, "west": 40}
_MOST_PLANS = 990  # The store is told to keep 1,000 versions, and the checker wants to see them all.
_CREDENTIALS = Credentials(insecure=True)

_stop = threading.Event()


def content(name):
    return hashlib.shake_128(name.encode()).digest(2000)


def record(event, call, **fields):
    """Returns the line: with a `result` if the call was acknowledged, else with the `error`'s code."""
    line = {"event": event, "began": time.monotonic(), **fields}
    try:
        line["result"] = call()
    except (CoordinatorError, OSError, HTTPException) as error:
        line["error"] = getattr(error, "code", repr(error))
    line["ended"] = time.monotonic()
    os.write(1, f"{json.dumps(line)}\n".encode())  # in one piece, since gRPC logs to the same file
    if line.get("error") not in (None, "RESOURCE_EXHAUSTED"):
        time.sleep(0.05)
    return line


def _parts(allocation):
    return allocation and allocation.parts


def _get(node, path):
    with closing(HTTPConnection("127.0.0.1", AGENT_PORT + NODES.index(node), timeout=60)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read()


def read(rng, names):
    while not _stop.wait(0.03):
        node, name = rng.choice(NODES), rng.choice(names)
        record("read", lambda node=node, name=name: _get(node, f"/objects/{name}") == content(name))


def allocate(rng, addresses, prefix):
    """Keeps the sites nearly full, so that room which is given out twice shows.

    It allocates at one coordinator for as long as that answers, so a leader that was replaced still gets
    calls. It releases at the true leader, which must know of the volume.
    """
    held, numbers = [], count()
    with ExitStack() as stack:
        leader, *direct = (
            stack.enter_context(Volumes(address, _CREDENTIALS, timeout=8, retries=0))
            for address in (addresses, *addresses.split(","))
        )

        def settle(event, request, call):
            """Repeat the call until its outcome is known."""
            while True:
                line = record(event, lambda: _parts(call()), request=request)
                if "result" in line or line["error"] == "RESOURCE_EXHAUSTED" or _stop.is_set():
                    return "result" in line
                direct.append(direct.pop(0))

        while not _stop.wait(0.002):
            request, size = f"{prefix}-{next(numbers)}", rng.randint(3, 15)
            if fits := settle(
                "allocate", request, lambda r=request, s=size: direct[0].allocate(r, "home", s)
            ):
                held.append(request)
            if len(held) > (2 if fits else 0):
                settle("release", request := held.pop(0), lambda r=request: leader.release(r))


def purge(rng, addresses, prefix):
    with Admin(addresses, _CREDENTIALS, timeout=3, retries=0) as admin:
        for number in count():
            if _stop.wait(0.2):
                return
            name = rng.choice(OBJECTS) if rng.random() < 0.05 else f"{prefix}-{number}"
            record("purge", lambda name=name: admin.purge(name), name=name)


def plan(rng, address, most):
    with Admin(address, _CREDENTIALS, timeout=3, retries=0) as admin:

        def apply():
            rows = [(node, name, rng.randint(1, 1000)) for node in NODES for name in OBJECTS]
            proposal = admin.propose(demand=Demand.from_rows(rows), timeout=60).proposal
            return admin.apply(proposal, timeout=3).version, proposal

        while most and not _stop.wait(rng.uniform(0.2, 2)):
            most -= "result" in record("plan", apply)


def changes(addresses, rng):
    loops = [(read, OBJECTS), (purge, addresses, "purged"), *[(plan, addresses, _MOST_PLANS // 3)] * 2]
    loops += [(allocate, addresses, f"volume-{number}") for number in range(5)]
    _run([threading.Thread(target=loop, args=(Random(rng.random()), *rest)) for loop, *rest in loops])


def probes(addresses, rng):
    held, weights = OBJECTS[: len(OBJECTS) * len(NODES) // 4], count(1)
    with Admin(addresses, _CREDENTIALS) as admin, Volumes(addresses, _CREDENTIALS) as volumes:

        def replan():
            """A new version that moves nothing."""
            weight = next(weights)
            rows = [(NODES[number % len(NODES)], name, weight) for number, name in enumerate(held)]
            return admin.propose(demand=Demand.from_rows(rows), apply=True).version

        def fetched():
            lines = (line for node in NODES for line in _get(node, "/metrics").decode().splitlines())
            origin = 'nearcopy_agent_fetched_bytes_total{source="origin"}'
            return sum(float(line.split()[1]) for line in lines if line.startswith(origin))

        def repeat(event, call):
            while not _stop.wait(0.05):
                record(event, call)

        replan()
        while not admin.status().converged and not _stop.wait(0.2):
            pass
        calls = {
            "lookup": lambda: all(admin.lookup_many(held)),
            "allocate": lambda: volumes.allocate(f"probe-{next(weights)}", "home", 0) is not None,
            "plan": replan,
        }
        record("fetched", fetched)
        threads = [threading.Thread(target=repeat, args=call) for call in calls.items()]
        _run([*threads, threading.Thread(target=read, args=(rng, held))])
        record("fetched", fetched)


def _run(threads):
    for thread in threads:
        thread.start()
    deadline = time.monotonic() + 7200
    while not _stop.is_set() and time.monotonic() < deadline:
        time.sleep(0.05)  # A signal that lands on another thread is handled only when this one wakes.
    _stop.set()
    for thread in threads:
        thread.join()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: _stop.set())
    {"changes": changes, "probes": probes}[sys.argv[1]](sys.argv[2], Random(int(sys.argv[3])))
