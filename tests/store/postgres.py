"""A real PostgreSQL server for tests and benchmarks, on loopback or on a test host."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import psutil
import psycopg
import pytest

from tests.system.processes import free_port, wait_until

PASSWORD = "hunter2/@:pass"
_READY = "database system is ready to accept connections"


def _program(name):
    found = shutil.which(name) or max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None)
    if found is None:
        pytest.skip("this needs PostgreSQL's server, from Debian's `postgresql`")
    # It will not run as root, and must end when the test's process does.
    user = ("--reuid=65534", "--regid=65534", "--clear-groups") if os.geteuid() == 0 else ()
    return ["setpriv", *user, "--pdeathsig=QUIT", str(found)]


class Postgres:
    def __init__(self, folder, host):
        self.address, self.port = (host.address, 5432) if host else ("127.0.0.1", free_port())
        self._host, self._data, self._log = host, folder / "data", folder / "log"
        self._numbers = itertools.count()
        (folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:
            os.chown(folder, 65534, 65534)
        flags = (
            "-U",
            "nearcopy",
            f"--pwfile={folder / 'password'}",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        )
        subprocess.run([*_program("initdb"), *flags, self._data], check=True, capture_output=True, cwd="/")
        (self._data / "pg_hba.conf").write_text("host all all samenet scram-sha-256\n")

    def start(self):
        # No test cuts the power, so the kernel's cache is as good as the disk.
        settings = ("-h", self.address, "-p", str(self.port), "-k", "", "-F", "-c", "shared_buffers=16MB")
        command = [*_program("postgres"), "-D", str(self._data), *settings]
        self._log.write_text("")
        if self._host:
            self._process = self._host.start(*command, log=self._log)
        else:
            with self._log.open("a") as log:
                self._process = subprocess.Popen(command, stderr=log, cwd="/")

        def is_ready():
            assert self._process.poll() is None, self._log.read_text()
            return _READY in self._log.read_text()

        wait_until(is_ready)

    def _server(self):
        started = psutil.Process(self._process.pid)
        return started.children()[0] if self._host else started

    def stop(self, *, crash=False):
        if self._process.poll() is None:
            self._server().send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self._process.wait(60)

    @contextmanager
    def stopped(self, *, crash=False):
        self.stop(crash=crash)
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self):
        (server := self._server()).suspend()
        processes = [server, *server.children()]
        try:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            yield
        finally:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def url(self, database="postgres"):
        return f"postgresql://nearcopy:{quote(PASSWORD, safe='')}@{self.address}:{self.port}/{database}"

    def new_database(self):
        """The URL of an empty database."""
        run_sql(self.url(), f"CREATE DATABASE {(name := f'test{next(self._numbers)}')}")
        return self.url(name)


def run_sql(url, statement, *values):
    with psycopg.connect(url, autocommit=True, options="-c search_path=nearcopy") as connection:
        cursor = connection.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []


@contextmanager
def postgres_server(host=None):
    with tempfile.TemporaryDirectory(prefix="nearcopy-postgres-") as folder:
        server = Postgres(Path(folder), host)
        server.start()
        try:
            yield server
        finally:
            server.stop(crash=True)
