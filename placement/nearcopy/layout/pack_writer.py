"""Writing a directory's files into one pack."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NoReturn

import numpy as np

from nearcopy.errors import InputError, quoted
from nearcopy.files import FilePath, replacing
from nearcopy.layout.pack_index import Entry, Index, check_unit_path
from nearcopy.layout.planner import Groups, Named
from nearcopy.layout.spans import stretches

_CHUNK = 1 << 20


@dataclass(frozen=True)
class PackSummary:
    files: int
    copies: int
    file_bytes: int  # each file once
    pack_bytes: int
    group_bytes: int  # what reading each group once needs
    read_bytes: int  # what reading each group once fetches


def write_pack(
    path: FilePath, directory: FilePath, groups: Groups, order: Sequence[str] | None = None
) -> PackSummary:
    """Write the files under ``directory`` in ``order``, with an index of each group's shortest read.

    Units are paths relative to the directory. Files that the order does not name go last, so none is
    lost. The pack appears whole or not at all, and the same input gives the same bytes.
    """
    root, named = Path(directory), Named(groups, order)
    for unit in named.units:
        check_unit_path(unit)
    others = sorted(set(_files(root, Path(path).resolve())).difference(named.units))
    units = [*named.units, *others]
    slots = np.concatenate([named.order, np.arange(len(named.units), len(units))])
    # The index comes first and holds the digests, so each file is read once before any is written.
    facts = [_copy(root / unit, None) for unit in units]
    sizes = np.array([size for size, _ in facts], np.int64)
    offsets = sizes[slots].cumsum() - sizes[slots]
    firsts = offsets[np.unique(slots, return_index=True)[1]].tolist()
    found = stretches(named.groups, slots, sizes)
    members = list(
        zip([units[i] for i in named.groups.items.tolist()], offsets[found.slots].tolist(), strict=True)
    )
    starts = named.groups.starts.tolist()
    index = Index(
        {unit: Entry(first, *fact) for unit, first, fact in zip(units, firsts, facts, strict=True)},
        {group: dict(members[starts[i] : starts[i + 1]]) for i, group in enumerate(groups)},
    ).encode()
    with replacing(path) as pack:
        pack.write(index)
        for unit_id in slots.tolist():
            if _copy(root / units[unit_id], pack) != facts[unit_id]:
                raise InputError(
                    "the file changed while it was being packed", "try again", root / units[unit_id]
                )
    pack_bytes, group_bytes = len(index) + int(sizes[slots].sum()), int(sizes[named.groups.items].sum())
    return PackSummary(len(units), len(slots), int(sizes.sum()), pack_bytes, group_bytes, found.total)


def _files(root: Path, pack: Path) -> Iterator[str]:
    """The regular files under ``root``, but for an earlier pack. Links to directories are not followed."""

    def refuse(error: OSError) -> NoReturn:
        raise InputError(f"cannot list the directory ({error.strerror})", path=error.filename) from error

    for folder, _, names in os.walk(root, onerror=refuse):
        for file in (Path(folder, name) for name in names):
            if file.is_file() and not (file.name == pack.name and file.resolve() == pack):
                unit = file.relative_to(root).as_posix()
                if unit.encode(errors="replace").decode() != unit:
                    raise InputError(f"the name {quoted(unit)} is not UTF-8", "rename the file", root)
                check_unit_path(unit)
                yield unit


def _copy(source: Path, pack: BinaryIO | None) -> tuple[int, bytes]:
    """A file's size and digest, as it is read and perhaps written on."""
    size, digest = 0, hashlib.sha256()
    for chunk in _chunks(source):
        size += len(chunk)
        digest.update(chunk)
        if pack is not None:
            pack.write(chunk)
    return size, digest.digest()


def _chunks(source: Path) -> Iterator[bytes]:
    try:
        if not source.is_file():
            raise InputError("there is no such file", "name units by their paths under the directory", source)
        with source.open("rb") as file:
            while chunk := file.read(_CHUNK):
                yield chunk
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror})", path=source) from error
