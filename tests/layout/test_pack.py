import asyncio
import hashlib
import os
import random

import msgpack
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from nearcopy import InputError, NearcopyError
from nearcopy.layout import Pack, lay_out, write_pack
from nearcopy.layout.pack_index import HEADER, Entry, Index
from tests.layout.groupings import naive_spans, random_groups
from tests.system.harness import flat, wants

FILES = {"a": b"alpha", "deep/er/ü b": b"beta" * 1000, "empty": b"", "unused": b"kept"}
GROUPS = {"both": ["a", "deep/er/ü b"], "one": ["a", "empty"], "nothing": ["empty"]}


def fill(directory, files):
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content)
    return directory


@pytest.fixture
def pack(tmp_path):
    write_pack(tmp_path / "pack", fill(tmp_path / "files", FILES), GROUPS)
    return tmp_path / "pack"


def test_every_group_equals_its_files_and_takes_the_fewest_bytes(tmp_path):
    for seed in range(40):
        rng, (groups, order) = random.Random(seed), random_groups(seed)
        files = {unit: rng.randbytes(rng.choice([0, 1, 50, 3000])) for unit in order}
        order = lay_out(groups, order=order, redundancy=1.5).order if seed % 2 else order * 2
        summary = write_pack(tmp_path / "pack", fill(tmp_path / f"{seed}", files), groups, order)
        pack, shortest = Pack(tmp_path / "pack"), naive_spans(groups, order, lambda u, f=files: len(f[u]))
        for group, units in groups.items():
            assert pack.read(group) == {unit: files[unit] for unit in units}
            start, stop = pack.extent(group)
            assert stop - start == shortest[group]
        assert {unit: pack.read_unit(unit) for unit in pack.units} == files
        written = (tmp_path / "pack").read_bytes()
        assert written.endswith(b"".join(files[unit] for unit in order))
        assert (summary.pack_bytes, summary.read_bytes) == (len(written), sum(shortest.values()))


def test_a_pack_in_its_own_directory_is_the_same_each_time_and_loses_no_file(tmp_path):
    fill(tmp_path, FILES)
    packs = []
    for _ in range(2):
        write_pack(tmp_path / "pack", tmp_path, GROUPS)
        packs.append((tmp_path / "pack").read_bytes())
    assert packs[0] == packs[1] and set(Pack(tmp_path / "pack").units) == set(FILES)


def test_format_1_stays_readable(tmp_path):
    index = msgpack.packb({"units": [["a", 0, 2, hashlib.sha256(b"hi").digest()]], "groups": {"g": [[0, 2]]}})
    header = b"NEARPACK\1\0\0\0" + len(index).to_bytes(8, "little") + hashlib.sha256(index).digest()
    (tmp_path / "pack").write_bytes(header + index + b"hihi")
    assert Pack(tmp_path / "pack").read("g") == {"a": b"hi"}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "not a pack"),
        (lambda data: data[:8] + b"\2" + data[9:], "format 2"),
        (lambda data: data[:19] + b"\xff" + data[20:], "the limit is"),
        (lambda data: data[: HEADER.size + 9], "checksum"),
        (lambda data: data.replace(b"both", b"bath"), "checksum"),
        (lambda data: data.replace(b"alpha", b"aleph"), "'a' is cut short or altered"),
        (lambda data: data[:-100], "cut short or altered"),
    ],
)
def test_damage_is_never_read_as_data(pack, spoil, cause):
    pack.write_bytes(spoil(pack.read_bytes()))
    with pytest.raises(InputError, match=cause):
        Pack(pack).read("both")


@pytest.mark.parametrize("unit", ["../outside", "/absolute", "a//b", "./a", "a\\b", "a\0"])
def test_a_name_that_is_no_plain_path_is_neither_written_nor_read(tmp_path, unit):
    with pytest.raises(InputError, match="plain relative path"):
        write_pack(tmp_path / "pack", tmp_path, {"g": [unit]})
    (tmp_path / "pack").write_bytes(Index({unit: Entry(0, 0, b"")}, {"g": {unit: 0}}).encode())
    with pytest.raises(InputError, match="plain relative path"):
        Pack(tmp_path / "pack")


@pytest.mark.parametrize("unit", ["missing", "deep", "pipe"])
def test_a_unit_that_is_no_file_leaves_the_old_pack(pack, unit):
    before = pack.read_bytes()
    os.mkfifo(pack.parent / "files" / "pipe")
    with pytest.raises(InputError, match="no such file"):
        write_pack(pack, pack.parent / "files", {"g": [unit]})
    assert pack.read_bytes() == before


async def test_over_http_a_group_takes_one_range_request(pack, cli, tmp_path):
    ranges, tokens = [], set()

    async def serve(request):
        ranges.append(request.headers["Range"])
        tokens.add(request.headers.get("Authorization"))
        return web.FileResponse(pack)

    async def ignore_range(_):
        return web.Response(body=pack.read_bytes())

    app = web.Application()
    app.add_routes([web.get("/objects/pack", serve), web.get("/whole", ignore_range)])
    async with TestServer(app, host="127.0.0.1") as server:
        opened = await asyncio.to_thread(Pack, str(server.make_url("/objects/pack")))
        ranges.clear()
        assert await asyncio.to_thread(opened.read, "both") == {unit: FILES[unit] for unit in GROUPS["both"]}
        assert opened.read("nothing") == {"empty": b""}
        start, stop = opened.extent("both")
        assert ranges == [f"bytes={start}-{stop - 1}"]
        (tmp_path / "token").write_text("t" * 40)
        url = server.make_url("/objects/pack")
        listed = await asyncio.to_thread(cli, "pack", "list", url, "--token-file", tmp_path / "token")
        assert "both" in listed.out and tokens == {None, "Bearer " + "t" * 40}
        for path, cause in [("/whole", "did not send the range"), ("/absent", "HTTP 404")]:
            with pytest.raises(NearcopyError, match=cause):
                await asyncio.to_thread(Pack, str(server.make_url(path)))


async def test_agents_serve_every_group_from_their_own_copy_a_peers_or_the_origin(rig, pack):
    rig.origin.objects["planned"] = rig.origin.objects["unplanned"] = pack.read_bytes()
    await rig.start(flat("ab", 1), wants(a=["planned"], b=["other"]))
    for node, name in [("a", "planned"), ("b", "planned"), ("b", "unplanned")]:
        opened = await asyncio.to_thread(Pack, f"{rig.agents[node].url}/objects/{name}")
        for group, units in GROUPS.items():
            assert await asyncio.to_thread(opened.read, group) == {unit: FILES[unit] for unit in units}


def test_the_commands_write_list_and_read(cli, tmp_path):
    groups, pack, out = tmp_path / "groups.csv", tmp_path / "pack", tmp_path / "out"
    groups.write_text("group,unit\n" + "".join(f"{g},{u}\n" for g in GROUPS for u in GROUPS[g]))
    written = cli(
        "pack", "write", fill(tmp_path / "files", FILES), groups, "-o", pack, "--redundancy", 2, "--json"
    )
    assert written.json["files"] == 4 and written.json["read_bytes"] == written.json["group_bytes"] == 4010
    assert [row["group"] for row in cli("pack", "list", pack, "--json").json["groups"]] == list(GROUPS)
    assert cli("pack", "read", pack, "both", "-o", out, "--json").json["bytes"] == 4005
    assert all((out / unit).read_bytes() == FILES[unit] for unit in GROUPS["both"])
    outcome = cli("pack", "read", pack, "other", "-o", out)
    assert outcome.code == 2 and "no group 'other'" in outcome.err
