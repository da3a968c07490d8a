"""The gRPC API as a client in any language sees it."""

import asyncio
import json
import shutil
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from nearcopy.v1 import (
    admin_pb2,
    admin_pb2_grpc,
    common_pb2,
    query_pb2,
    query_pb2_grpc,
    sync_pb2,
    sync_pb2_grpc,
)
from tests.system.harness import flat, wants

HERE = Path(__file__).parent


@pytest.fixture
async def channel(rig):
    await rig.start(flat("ab", 1))
    async with grpc.aio.insecure_channel(rig.address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


async def test_health_and_reflection(channel):
    request = health_pb2.HealthCheckRequest(service="nearcopy.v1.QueryService")
    assert (
        await health_pb2_grpc.HealthStub(channel).Check(request)
    ).status == health_pb2.HealthCheckResponse.SERVING
    requests = [
        reflection_pb2.ServerReflectionRequest(list_services=""),
        reflection_pb2.ServerReflectionRequest(file_containing_symbol="nearcopy.v1.QueryService"),
    ]
    listing, file = [
        r async for r in reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(requests)
    ]
    assert "nearcopy.v1.AdminService" in [service.name for service in listing.list_services_response.service]
    assert b"LookupRequest" in file.file_descriptor_response.file_descriptor_proto[0]


async def test_bad_requests_get_proper_codes_and_change_nothing(rig, channel):
    query, admin = query_pb2_grpc.QueryServiceStub(channel), admin_pb2_grpc.AdminServiceStub(channel)

    def propose(complete=True, topology_json="", **columns):
        rows = admin_pb2.DemandRows(**{"nodes": ["a"], "objects": ["x"]} | columns)
        request = admin_pb2.ProposeRequest(
            demand=rows, apply=True, complete=complete, topology_json=topology_json
        )
        return admin.Propose([request])

    def hello(node, url):
        return sync_pb2_grpc.SyncServiceStub(channel).Sync(
            [sync_pb2.SyncRequest(hello={"node": node, "url": url})]
        )

    def catalog(*entries):
        return admin.UpdateCatalog(admin_pb2.UpdateCatalogRequest(objects=entries))

    expected = {
        "NOT_FOUND": [query.Lookup(query_pb2.LookupRequest(node="all")), hello("c", "http://127.0.0.1:1")],
        "ALREADY_EXISTS": [hello("a", "http://127.0.0.1:1")],
        "FAILED_PRECONDITION": [query.GetPlan(query_pb2.GetPlanRequest())],
        "RESOURCE_EXHAUSTED": [query.Lookup(query_pb2.LookupRequest(objects=["x" * 4000] * 1100))],
        "INVALID_ARGUMENT": [
            query.Lookup(query_pb2.LookupRequest(objects=["x"] * 10_001)),
            query.Lookup(query_pb2.LookupRequest(objects=["x" * 4097])),
            *(hello("a", url) for url in ("http://127.0.0.1:1/path", "file:///x", "http://u@127.0.0.1")),
            *(propose(counts=[-1]), propose(counts=[1, 2]), propose(nodes=["c"]), propose(objects=[""])),
            *(propose(complete=False), propose(topology_json="{"), propose(topology_json="[" * 100_000)),
            catalog(common_pb2.ObjectInfo(name="x", sha256="abc")),
            catalog(common_pb2.ObjectInfo(name="x", size=1 << 63)),
        ],
    }
    for code, calls in expected.items():
        assert [(await call.code()).name for call in calls] == [code] * len(calls)
    assert (await rig.client.status()).version == 0


@pytest.mark.skipif(not shutil.which("npm"), reason="needs Node.js and npm")
async def test_a_node_client_given_only_the_protos_looks_up_a_placement(rig):
    async def run(*command):
        process = await asyncio.create_subprocess_exec(*command, cwd=project, stdout=asyncio.subprocess.PIPE)
        output, _ = await process.communicate()
        assert process.returncode == 0
        return output

    project = shutil.copytree(HERE / "node", rig.folder / "node")
    shutil.copytree(HERE.parent.parent / "proto", project / "proto")
    await run("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", "--ignore-scripts")
    await rig.start(flat("ab", 1), wants(a="x", b="y"))
    found = json.loads(await run("node", "lookup.js", rig.address, "a", "y", "z"))
    assert found == [[{"node": "b", "url": rig.agents["b"].url, "latency": 10}], []]
