"""`nearcopy credentials --rotate-tokens` and `--rotate-authority`."""

import shutil
from datetime import UTC, datetime
from itertools import count, pairwise, permutations

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from nearcopy import InputError
from nearcopy.client import Credentials
from nearcopy.fleet.security import credentials_folder
from nearcopy.fleet.security.access import Gate, Identity, read_tokens
from nearcopy.fleet.security.rotation_steps import RotationStep
from tests.system.harness import flat
from tests.system.test_security import outcomes

ADD, USE, DROP = RotationStep


def run(folder, step=None, nodes="a", kinds=("rotate_authority", "rotate_tokens")):
    agents, steps = {node: ["localhost"] for node in nodes}, dict.fromkeys(kinds, step)
    credentials_folder.write_credentials(folder, ["hub"], agents, datetime.now(UTC), 1, **steps)


def accepts(server, caller):
    """Whether a machine with one folder takes agent a's token, and its certificate, from another folder."""
    token = (caller / "agents/a.token").read_text()
    identity = Gate(tokens=server / "tokens.yaml").identify(f"Bearer {token}")
    policy = PolicyBuilder().store(Store(x509.load_pem_x509_certificates((server / "ca.crt").read_bytes())))
    leaf = x509.load_pem_x509_certificate((caller / "agents/a.crt").read_bytes())
    try:
        chain = policy.build_server_verifier(x509.DNSName("localhost")).verify(leaf, [])
    except VerificationError:
        chain = None
    return identity == Identity("agent", "a"), bool(chain)


def test_machines_one_step_apart_accept_each_other_and_the_old_ends_up_refused(tmp_path):
    folder, copies = tmp_path / "folder", []
    for number, step in enumerate((None, ADD, ADD, None, USE, USE, None, DROP, DROP)):
        run(folder, step)
        copies.append(shutil.copytree(folder, tmp_path / str(number)))
    for pair in pairwise(copies):
        assert [accepts(*order) for order in permutations(pair)] == [(True, True)] * 2
    assert accepts(copies[-1], copies[0]) == accepts(copies[0], copies[-1]) == (False, False)
    assert (copies[0] / "ray.token").read_bytes() == (folder / "ray.token").read_bytes()
    files = [{path.relative_to(each) for path in each.rglob("*.*")} for each in (copies[0], folder)]
    assert files[0] == files[1]
    assert {path.name for path in copies[4].rglob("*") if path.stat().st_mode & 0o077} == {
        "ca.crt",
        "tokens.yaml",
    }


@pytest.mark.parametrize("kind", ["rotate_authority", "rotate_tokens"])
def test_no_step_can_be_skipped(tmp_path, kind):
    for done, skipping, remedy in ((None, USE, "add first"), (ADD, DROP, "use first")):
        run(tmp_path, done, kinds=[kind])
        before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
        with pytest.raises(InputError, match=remedy):
            run(tmp_path, skipping, kinds=[kind])
        assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_step_that_crashed_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    write, before = credentials_folder._write, tmp_path / "start"
    run(before)
    for step in RotationStep:
        for written in count():
            folder, left = shutil.copytree(before, tmp_path / f"{step}{written}"), []

            def crash(folder, files, written=written, left=left):
                # Every run writes the servers' and clients' certificates anew, so skip ahead over those.
                stops = [i for i, name in enumerate(files) if name.endswith(("ca.crt", "ca.key", "a.token"))]
                write(folder, dict([*files.items()][: stops[written] + 1]))
                left += stops[written + 1 :]

            with monkeypatch.context() as patch:
                patch.setattr(credentials_folder, "_write", crash)
                run(folder, step)
            run(folder, step)
            assert accepts(folder, before) == accepts(before, folder) == (True, True)
            if not left:
                break
        before = folder


def test_a_struck_node_and_a_deleted_token_lose_all_their_tokens_in_mid_rotation(tmp_path):
    for step in (None, ADD):
        run(tmp_path, step, "ab")
    (tmp_path / "agents/a.token").unlink()
    run(tmp_path, None, "a")
    assert [who.node for who in read_tokens(tmp_path / "tokens.yaml").values() if who.node] == ["a"]


def test_a_list_of_tokens_that_was_cut_short_is_refused(tmp_path):
    run(tmp_path)
    whole = (path := tmp_path / "tokens.yaml").read_text()
    for length in range(len(whole.rstrip())):
        path.write_text(whole[:length])
        with pytest.raises(InputError):
            read_tokens(path)


def test_a_renewed_file_keeps_who_may_read_it(tmp_path):
    run(tmp_path)
    (key := tmp_path / "agents/a.key").chmod(0o640)
    before = key.read_bytes()
    run(tmp_path)
    assert key.read_bytes() != before and key.stat().st_mode & 0o777 == 0o640


async def test_the_folder_has_an_admin_and_a_reader_for_mutual_tls(rig):
    run(folder := rig.folder / "credentials")

    def holder(stem):
        return Credentials(
            tls_ca=folder / "ca.crt", tls_cert=folder / f"{stem}.crt", tls_key=folder / f"{stem}.key"
        )

    await rig.start_coordinator(flat("a", 1), gate=Gate(holder("coordinator"), mutual_tls=True))
    assert await outcomes(rig.address, holder("admin")) == ["OK", "OK"]
    assert await outcomes(rig.address, holder("reader")) == ["OK", "PERMISSION_DENIED"]
