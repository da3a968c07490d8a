"""A fleet as its users see it: commands, processes and HTTP.

This runs under every release's code as well as today's, so it uses nothing private.
"""

import hashlib
import io
import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, redirect_stdout, suppress
from dataclasses import fields, is_dataclass
from http.client import HTTPConnection, HTTPMessage
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import entry_points
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

MIB = 1 << 20
MODIFIED = "Tue, 01 Sep 2026 12:00:00 GMT"
CONTENT_TYPE = "video/mp4"
# Nothing changes unless a test asks for it, and then it goes out in one wave.
STEADY = ("--grace", "86400", "--wave", "100", "--interval", "30d")
# Stored pages name their upstream, and an agent's leader file its coordinator, so these two ports never vary.
_UPSTREAM_PORT = 17620
FIXED_UPSTREAM, FIXED_COORDINATOR = f"http://127.0.0.1:{_UPSTREAM_PORT}", "127.0.0.1:17621"


def content(seed, size):
    """Bytes that compress well, yet differ in every 4 KiB, so that a misplaced piece shows."""
    blocks = (f"{seed} {start} ".encode().ljust(4096, b".") for start in range(0, size, 4096))
    return b"".join(blocks)[:size]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def plain(value):
    """A public value as JSON would hold it."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.init and not field.name.startswith("_")]
        return {"class": type(value).__name__} | {name: plain(getattr(value, name)) for name in names}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def wait_for(condition, what, seconds=180):
    """The first true result. The limit allows for a first plan, which compiles the kernels."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def command(*arguments):
    """Run a command with --json in this process, and return what it prints."""
    (script,) = entry_points(group="console_scripts", name="nearcopy")
    with redirect_stdout(io.StringIO()) as printed:
        try:
            script.load()([*map(str, arguments), "--json"])
        except SystemExit as stop:
            assert not stop.code, f"nearcopy {' '.join(map(str, arguments))} exited with {stop.code}"
    return json.loads(printed.getvalue())


class Reply(NamedTuple):
    status: int
    headers: HTTPMessage
    body: bytes


def request(url, path, method="GET", **headers):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())


class _OriginHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = unquote(self.path).lstrip("/")
        self.server.requests.append(name)
        self.server.authorizations[name] = self.headers["Authorization"]
        if (body := self.server.objects.get(name)) is None:
            return self.send_error(404)
        size, span = len(body), re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if span and (start := int(span[1])) < size:
            body = body[start : int(span[2] or size) + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{size}")
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Type", "text/html" if name.endswith("/") else CONTENT_TYPE)
        if self.server.is_upstream:
            self.send_header("Cache-Control", "public, max-age=2000000000")
            self.send_header("ETag", f'"{sha256(self.server.objects[name])[:16]}"')
        self.send_header("Last-Modified", MODIFIED)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class CountingOrigin(ThreadingHTTPServer):
    """Serves ``objects``, named without a leading slash, and lists the names asked for in ``requests``.

    As a mirror's upstream it gives ETags, and says that its answers stay fresh for decades.
    """

    def __init__(self, port=0, *, is_upstream=False):
        super().__init__(("127.0.0.1", port), _OriginHandler)
        self.objects, self.requests, self.authorizations = {}, [], {}
        self.is_upstream = is_upstream
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Daemon:
    def __init__(self, python, log, arguments):
        environment = {key: text for key, text in os.environ.items() if not key.startswith("NEARCOPY_")}
        self._log = log
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [python, "-m", "nearcopy", *map(str, arguments)], stdout=file, stderr=file, env=environment
            )

    def printed(self, key, value=None):
        """Wait for a line of JSON that has ``key``, with ``value`` if that is given."""

        def find():
            assert self._process.poll() is None, self._log.read_text()
            lines = map(json.loads, re.findall(r"^(\{.*\})\n", self._log.read_text(), re.MULTILINE))
            return next((line for line in lines if key in line and value in (None, line[key])), None)

        return wait_for(find, f"{key} in {self._log}")

    def has_printed(self, text):
        return text in self._log.read_text()

    @property
    def address(self):
        return self.printed("event", "listening")["address"]

    @property
    def url(self):
        return self.printed("event", "listening")["url"]

    def get(self, name, **headers):
        return request(self.url, f"/objects/{quote(name)}", **headers)

    def stop(self):
        self._process.terminate()
        return self._process.wait(60)

    def kill(self):
        """End it at once. Its children leave when their pipes close."""
        self._process.kill()
        self._process.wait()


class Fleet(ExitStack):
    """An origin and the daemons that use it. Leaving the block stops them all."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._daemons = folder, []
        self.origin = self.enter_context(closing(CountingOrigin()))

    def upstream(self, port=0):
        return self.enter_context(closing(CountingOrigin(port, is_upstream=True)))

    def fixed_upstream(self):
        """Another run of the tests may have the port for a moment."""

        def listen():
            with suppress(OSError):
                return self.upstream(_UPSTREAM_PORT)

        return wait_for(listen, f"the port of {FIXED_UPSTREAM}")

    def start(self, *arguments, python=sys.executable):
        daemon = Daemon(python, self.folder / f"{arguments[0]}-{len(self._daemons)}.log", arguments)
        self._daemons.append(daemon)
        self.callback(daemon.kill)
        return daemon

    def coordinator(self, state, *flags):
        return self.start("coordinator", "--state", state, "--listen", "127.0.0.1:0", *STEADY, *flags)

    def agent(self, node, cache, coordinator, *flags, python=sys.executable):
        places = ("--cache", cache, "--origin", self.origin.url, "--coordinator", coordinator)
        return self.start("agent", "--node", node, *places, "--listen", "127.0.0.1:0", *flags, python=python)


def publish_package(upstream):
    """Put the project `app` on a Python index at /index, and return its one file."""
    file = content("package", 3000)
    link = f'<a href="../../files/app-1.0.tar.gz#sha256={sha256(file)}">app-1.0.tar.gz</a>'
    upstream.objects |= {"index/simple/app/": link.encode(), "index/files/app-1.0.tar.gz": file}
    return file


def converge(client):
    wait_for(lambda: client.status().converged, "the fleet to converge")
