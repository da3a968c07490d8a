"""Finds damage that no read has met, with a fixed small share of the machine however much is held."""

import asyncio
import time

from nearcopy_agent.caching.held_copies import HeldCopies

_BATCH = 500
_AUDIT_SHARE, _SCRUB_SHARE = 0.004, 0.003  # of the time
_AUDITS_PER_SCRUB = 720  # an hour, by default


async def audit(copies: HeldCopies, seconds: float) -> None:
    """Look for files that were deleted or touched."""

    def touched(names: list[str]) -> tuple[list[str], float]:
        began = time.thread_time()
        found = [n for n in names if (copy := copies.held.get(n)) and copies.files.stamp(n) != copy.stamp]
        return found, time.thread_time() - began

    while True:
        names = [*copies.held]
        for start in range(0, len(names), _BATCH):
            found, cost = await asyncio.to_thread(touched, names[start : start + _BATCH])
            for name in found:
                await copies.verify(name)
            if start + _BATCH < len(names):
                await asyncio.sleep(cost / _AUDIT_SHARE)
        await asyncio.sleep(seconds)


async def scrub(copies: HeldCopies, seconds: float) -> None:
    """Read every copy through, for rot that leaves a file's times as they were."""
    awake_since = 0.0

    async def rest() -> None:
        nonlocal awake_since
        if (worked := time.monotonic() - awake_since) > _SCRUB_SHARE:  # so that it sleeps a second or more
            await asyncio.sleep(min(worked / _SCRUB_SHARE, 60))
            awake_since = time.monotonic()

    while True:
        await asyncio.sleep(seconds * _AUDITS_PER_SCRUB)
        awake_since = time.monotonic()
        for name in [*copies.held]:
            await copies.read_through(name, rest)
