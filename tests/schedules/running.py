import argparse
import asyncio
import gc
import hashlib
import json
import logging
import sys
import traceback
from collections import Counter
from random import Random

from tests.schedules.old_faults import OLD_FAULTS
from tests.schedules.virtual_loop import VirtualLoop
from tests.schedules.world import World


class _Errors(logging.Handler):
    """Whatever the agent or asyncio logs as an error fails the schedule."""

    def __init__(self):
        super().__init__()
        self.errors, self.world = [], None

    def emit(self, record):
        if record.levelno >= logging.ERROR:
            self.errors.append(record.exc_info[1] if record.exc_info else AssertionError(record.getMessage()))
        else:
            self.world.note(record.getMessage(), getattr(record, "fields", ""))


def run_schedule(seed, log):
    """Returns its world, and what went wrong, if anything did."""
    loop = VirtualLoop(random := Random(seed))
    log.world = world = World(random)
    try:
        loop.run_until_complete(world.run())
    except Exception as error:
        log.errors.append(error)
        world.story += sorted(map(_where, asyncio.all_tasks(loop)))
    else:
        loop.close()
    return world, next(iter(log.errors), None)


def _where(task):
    """The calls in which a task waits."""
    calls, coroutine = [], task.get_coro()
    while frame := getattr(coroutine, "cr_frame", None):
        calls.append(f"{frame.f_code.co_name}:{frame.f_lineno}")
        coroutine = coroutine.cr_await
    return " > ".join(calls)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--put-back", choices=OLD_FAULTS)
    parser.add_argument("--story", action="store_true", help="print what happened, with the agents' logs")
    options = parser.parse_args()
    if options.put_back:
        OLD_FAULTS[options.put_back]()
    logging.basicConfig(level=logging.INFO if options.story else logging.ERROR, handlers=[log := _Errors()])
    gc.freeze()
    gc.set_threshold(20_000)

    events, stories, failure = Counter(), hashlib.sha256(), None
    for seed in range(options.first, options.first + options.count):
        world, failure = run_schedule(seed, log)
        events += world.events
        stories.update(repr(world.story).encode())
        if options.story:
            print({name: (len(item.versions[0]), item.manner) for name, item in world.origin.objects.items()})
            print(world.topology.root, world.topology.unit, world.mode, *world.story, sep="\n")
        if failure:
            traceback.print_exception(failure)
            break
    outcome = {"seed": seed, "failure": repr(failure)} if failure else {}
    print(json.dumps({**outcome, "stories": stories.hexdigest(), "events": dict(sorted(events.items()))}))
    logging.disable()  # The tasks of a failed schedule would complain as they are freed.
    sys.exit(bool(failure))
