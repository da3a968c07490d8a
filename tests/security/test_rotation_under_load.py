"""Every rotation of docs/security.md, on real processes, while clients read."""

import http.client
import shutil
import sqlite3
import ssl
import threading
from collections import Counter
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest

from nearcopy.client import Admin, Client, Credentials, WatchingClient
from nearcopy.fleet.runtime.grpc_channels import call_metadata
from nearcopy.fleet.security.access import client_tls, current_tls, current_token
from nearcopy.fleet.security.credentials_folder import write_credentials
from nearcopy.fleet.security.rotation_steps import RotationStep
from nearcopy.formats import write_demand
from tests.system.harness import content, flat, wants
from tests.system.processes import Processes, free_port, wait_until

NODES, HELD = "ab", {"a": "x", "b": "y"}
AS_PEER = {"nearcopy-peer": "g"}


def get(port, path, tls, headers):
    with closing(http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=tls)) as connection:
        connection.request("GET", path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.getheader("Nearcopy-Source"), answer.read()


def has_renewed(daemon, since, names):
    renewals = [event for event in daemon.events()[since:] if event["event"] == "credentials renewed"]
    return {*names} <= {Path(file).name for event in renewals for file in event["files"]}


def is_up_to_date(credentials):
    on_disk = credentials.token_file.read_text(), credentials.tls_ca.read_bytes()
    return (current_token(credentials), current_tls(credentials).authorities) == on_disk


def peer_token_in(state):
    with closing(sqlite3.connect(f"file:{state}/coordinator.db?mode=ro", uri=True)) as store:
        return store.execute("SELECT value FROM meta WHERE key = 'peer_token'").fetchone()[0]


class Load(threading.Thread):
    """Repeats some reads during the block, and counts what each gave."""

    def __init__(self, reads):
        super().__init__()
        self._reads, self._ended, self.outcomes, self.rounds = reads, threading.Event(), Counter(), 0

    def run(self):
        while not self._ended.wait(0.01):
            for name, read in self._reads.items():
                try:
                    self.outcomes[name, read()] += 1
                except Exception as error:
                    self.outcomes[name, repr(error)] += 1
            self.rounds += 1

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self.join()


def test_certificates_tokens_the_authority_and_the_peer_token_rotate_with_no_failed_request(tmp_path):
    folder, origin = tmp_path / "credentials", tmp_path / "origin"
    origin.mkdir()
    for name in HELD.values():
        (origin / name).write_bytes(content(name))

    def issue(step=None):
        """The first step also strikes a node, so that the peer token rotates beside the rest."""
        hosts = dict.fromkeys(NODES if step else [*NODES, "struck"], ())
        write_credentials(folder, [], hosts, datetime.now(UTC), 1, rotate_authority=step, rotate_tokens=step)

    def flags(stem):
        files = {
            "tls-ca": "ca.crt",
            "tls-cert": f"{stem}.crt",
            "tls-key": f"{stem}.key",
            "tokens": "tokens.yaml",
        }
        return [f"--{flag}={folder / name}" for flag, name in files.items()]

    issue()
    first = shutil.copytree(folder, tmp_path / "first")
    reader = Credentials(token_file=folder / "reader.token", tls_ca=folder / "ca.crt")
    admin = Credentials(token_file=folder / "admin.token", tls_ca=folder / "ca.crt")
    ports = {who: free_port() for who in (*NODES, "coordinator")}

    def ask(who, path, token=None, **headers):
        headers |= {"authorization": f"Bearer {token}"} if token else dict(call_metadata(reader))
        return get(ports[who], path, client_tls(reader), headers)

    def read(node, name):
        status, source, body = ask(node, f"/objects/{name}")
        return source if (status, body) == (200, content(name)) else status

    with ExitStack() as stack:
        processes = stack.enter_context(Processes(tmp_path))
        port = f"--http=127.0.0.1:{ports['coordinator']}"
        write_demand(demand := tmp_path / "demand.csv", wants(**HELD))
        hub = processes.coordinator(
            flat(NODES, 1), *flags("coordinator"), port, "--replan=off", "--demand", demand
        )
        # With several addresses, agents and clients also have to follow the leader through each renewal.
        processes.address += f",127.0.0.1:{free_port()}"
        agents = [
            processes.agent(
                n, origin, *flags(f"agents/{n}"), f"--token-file={folder}/agents/{n}.token", port=ports[n]
            )
            for n in NODES
        ]
        for daemon in (hub, *agents):
            daemon.wait_until_listening()
        operator = stack.enter_context(Admin(processes.address, admin, timeout=60))
        wait_until(lambda: operator.status().converged)
        wait_until(lambda: (read("a", "y"), read("b", "x")) == ("peer", "peer"))
        old_peer_token = peer_token_in(tmp_path / "state")
        assert ask("a", "/objects/x", old_peer_token, **AS_PEER)[0] == 200
        client = stack.enter_context(Client(processes.address, reader, timeout=60, retries=0))
        watcher = stack.enter_context(WatchingClient(processes.address, reader, timeout=60))

        reads = {(node, name): partial(read, node, name) for node in NODES for name in HELD.values()}
        reads["metrics"] = lambda: ask("coordinator", "/metrics")[0]
        reads["status"] = lambda: len(client.status().nodes)
        with Load(reads) as load:
            for step in RotationStep:
                # `use` leaves the same tokens listed, and gives the agents other ones to present.
                renewed = {hub: ["ca.crt"] + ["tokens.yaml"] * (step is not RotationStep.USE)}
                for node, agent in zip(NODES, agents, strict=True):
                    renewed[agent] = [
                        "ca.crt",
                        f"{node}.token" if step is RotationStep.USE else "tokens.yaml",
                    ]
                logged = {daemon: len(daemon.events()) for daemon in renewed}
                issue(step)
                for daemon, files in renewed.items():
                    wait_until(partial(has_renewed, daemon, logged[daemon], files))
                for credentials in (reader, admin):
                    wait_until(partial(is_up_to_date, credentials))
                # Reads that began with the credentials of the step before have ended.
                wait_until(lambda rounds=load.rounds: load.rounds > rounds + 1)
            for node, name in HELD.items():
                with_old_token = partial(ask, node, f"/objects/{name}", old_peer_token, **AS_PEER)
                wait_until(lambda attempt=with_old_token: attempt()[0] == 401)

        # An agent's stream is opened anew at each step, and for that moment its peers use the origin.
        allowed = {"local", "peer", "origin"}
        failed = {key: n for key, n in load.outcomes.items() if key[1] not in allowed}
        assert failed == {("metrics", 200): load.rounds, ("status", 2): load.rounds}
        assert load.outcomes[("a", "y"), "peer"] and load.outcomes[("b", "x"), "peer"]
        blamed = [e["reason"] for agent in agents for e in agent.events() if e["event"] == "avoiding a peer"]
        assert not [reason for reason in blamed if "401" in reason or "TLS" in reason]
        wait_until(lambda: (read("a", "y"), read("b", "x")) == ("peer", "peer"))
        wait_until(lambda: watcher.connected and operator.status().converged)
        for who in ports:
            wait_until(lambda who=who: ask(who, "/metrics", (first / "reader.token").read_text())[0] == 401)
            with pytest.raises(ssl.SSLCertVerificationError):
                get(ports[who], "/healthz", ssl.create_default_context(cafile=first / "ca.crt"), {})
