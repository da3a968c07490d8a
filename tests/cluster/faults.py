"""Makes a fault strike in the middle of a plan, at the moment when one actor is about to send a message.

`python -m tests.cluster.faults MARKER ARGUMENT…` runs nearcopy with the last actor stalled in the
bottom-up pass, once. It writes the name of that actor's test host to MARKER.
"""

import os
import signal
import sys
import time
from pathlib import Path

from nearcopy.cli.main import main
from nearcopy.cluster import RayEngine

_RUN = RayEngine._run


def run_with(strike, rank, phase, marker=None):
    """A stand-in for ``RayEngine._run``. With a ``marker`` file it strikes once, and without, always.

    What runs on the actors is defined inside functions, so that it travels by value.
    """

    def run(engine, program, arguments):
        def struck(team, *own):
            post = team._post

            def posting(*message):
                due = team.rank == rank % team.size and team.stats.phase == phase
                if due and not (marker and marker.exists()):
                    if marker:
                        marker.touch()
                    strike()
                post(*message)

            team._post = posting
            return program(team, *own)

        return _RUN(engine, struck, arguments)

    return run


def signalling(number=signal.SIGKILL):
    return lambda: os.kill(os.getpid(), number)


def process_ids(engine, actors):
    return engine._run(lambda _: os.getpid(), [()] * actors)


def _stalling(marker):
    def stall():
        marker.write_text(os.environ["TEST_HOST"])
        time.sleep(300)

    return stall


if __name__ == "__main__":
    marker = Path(sys.argv[1])
    RayEngine._run = run_with(_stalling(marker), -1, "bottom_up", marker)
    main(sys.argv[2:])
