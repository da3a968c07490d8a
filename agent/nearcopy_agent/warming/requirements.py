"""The files that a requirements file leads to. No package's code is run, and no choice is taken back.

Each project gets its newest version that suits all that is asked of it, and its wheel's metadata gives its
dependencies. A file that pins every version, as `pip freeze` writes, leaves nothing to choose.
"""

import io
import platform
import re
import zipfile
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from email.parser import BytesHeaderParser
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import InvalidSpecifier, SpecifierSet
from packaging.tags import Tag, sys_tags
from packaging.utils import canonicalize_name, parse_sdist_filename, parse_wheel_filename
from packaging.version import Version

from nearcopy.errors import InputError, quoted
from nearcopy_agent.mirrors.kinds import pypi
from nearcopy_agent.warming.agents import WarmingError
from nearcopy_agent.warming.contents import Read, matches

_ACCEPT = "application/vnd.pypi.simple.v1+json, application/vnd.pypi.simple.v1+html; q=0.1, text/html; q=0.01"
_INCLUDE = re.compile(r"(?:(-r|--requirement)|-c|--constraint)[ =]*(.+)")
_MAX_FILE_BYTES, _MAX_DEPTH = 16 << 20, 16


class AskedPackage(NamedTuple):
    requirement: Requirement
    hashes: frozenset[str] = frozenset()
    is_constraint: bool = False


class _File(NamedTuple):
    version: Version
    rank: int | None  # lower suits this machine better; None not at all
    name: str
    link: pypi.Link


def read_requirements(path: Path, *, is_constraint: bool = False, depth: int = 0) -> Iterator[AskedPackage]:
    """Options that name an index are passed over, since the mirror is the index."""
    if depth > _MAX_DEPTH:
        raise InputError("the requirements files include each other", "remove the circle", path)
    try:
        with path.open("rb") as file:
            if len(data := file.read(_MAX_FILE_BYTES + 1)) > _MAX_FILE_BYTES:
                raise InputError(
                    "the requirements are too long", f"the limit is {_MAX_FILE_BYTES:,} bytes", path
                )
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    except OSError as error:
        raise InputError(f"cannot read the requirements ({error.strerror})", path=path) from error
    line = ""
    for number, part in enumerate([*text.splitlines(), ""], 1):
        line += re.sub(r"(^|\s)#.*", "", part).rstrip()
        if line.endswith("\\"):
            line = line[:-1]
            continue
        whole, line = line.strip(), ""
        if include := _INCLUDE.fullmatch(whole):
            yield from read_requirements(
                path.parent / include[2], is_constraint=not include[1], depth=depth + 1
            )
        elif whole and not whole.startswith(("-", ".", "/")):
            try:
                requirement = Requirement(re.split(r"\s--", whole)[0])
            except InvalidRequirement:
                raise InputError(
                    "this is not a requirement", "write it like name==1.0", path, number
                ) from None
            if not requirement.url:
                yield AskedPackage(
                    requirement, frozenset(re.findall(r"--hash[= ]\w+:(\w+)", whole)), is_constraint
                )


async def package_payloads(
    read: Read, index: str, asked: Sequence[AskedPackage], patterns: Sequence[str]
) -> list[str]:
    """With no ``patterns``, each project's file is the one that pip would take on this machine."""
    ranks = {tag: rank for rank, tag in reversed([*enumerate(sys_tags())])}
    limits: dict[str, SpecifierSet] = defaultdict(SpecifierSet)
    hashes: dict[str, frozenset[str]] = defaultdict(frozenset)
    given = [each for each in asked if _applies(each.requirement, "")]
    for each in given:
        limits[name := canonicalize_name(each.requirement.name)] &= each.requirement.specifier
        hashes[name] |= each.hashes
    queue = deque(each.requirement for each in given if not each.is_constraint)
    offered: dict[str, list[_File]] = {}
    chosen: dict[str, list[_File]] = {}
    followed: set[tuple[str, Version, str]] = set()
    while queue:
        requirement = queue.popleft()
        limits[name := canonicalize_name(requirement.name)] &= requirement.specifier
        if name not in offered:
            page = await read(f"{index}/{name}/", _ACCEPT)
            links = pypi.links(page.headers.get("content-type", ""), page.body)
            offered[name] = [file for link in links if (file := _file(link, ranks))]
        chosen[name] = files = _choose(name, offered[name], limits[name], hashes[name], patterns)
        extras = [
            extra for extra in ("", *requirement.extras) if (name, files[0].version, extra) not in followed
        ]
        followed.update((name, files[0].version, extra) for extra in extras)
        for dependency in await _dependencies(read, files[0]) if extras else ():
            if not dependency.url and any(_applies(dependency, extra) for extra in extras):
                queue.append(dependency)
    files = [file for some in chosen.values() for file in some]
    return [
        *(_path(file) for file in files),
        *(_path(f) + ".metadata" for f in files if f.link.metadata is not None),
    ]


def _applies(requirement: Requirement, extra: str) -> bool:
    return requirement.marker is None or requirement.marker.evaluate({"extra": extra})


def _path(file: _File) -> str:
    return file.link.url.partition("#")[0]


def _file(link: pypi.Link, ranks: dict[Tag, int]) -> _File | None:
    name = unquote(re.split("[?#]", link.url)[0].rpartition("/")[2])
    try:
        if name.endswith(".whl"):
            _, version, _, tags = parse_wheel_filename(name)
            rank = min((ranks[tag] for tag in tags if tag in ranks), default=None)
        else:
            version, rank = parse_sdist_filename(name)[1], len(ranks) << 1
    except ValueError:
        return None
    with suppress(InvalidSpecifier):
        rank = rank if SpecifierSet(link.requires_python).contains(platform.python_version(), True) else None
    return _File(version, rank, name, link)


def _choose(
    name: str, files: list[_File], limit: SpecifierSet, hashes: frozenset[str], patterns: Sequence[str]
) -> list[_File]:
    """The files of the newest version that will do, best first."""
    is_pinned = any(each.operator in ("==", "===") and "*" not in each.version for each in limit)
    files = [
        file
        for file in files
        if (is_pinned or not file.link.yanked)
        and (not hashes or not file.link.hashes or hashes & {*file.link.hashes.values()})
        and (matches(file.name, patterns) if patterns else file.rank is not None)
    ]
    newest = max(limit.filter({file.version for file in files}), default=None)
    if newest is None:
        suits = "matches --match" if patterns else "suits this machine's Python"
        raise WarmingError(f"the index has no file of {quoted(f'{name}{limit}')} that {suits}")
    files = sorted(
        (f for f in files if f.version == newest), key=lambda f: (not f.name.endswith(".whl"), f.rank or 0)
    )
    return files if patterns else files[:1]


async def _dependencies(read: Read, file: _File) -> list[Requirement]:
    """A source archive without metadata would have to be built to tell, so it has none."""
    if file.link.metadata is not None:
        metadata = (await read(_path(file) + ".metadata")).body
    elif file.name.endswith(".whl"):
        try:
            with zipfile.ZipFile(io.BytesIO((await read(_path(file))).body)) as wheel:
                (entry,) = (n for n in wheel.namelist() if re.fullmatch(r"[^/]+\.dist-info/METADATA", n))
                metadata = wheel.open(entry).read(_MAX_FILE_BYTES)
        except (zipfile.BadZipFile, ValueError) as error:
            raise WarmingError(f"{quoted(file.name)} is not a wheel") from error
    else:
        return []
    return [*map(Requirement, BytesHeaderParser().parsebytes(metadata).get_all("Requires-Dist", []))]
