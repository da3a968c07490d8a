"""An agent exits whenever it is told to."""

import asyncio

from tests.faults.agents import group
from tests.faults.parties import Stored, noise


async def test_sigterm_just_after_a_drain_ends_the_agent(agents):
    agents.origin.objects = {f"o{number}": Stored(noise(number, 200_000)) for number in range(100)}
    await agents.start(group(a=100, b=100))
    await agents.hold(a=agents.origin.objects)
    for pause in (0, 0.01, 0.03, 0.1, 0.2, 0.4):
        for name in agents.origin.objects:  # so that it has open files to close
            await agents.get("a", name)
        await agents.rig.admin.propose(drain=["a"], apply=True)
        await asyncio.sleep(pause)
        assert await asyncio.to_thread(agents.daemons["a"].terminate) == 0
        assert "Traceback" not in agents.daemons["a"].log.read_text()
        await agents.start_again("a")
        await agents.rig.admin.propose(undrain=["a"], apply=True)
        await agents.rig.status_when(lambda status: status.converged and status.nodes[0].present == 100, 60)
