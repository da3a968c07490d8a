"""Runs a `nearcopy` command with a timer of 1 ms on its event loop, and notes each time that it is late.

`python -m benchmarks.loop_blocks NOTES PYTHON -m nearcopy ...`, which is a ``wrapper`` for ``Process``.
"""

import json
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import uvloop

from nearcopy.cli.main import main

TICK_SECONDS, NOTED_SECONDS = 0.001, 0.02


class LoopBlock(NamedTuple):
    ended: float  # by time.monotonic(), which all processes share
    seconds: float
    cpu_seconds: float  # of the loop's thread, which other work on the machine does not lengthen
    place: str  # where the loop was seen during it


def read_blocks(notes):
    return [LoopBlock(*json.loads(line)) for line in notes.read_text().splitlines()]


class BlockTimer:
    def __init__(self, notes):
        self._notes = notes.open("w", buffering=1)
        self._new_loop = uvloop.new_event_loop
        self._place = ""

    def new_loop(self):
        self._loop = self._new_loop()
        self._last = time.monotonic(), time.thread_time()
        self._loop.call_soon(self._tick)
        threading.Thread(target=self._watch, args=[threading.get_ident()], daemon=True).start()
        return self._loop

    def _tick(self):
        now, cpu = time.monotonic(), time.thread_time()
        if now - self._last[0] > NOTED_SECONDS:
            block = LoopBlock(now, now - self._last[0], cpu - self._last[1], self._place)
            print(json.dumps(block), file=self._notes)
        self._place = ""
        self._last = now, cpu
        self._loop.call_later(TICK_SECONDS, self._tick)

    def _watch(self, loop_thread):
        while True:
            time.sleep(NOTED_SECONDS)
            if time.monotonic() - self._last[0] > NOTED_SECONDS:
                frames = [*traceback.walk_stack(sys._current_frames()[loop_thread])][:4]
                self._place = " < ".join(f"{frame.f_code.co_name}:{line}" for frame, line in frames)


if __name__ == "__main__":
    uvloop.new_event_loop = BlockTimer(Path(sys.argv[1])).new_loop
    sys.argv = sys.argv[4:]
    main()
