"""Runs seeded schedules of faults: `python -m tests.schedules FIRST COUNT`. A seed replays its schedule.

It prints a line of JSON, and exits with 1 at the first schedule that fails.
"""

from nearcopy_agent.decisions import sizes

# Before anything derives its own sizes from them. Only the bytes shrink: objects have as many pieces as ever.
sizes.PIECE_BYTES, sizes.SMALL_BYTES = 1024, 4096

from tests.schedules.running import main  # noqa: E402

main()
