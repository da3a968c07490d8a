"""An event loop with no sockets or threads, whose clock jumps whenever every task waits."""

import asyncio

from nearcopy_agent.storage.threads import settle


class _Selector:
    def __init__(self, loop):
        self._loop = loop

    def select(self, timeout):
        assert timeout is not None, "every task waits for ever"
        self._loop.now += timeout
        return ()


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, random):
        super().__init__()
        self.now, self.turns, self._random, self._selector = 1000.0, 0, random, _Selector(self)

    def time(self):
        return self.now

    def _process_events(self, _):
        self.turns += 1
        assert self.turns < 40_000, "the tasks spin"

    def _write_to_self(self):
        pass

    def run_in_executor(self, _, action, *arguments):
        done = self.create_future()
        self.call_later(self._random.choice((0, 0.001, 0.02)), lambda: settle(done, action(*arguments)))
        return done
