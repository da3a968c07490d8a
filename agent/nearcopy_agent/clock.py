"""The time by the event loop, so that on a virtual loop the real code keeps virtual time."""

import asyncio


def now() -> float:
    return asyncio.get_running_loop().time()
