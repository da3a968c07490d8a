"""Finds damage that no read has met, with a fixed small share of the machine however much is held."""

import asyncio
from contextlib import suppress

from nearcopy_agent import clock
from nearcopy_agent.caching.copies import HeldCopies
from nearcopy_agent.storage.drive import Drive

_AUDIT_SHARE, _SCRUB_SHARE = 0.004, 0.003  # of the time
_AUDITS_PER_SCRUB = 720  # an hour, by default


async def audit(drive: Drive, copies: HeldCopies, seconds: float) -> None:
    """Look for files that were deleted or touched."""
    while True:
        await asyncio.sleep(seconds)
        with suppress(OSError):
            async for touched, cost in drive.touched_copies():
                for name in touched:
                    await copies.verify(name)
                await asyncio.sleep(cost / _AUDIT_SHARE)


async def scrub(drive: Drive, copies: HeldCopies, seconds: float) -> None:
    """Read every copy through, for rot that leaves a file's times as they were."""
    awake_since = 0.0

    async def rest() -> None:
        nonlocal awake_since
        worked = clock.now() - awake_since
        if worked > _SCRUB_SHARE:  # so that it sleeps a second or more
            await asyncio.sleep(min(worked / _SCRUB_SHARE, 60))
            awake_since = clock.now()

    while True:
        await asyncio.sleep(seconds * _AUDITS_PER_SCRUB)
        awake_since = clock.now()
        with suppress(OSError):
            async for page in drive.copies():
                for name, _ in page:
                    await copies.read_through(name, rest)
