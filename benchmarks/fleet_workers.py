"""What a 1 MiB hit with TLS costs with one worker and with two: `python -m benchmarks.fleet_workers`.

Needs Debian's nginx, wrk and curl. The two agents take turns, and CPU time is summed over their processes.
"""

import statistics
from contextlib import ExitStack

from benchmarks.fleet_serving import HIT_ROUNDS, HITS, ROTATION, SECONDS, bytes_per_second, caches
from tests.system.processes import wait_until

SIZE, COUNT = HITS["1 MiB"]


def cpu_seconds(processes):
    return [sum(process.cpu_times()[:2]) for process in processes]


def start(stack, workers):
    """Returns the agent's URL, wrk's script, and the agent's processes."""
    objects = {f"{SIZE}-{i}": SIZE for i in range(COUNT)}
    started = caches(objects, tls=True, agent_flags=[f"--workers={workers}"])
    folder, (*_, url), token, owner = stack.enter_context(started)
    headers = f'{{Authorization = "Bearer {token}"}}'
    (script := folder / "rotation.lua").write_text(ROTATION.format(count=COUNT, size=SIZE, headers=headers))
    wait_until(
        lambda: (
            sum(log.read_text().count("a worker is serving") for log in folder.glob("*.log")) == workers - 1
        )
    )
    bytes_per_second(url, script, 1)
    return url, script, [owner, *owner.children()]


def turn(url, script, processes):
    """Hits a second, milliseconds of CPU for each, and each process's share of that."""
    before = cpu_seconds(processes)
    rate, _ = bytes_per_second(url, script, SECONDS)
    used = [after - earlier for earlier, after in zip(before, cpu_seconds(processes), strict=True)]
    return rate, 1000 * sum(used) / (rate * SECONDS), *(each / sum(used) for each in used)


if __name__ == "__main__":
    with ExitStack() as stack:
        agents = {workers: start(stack, workers) for workers in (1, 2)}
        rounds = [{workers: turn(*agent) for workers, agent in agents.items()} for _ in range(HIT_ROUNDS)]
    for workers in agents:
        rate, cost, *shares = map(statistics.median, zip(*(each[workers] for each in rounds), strict=True))
        shared = " and ".join(f"{share:.0%}" for share in shares)
        print(f"--workers {workers}: {cost:.2f} ms of CPU a hit, {rate:,.0f} hits/s, shared {shared}")
