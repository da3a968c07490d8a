"""Connections of which the test knows which of an agent's processes serves them."""

import asyncio
import socket
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

import psutil

from tests.system.harness import Answer
from tests.system.processes import is_alive, wait_until


def workers_of(owner):
    found = []
    for child in owner.children():
        with suppress(psutil.Error):
            found += (
                [child] if is_alive(child) and "nearcopy_agent.workers.process" in child.cmdline() else []
            )
    return found


def holds(process, sock):
    with suppress(psutil.Error):
        return any(each.raddr == sock.getsockname() for each in process.net_connections("tcp"))
    return False


class Link:
    def __init__(self, connection, process):
        self.connection, self.process = connection, process

    async def begin(self, path, method="GET", body=None, **headers):
        def begin():
            self.connection.request(method, path, body, headers)
            self.answer = self.connection.getresponse()
            return self.answer

        return await asyncio.to_thread(begin)

    async def finish(self):
        """None if it is cut off."""
        with suppress(OSError, HTTPException):
            return await asyncio.to_thread(self.answer.read)
        return None

    async def ask(self, path, method="GET", body=None, **headers):
        answer = await self.begin(path, method, body, **headers)
        return Answer(answer.status, await self.finish(), answer.headers)

    async def get(self, name, **headers):
        """Its status, source and body."""
        answer = await self.ask(f"/objects/{name}", **headers)
        return answer.status, answer.headers["Nearcopy-Source"], answer.body


class Links:
    def __init__(self, stack):
        self._stack = stack

    async def to_any(self, url, owner):
        return await asyncio.to_thread(self._connect, url, owner, "127.0.0.1")

    async def to_worker(self, url, owner=None, *, tls=None, source="127.0.0.1"):
        """Those that the owner takes on the way stay open, so that the worker's turn comes."""
        owner = owner or psutil.Process()

        def attempt():
            link = self._connect(url, owner, source)
            if link.process == owner:
                return time.sleep(0.2)
            if tls:
                link.connection.sock = tls.wrap_socket(link.connection.sock, server_hostname="127.0.0.1")
            return link

        return await asyncio.to_thread(wait_until, attempt)

    def _connect(self, url, owner, source):
        connection = self._stack.enter_context(
            closing(HTTPConnection(urlsplit(url).netloc, timeout=60, source_address=(source, 0)))
        )
        connection.connect()
        connection.auto_open = False
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)

        def holder():
            """The owner holds each for a moment, before it deals it."""
            holders = [each for each in [owner, *workers_of(owner)] if holds(each, connection.sock)]
            time.sleep(0.02)
            return len(holders) == 1 and holds(holders[0], connection.sock) and holders[0]

        return Link(connection, wait_until(holder))
