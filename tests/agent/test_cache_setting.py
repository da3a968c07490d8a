"""The ways to name an agent's drives."""

from pathlib import Path

import pytest

from nearcopy.errors import InputError
from nearcopy.fleet.runtime import daemon
from nearcopy_agent import daemon as agent
from tests.system.harness import flat


@pytest.fixture
def caches(cli, monkeypatch):
    """The folders with which `nearcopy agent` would start."""
    started = []
    monkeypatch.setattr(agent, "serve", lambda settings, **_: started.append(settings))
    for name in ("run_until_signalled", "log_as_json"):
        monkeypatch.setattr(daemon, name, lambda *_, **__: None)

    def run(*flags):
        outcome = cli("agent", "--node", "a", *flags)
        assert outcome.code == 0, outcome.err
        return [*map(str, started.pop().caches)]

    return run


@pytest.mark.parametrize("path", ["/var/cache/a", "/mnt/my disk/a", "/mnt/pci-0000:00:1f.2/a", "a:b, c"])
def test_one_path_stays_one_however_it_is_given(caches, monkeypatch, tmp_path, path):
    (config := tmp_path / "agent.yaml").write_text(f"cache: {path}\n")
    assert caches("--cache", path) == caches("--config", config) == [path]
    monkeypatch.setenv("NEARCOPY_CACHE", path)
    assert caches() == [path]


def test_several_are_flags_a_list_or_absolute_paths_between_colons(caches, monkeypatch, tmp_path):
    paths = ["/mnt/my disk", "/mnt/0:1", "/mnt/c"]
    (config := tmp_path / "agent.yaml").write_text("cache:\n" + "".join(f"  - {path}\n" for path in paths))
    assert caches(*(f"--cache={path}" for path in paths)) == caches("--config", config) == paths
    monkeypatch.setenv("NEARCOPY_CACHE", ":".join(paths))
    assert caches() == paths
    assert caches("--cache", "/a:/b") == ["/a:/b"]


@pytest.mark.parametrize("text", ["cache:\n", "cache: []\n", "cache:\n  - /a\n  -\n"])
def test_an_empty_entry_is_not_taken_for_the_working_folder(cli, caches, tmp_path, text):
    (config := tmp_path / "agent.yaml").write_text(text)
    outcome = cli("agent", "--node", "a", "--config", config)
    assert outcome.code and "cache" in outcome.err


async def test_a_folder_that_is_given_twice_is_refused_under_any_name(rig):
    await rig.start_coordinator(flat("a", 1))
    (folder := rig.folder / "drive").mkdir()
    (link := rig.folder / "link").symlink_to(folder)
    for twin in (folder, Path(f"{folder}/../drive"), link):
        with pytest.raises(InputError, match="given twice"):
            await rig.start_agent("a", caches=(folder, twin))
    await rig.start_agent("a", caches=(folder,))
