import asyncio

from nearcopy_agent.shared_work import SharedWork


async def test_work_is_done_once_and_outlives_a_caller():
    shared, calls, release = SharedWork(), [], asyncio.Event()

    async def work():
        calls.append(1)
        await release.wait()
        return len(calls)

    first, second = (asyncio.create_task(shared.result("key", work)) for _ in range(2))
    await asyncio.sleep(0)
    first.cancel()
    release.set()
    assert await second == 1
    assert await shared.result("key", work) == 2


async def test_close_cancels_what_is_under_way():
    shared = SharedWork()
    tasks = [shared.start("key", asyncio.Event().wait) for _ in range(2)]
    assert shared.under_way("key") is tasks[0]
    shared.close()
    await shared.wait_closed()
    assert all(task.cancelled() for task in tasks) and shared.under_way("key") is None
