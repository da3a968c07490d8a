"""A plan as a directory of Parquet files of `node,object`. It is read as any directory of tables is."""

import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath, sync_folder
from nearcopy.formats.shards import PLAN_SHARD, plan_shard_name
from nearcopy.formats.tables import decoded, write_table

_UNCOUNTED_SHARD = re.compile(r"plan-\d{5}\.parquet")


@contextmanager
def plan_directory(path: FilePath) -> Iterator[Path]:
    """A new directory to fill, which takes the place of ``path`` only if the block ends well."""
    target, token = Path(path).resolve(), secrets.token_hex(8)
    draft, old = (target.parent / f".nearcopy-{token}.{suffix}" for suffix in ("tmp", "old"))
    try:
        with _writing(path):
            _check_replaceable(target)
            draft.mkdir()
            if target.exists():
                _copy_access(target, draft)
        yield draft
        with _writing(path):
            _check_replaceable(target)
            for leftover in draft.glob(".*"):  # of a worker that was lost while it wrote
                leftover.unlink()
            sync_folder(draft)
            try:
                if target.exists():
                    target.rename(old)
                draft.rename(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
            sync_folder(target.parent)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_plan_shard(
    folder: Path,
    number: int,
    count: int,
    nodes: Sequence[str],
    objects: Sequence[str],
    node_ids: Ids,
    object_ids: Ids,
) -> None:
    """Write one of ``count`` shards into a directory from ``plan_directory``, whose name marks the run."""
    run = f"{zlib.crc32(folder.name.encode()):08x}"
    columns = {"node": decoded(nodes, node_ids), "object": decoded(objects, object_ids)}
    write_table(folder / plan_shard_name(number, count, run), columns)


def _check_replaceable(target: Path) -> None:
    if not target.exists():
        return
    for entry in target.iterdir():
        if not (
            (PLAN_SHARD.fullmatch(entry.name) or _UNCOUNTED_SHARD.fullmatch(entry.name)) and entry.is_file()
        ):
            cause = f"the directory holds {quoted(entry.name)}, which is no shard of a plan"
            raise InputError(cause, "name a new directory", target)
    if os.path.ismount(target):
        raise InputError("a mount point cannot be replaced", "name a directory inside it", target)
    if not os.access(target, os.W_OK | os.X_OK):
        raise InputError("the directory is not writable", "check its mode, or name a new one", target)


def _copy_access(source: Path, target: Path) -> None:
    """Give ``target`` the group and mode of ``source``, as far as the user and the file system allow."""
    with suppress(OSError):
        os.chown(target, -1, source.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(source, target)


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the directory ({error.strerror or error})", path=path) from error
