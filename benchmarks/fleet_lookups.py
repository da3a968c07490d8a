"""Lookups on loopback, beside a bare grpc.aio echo: `python -m benchmarks.fleet_lookups`."""

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

import grpc
import numpy as np

from benchmarks.fleet_streams import converged, stand_ins
from nearcopy.client import Admin, AsyncClient, Credentials, WatchingClient
from nearcopy.fleet.runtime.grpc_channels import open_async_channel
from nearcopy.formats import write_demand
from nearcopy.model import Demand
from tests.system.harness import regions
from tests.system.processes import Processes, free_port

TOPOLOGY = regions(4, 5, 10_000)
NODE = TOPOLOGY.nodes[0]
ROUNDS, CALLS, BATCH, PROBES_PER_SECOND = 5, 2000, 1000, 200


def zipf_demand(seed, requests_per_node):
    rng, objects = np.random.default_rng(seed), 500_000
    weights = np.arange(1, objects + 1) ** -0.8
    asked = rng.choice(objects, requests_per_node * len(TOPOLOGY.nodes), p=weights / weights.sum())
    askers = np.arange(len(asked)) % len(TOPOLOGY.nodes)
    return Demand.from_ids(TOPOLOGY.nodes, [f"videos/{i:07}.mp4" for i in range(objects)], askers, asked)


async def echo_server(address):
    async def echo(request, _):
        return request

    handlers = {"Echo": grpc.unary_unary_rpc_method_handler(echo)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("Bare", handlers)])
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination(900)


async def calls_per_second(call, names, callers):
    async def caller(share):
        for name in share:
            await call(name)

    began = time.perf_counter()
    await asyncio.gather(*(caller(names[i::callers]) for i in range(callers)))
    return len(names) / (time.perf_counter() - began)


async def singles(client, names):
    address = f"127.0.0.1:{free_port()}"
    server = await asyncio.create_subprocess_exec(sys.executable, "-m", __spec__.name, address)
    try:
        async with open_async_channel(address, Credentials()) as channel:
            echo = channel.unary_unary("/Bare/Echo")
            await echo(b"", wait_for_ready=True, timeout=60)
            calls = (lambda name: echo(name.encode())), (lambda name: client.lookup(name, node=NODE))
            for callers in (1, 32):
                rounds = [
                    [await calls_per_second(c, names[:CALLS], callers) for c in calls] for _ in range(ROUNDS)
                ]
                bare, ours = map(statistics.median, zip(*rounds, strict=True))
                print(f"singles, {callers} at once: {ours:,.0f} /s, {ours / bare:.0%} of echo's {bare:,.0f}")
    finally:
        server.kill()
        await server.wait()


async def batches(client, names):
    chunks = [names[start : start + BATCH] for start in range(0, len(names) - BATCH, BATCH)]
    for callers in (1, 4):
        rates = [
            BATCH
            * await calls_per_second(lambda chunk: client.lookup_many(chunk, node=NODE), chunks, callers)
            for _ in range(ROUNDS)
        ]
        print(f"batches of {BATCH:,}, {callers} at once {statistics.median(rates):9,.0f} objects/s")


def watching(address, names):
    with WatchingClient(address) as watcher:
        began = time.perf_counter()
        found = sum(bool(watcher.lookup(name, node=NODE)) for name in names)
        seconds = time.perf_counter() - began
    assert found == len(names)
    print(f"watching client             {seconds / len(names) * 1e6:9.2f} µs a lookup")


async def while_planning(client, address, names, folder):
    """Probes leave on a schedule and are timed from it, so a stall counts against each that it delays."""
    write_demand(path := folder / "demand.parquet", demand := zipf_demand(1, 150_000))
    command = ("-m", "nearcopy", "propose", "--demand", path, "--coordinator", address)
    proposer = await asyncio.create_subprocess_exec(
        sys.executable, *command, stdout=asyncio.subprocess.DEVNULL
    )

    async def probe(name, due):
        await client.lookup(name, node=NODE)
        return time.perf_counter() - due

    probes, began = [], time.perf_counter()
    while proposer.returncode is None and len(probes) < 300 * PROBES_PER_SECOND:
        due = began + len(probes) / PROBES_PER_SECOND
        await asyncio.sleep(due - time.perf_counter())
        probes.append(asyncio.create_task(probe(names[len(probes)], due)))
    assert await proposer.wait() == 0
    p50, p99, worst = np.percentile(await asyncio.gather(*probes), [50, 99, 100]) * 1000
    print(
        f"while uploading and planning {len(demand):,} rows ({len(probes) / PROBES_PER_SECOND:.0f} s): "
        f"p50 {p50:.1f} ms, p99 {p99:.1f} ms, worst {worst:.0f} ms"
    )


async def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as fleet:
        fleet.coordinator(TOPOLOGY).wait_until_listening()
        async with stand_ins(fleet.address, TOPOLOGY.nodes), AsyncClient(fleet.address) as client:
            with Admin(fleet.address) as admin:
                await converged(client, admin.propose(demand=zipf_demand(0, 50_000), apply=True).version)
                plan = admin.plan()
            names = np.random.default_rng(0).permutation(np.array(plan.objects, object)).tolist()
            print(f"{plan}; each name asked is held, and none twice in a round")
            await singles(client, names)
            await batches(client, names)
            watching(fleet.address, names)
            await while_planning(client, fleet.address, names, Path(folder))


if __name__ == "__main__":
    asyncio.run(echo_server(sys.argv[1]) if sys.argv[1:] else main())
