"""An s3:// origin, against SeaweedFS on loopback."""

import json
import shutil
import subprocess
from contextlib import suppress

import botocore.config
import botocore.session
import pytest
from botocore.exceptions import BotoCoreError, ClientError

from tests.faults.agents import group
from tests.faults.parties import MIB, noise
from tests.system.harness import wants
from tests.system.processes import free_port, wait_until

KEY, SECRET = "reader-key", "reader-secret/+="
OBJECTS = {
    "g++ 1.0~a=b&c.deb": b"plus",
    "ü/日本%2F#.txt": b"odd",
    "what?.mp4": b"mark",
    "big": noise(1, 12 * MIB),
}


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    if not shutil.which("weed"):
        pytest.skip("needs SeaweedFS's `weed`")
    folder = tmp_path_factory.mktemp("seaweed")
    identity = {"name": "a", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = {
        f"{part}.port{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    command = ["weed", "server", "-s3", f"-dir={folder}", f"-s3.config={folder}/s3.json", "-ip=127.0.0.1"]
    command += [
        "-ip.bind=127.0.0.1",
        "-s3.port.iceberg=0",
        "-master.volumeSizeLimitMB=64",
        "-master.telemetry=false",
        "-master.peers=none",
    ]
    command += [*(f"-{flag}={port}" for flag, port in ports.items())]
    url = f"http://127.0.0.1:{ports['s3.port']}"
    config = botocore.config.Config(
        proxies={}, retries={"max_attempts": 0}, request_checksum_calculation="when_required"
    )
    client = botocore.session.Session().create_client(
        "s3", "us-east-1", None, True, None, url, KEY, SECRET, config=config
    )

    def is_ready():
        assert server.poll() is None, (folder / "log").read_text()
        with suppress(BotoCoreError, ClientError):
            return client.create_bucket(Bucket="store")

    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server,
    ):
        try:
            wait_until(is_ready, 120)
            for key, data in OBJECTS.items():
                client.put_object(Bucket="store", Key=f"my prefix/{key}", Body=data, ContentType="a/b")
            client.put_object(Bucket="store", Key="outside", Body=b"secret")
            yield url
        finally:
            server.kill()


@pytest.fixture
def variables(endpoint, monkeypatch):
    for name, value in (("ENDPOINT_URL", endpoint), ("ACCESS_KEY_ID", KEY), ("SECRET_ACCESS_KEY", SECRET)):
        monkeypatch.setenv(f"AWS_{name}", value)
    return monkeypatch


async def test_objects_are_filled_read_and_ranged_under_the_prefix_alone(agents, variables):
    await agents.start(group(a=1), origin="s3://store/my prefix/")
    await agents.rig.upload(wants({"/g++ 1.0~a=b&c.deb": 4}, a=["/g++ 1.0~a=b&c.deb"]))
    await agents.rig.status_when(lambda status: status.converged)
    for name, data in OBJECTS.items():
        answer = await agents.get("a", name)
        assert (answer.body, answer.headers["Content-Type"]) == (data, "a/b"), name
    assert (await agents.get("a", "big?acl", headers={"Range": "bytes=-9"})).body == OBJECTS["big"][-9:]
    for name in ("absent", "", "?list-type=2", "../outside", "x?/../../outside"):
        assert (await agents.get("a", name)).status == 404, name


async def test_a_wrong_secret_is_named_as_the_likely_cause_and_never_shown(agents, variables):
    variables.setenv("AWS_SECRET_ACCESS_KEY", "mistaken-secret")
    await agents.start(group(a=1), origin="s3://store/my prefix")
    answer = await agents.get("a", "big")
    assert answer.status == 502 and b"check the credentials" in answer.body
    assert "mistaken-secret" not in answer.body.decode() + agents.daemons["a"].log.read_text()
