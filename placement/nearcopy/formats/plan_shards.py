"""A plan as a directory of Parquet files of `node,object`. It is read as any directory of tables is."""

import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from nearcopy.arrays import Ids
from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath, sync_folder
from nearcopy.formats.tables import decoded, write_table

_SHARD = re.compile(r"plan-\d{5}\.parquet")


@contextmanager
def plan_directory(path: FilePath) -> Iterator[Path]:
    """A new directory to fill, which takes the place of ``path`` only if the block ends well."""
    target, token = Path(path).resolve(), secrets.token_hex(8)
    draft, old = (target.parent / f".nearcopy-{token}.{suffix}" for suffix in ("tmp", "old"))
    try:
        with _writing(path):
            _check_replaceable(target)
            draft.mkdir()
        yield draft
        with _writing(path):
            _check_replaceable(target)
            for leftover in draft.glob(".*"):  # of a worker that was lost while it wrote
                leftover.unlink()
            sync_folder(draft)
            if target.exists():
                target.rename(old)
            draft.rename(target)
            sync_folder(target.parent)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_plan_shard(
    folder: Path, number: int, nodes: Sequence[str], objects: Sequence[str], node_ids: Ids, object_ids: Ids
) -> None:
    columns = {"node": decoded(nodes, node_ids), "object": decoded(objects, object_ids)}
    write_table(folder / f"plan-{number:05}.parquet", columns)


def _check_replaceable(target: Path) -> None:
    for entry in target.iterdir() if target.exists() else ():
        if not (_SHARD.fullmatch(entry.name) and entry.is_file()):
            cause = f"the directory holds {quoted(entry.name)}, which is no shard of a plan"
            raise InputError(cause, "name a new directory", target)


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the directory ({error.strerror or error})", path=path) from error
