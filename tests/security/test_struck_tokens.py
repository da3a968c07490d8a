"""Calls that are open when their token leaves the tokens file."""

import asyncio

import grpc
import pytest

from nearcopy.client import AsyncClient, CoordinatorError, Credentials
from nearcopy.fleet.runtime.grpc_channels import call_metadata, open_async_channel
from nearcopy.fleet.security.access import Gate
from nearcopy.v1.admin_pb2 import ProposeRequest
from nearcopy.v1.admin_pb2_grpc import AdminServiceStub
from nearcopy.v1.leader_pb2 import WatchLeaderRequest
from nearcopy.v1.leader_pb2_grpc import LeaderServiceStub
from tests.system.harness import flat, until
from tests.system.processes import free_port

KEPT, STRUCK = "the-token-that-is-kept", "the-token-that-is-struck"


@pytest.fixture
async def strike(rig, quick_renewal):
    def write(*tokens):
        path.write_text(f"tokens: [{', '.join(f'{{role: admin, token: {each}}}' for each in tokens)}]")

    path = rig.folder / "tokens.yaml"
    write(KEPT, STRUCK)
    await rig.start_coordinator(flat("ab", 1), None, Credentials(token=KEPT), gate=Gate(None, path))
    return lambda: write(KEPT)


async def test_a_watch_for_the_leader_ends_and_an_upload_changes_nothing(rig, strike):
    options = {"metadata": call_metadata(Credentials(token=STRUCK)), "timeout": 30}
    async with open_async_channel(rig.address, Credentials()) as channel:
        upload = AdminServiceStub(channel).Propose(**options)
        await upload.write(ProposeRequest(drain=["a"], apply=True))
        watch = LeaderServiceStub(channel).WatchLeader(WatchLeaderRequest(is_agent=True), **options)
        await watch.read()
        strike()
        assert await watch.code() is grpc.StatusCode.UNAUTHENTICATED
        assert not rig.running.leadership.election.watching_agents
        await upload.write(ProposeRequest(complete=True))
        await upload.done_writing()
        assert await upload.code() is grpc.StatusCode.UNAUTHENTICATED
    assert len(await rig.client.history()) == 1


async def test_a_client_of_several_coordinators_is_told_why_and_goes_on_with_a_new_token(rig, strike):
    (path := rig.folder / "own.token").write_text(STRUCK)
    addresses, counts = [rig.address, f"127.0.0.1:{free_port()}"], rig.running.calls.counts
    async with AsyncClient(addresses, Credentials(token_file=path), timeout=30) as client:
        await client.history()
        strike()
        await until(lambda: counts["WatchLeader", "UNAUTHENTICATED"] > 1)
        with pytest.raises(CoordinatorError) as refusal:
            await client.history()
        assert refusal.value.code == "UNAUTHENTICATED"

        async def is_admitted():
            return isinstance((await asyncio.gather(client.history(), return_exceptions=True))[0], list)

        path.write_text(KEPT)
        await until(is_admitted)
