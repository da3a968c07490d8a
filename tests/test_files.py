"""After a power cut, a name is there only if its folder was synced after the name was made."""

import errno
import os
from pathlib import Path
from stat import S_ISDIR

import pytest

from nearcopy import InputError
from nearcopy.files import make_folder, replacing
from nearcopy.formats.plan_shards import plan_directory

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def lost(monkeypatch, tmp_path):
    """Gives the paths under tmp_path whose name or content a power cut could take."""
    names, contents, fsync = {}, set(), os.fsync

    def record(descriptor):
        fsync(descriptor)
        if S_ISDIR((status := os.fstat(descriptor)).st_mode):
            names[status.st_ino] = {(entry.name, entry.inode()) for entry in os.scandir(descriptor)}
        else:
            contents.add(status.st_ino)

    def is_safe(path):
        inode = path.stat().st_ino
        is_named = (path.name, inode) in names.get(path.parent.stat().st_ino, ())
        return is_named and (path.is_dir() or inode in contents)

    monkeypatch.setattr(os, "fsync", record)
    return lambda: [path for path in tmp_path.rglob("*") if not is_safe(path)]


def test_files_and_new_folders_outlast_a_power_cut(tmp_path, lost):
    make_folder(folder := tmp_path / "a/b")
    for content in (b"first", b"second"):
        with replacing(folder / "file") as file:
            file.write(content)
        assert lost() == []
        with plan_directory(tmp_path / "plan") as draft, replacing(draft / "plan-00000.parquet") as file:
            file.write(content)
        assert lost() == []
    (careless := folder / "careless").write_text("")
    assert lost() == [careless]


def test_so_does_a_folder_of_credentials(cli, tmp_path, lost):
    flags = ("-o", tmp_path / "new/credentials", "--coordinator-host", "hub")
    assert cli("credentials", EXAMPLES / "topology.yaml", *flags).code == 0
    assert lost() == []


def test_a_folder_that_cannot_be_synced_is_no_error_but_a_failing_disk_is(tmp_path, monkeypatch):
    def write(number):
        def fsync(descriptor):
            if S_ISDIR(os.fstat(descriptor).st_mode):
                raise OSError(number, os.strerror(number))

        monkeypatch.setattr(os, "fsync", fsync)
        with replacing(tmp_path / "file") as file:
            file.write(b"content")

    write(errno.EINVAL)
    assert (tmp_path / "file").read_bytes() == b"content"
    with pytest.raises(InputError, match="Input/output error"):
        write(errno.EIO)
