"""A table kept as a directory of files, as Spark, Hive and DuckDB write it."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath
from nearcopy.formats.columns import folded
from nearcopy.formats.streams import plain_name

_SUFFIXES = ("", ".csv", ".tsv", ".tab", ".txt", ".jsonl", ".ndjson", ".json", ".parquet", ".pq")

PLAN_SHARD = re.compile(r"plan-(?P<number>\d{5})-of-(?P<count>\d{5})-(?P<run>[0-9a-f]{8})\.parquet")


def list_shards(path: FilePath) -> list[Path]:
    """The table files under a directory, sorted; or the one file that ``path`` is. Each can be read alone."""
    shards = [f for f in files_under(path) if f == Path(path) or plain_name(f).suffix.lower() in _SUFFIXES]
    if not shards:
        raise InputError("the directory holds no tables", "add CSV, TSV, JSON Lines or Parquet files", path)
    if Path(path).is_dir():
        _check_whole_plan(Path(path), shards)
    return shards


def plan_shard_name(number: int, count: int, run: str) -> str:
    """Shards count from 0. ``run`` is eight hexadecimal digits, the same for all shards of one plan."""
    return f"plan-{number:05}-of-{count:05}-{run}.parquet"


def _check_whole_plan(folder: Path, shards: list[Path]) -> None:
    """Part of a plan is a valid plan, and a plan is a valid demand, so no later check would notice."""
    first = next((shard for shard in shards if PLAN_SHARD.fullmatch(shard.name)), None)
    if first is None or not (name := PLAN_SHARD.fullmatch(first.name)):
        return
    count = int(name["count"])
    whole = {first.with_name(plan_shard_name(number, count, name["run"])) for number in range(count)}
    if others := set(shards) - whole:
        one, other = (quoted(str(shard.relative_to(folder))) for shard in (first, min(others)))
        cause = f"the directory holds {one}, a shard of a plan, and {other}, which is not of that plan"
        raise InputError(cause, "keep each plan in a directory of its own", folder)
    if missing := whole - set(shards):
        cause = (
            f"the plan lacks {len(missing):,} of its {count:,} shards, such as {quoted(min(missing).name)}"
        )
        raise InputError(cause, "copy the whole directory, or plan again", folder)


def files_under(path: FilePath) -> list[Path]:
    """Names that start with ``.`` or ``_`` are a writer's bookkeeping, and are left out."""
    if not Path(path).is_dir():
        return [Path(path)]

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot list the directory ({error.strerror})", "check its mode", error.filename)

    found = []
    for folder, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        here = Path(folder).resolve()
        if any(here == above.resolve() for above in Path(folder).parents if above.is_relative_to(path)):
            raise InputError("the link leads back to a directory above it", "remove it", folder)
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [Path(folder, name) for name in files if not name.startswith((".", "_"))]
    return sorted(found)


def partition_values(path: FilePath) -> dict[str, str]:
    """The columns that a file's place gives it: ``node=ams-1/part-0.csv`` has the node ``ams-1``."""
    values: dict[str, str] = {}
    for folder in Path(path).absolute().parents:
        name, equals, value = folder.name.partition("=")
        if not equals:
            break
        values.setdefault(folded(name), unquote(value))
    return values
