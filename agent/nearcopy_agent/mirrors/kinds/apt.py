"""A Debian repository. It is signed, so nothing is rewritten.

A Release file gives the digests of the Packages files, and those give the packages'. A package is known by
its digest and never by its path alone, since some vendors replace one in place.
"""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote

from nearcopy_agent.decisions.payloads import Digest
from nearcopy_agent.mirrors.kinds.routes import LookupRoute, PageRoute, PayloadRoute, Route
from nearcopy_agent.mirrors.places import MirrorPlace

RELEASE = re.compile(r"(.*/)(?:In)?Release")
PACKAGES = re.compile(r"(.*/)?Packages(\.xz|\.gz|\.bz2|)")
MAX_INDEX_BYTES = 1 << 30  # unpacked

_BY_HASH = re.compile(r"/by-hash/(SHA1|SHA256|SHA512|MD5)(?:Sum)?/([0-9a-f]+)$")
_INDEX = re.compile(r"/dists/|/(InRelease|Release|Release\.gpg|Packages|Sources)(\.\w+)?$")
_SHA256_SECTION = re.compile(r"^SHA256:[ \t\r]*\n((?: .*\n?)*)", re.MULTILINE)
_OPENERS: dict[str, Callable[[Any], Any]] = {  # smallest first
    ".xz": lzma.open,
    ".gz": gzip.open,
    ".bz2": bz2.open,
    "": lambda file: file,
}
_FIELD = re.compile(rb"^(?:(Filename|SHA256|SHA512): *(\S+)|\r?$)", re.MULTILINE | re.IGNORECASE)
_READ_BYTES = 1 << 20


class AptIndex(NamedTuple):
    """One form of a Packages file."""

    paths: list[str]  # under the mirror, in the order to try
    digest: Digest


def route(place: MirrorPlace, rest: str) -> Route:
    rest = re.sub(r"/(\./)+", "/", rest)  # as in `deb URL ./`
    url, path = place.url(rest), rest.partition("?")[0]
    if (match := _BY_HASH.search(path)) and Digest.parse(digest := f"{match[1].lower()}:{match[2]}"):
        return PayloadRoute(url, digest)
    if path.endswith((".deb", ".udeb", ".ddeb")):
        return LookupRoute(url, "", unquote(path))
    if RELEASE.fullmatch(path) or PACKAGES.fullmatch(path):
        return PageRoute(url, "never")  # Indexes of different ages would not match each other.
    return PageRoute(url, "never" if _INDEX.search(path) else "told", is_general=True)


def indexes(release_path: str, release: bytes, package: str) -> list[list[AptIndex]]:
    """The Packages files of a release that may list a package, likeliest first, each in all its forms."""
    folder, text = release_path.rpartition("/")[0], release.decode(errors="replace")
    section = _SHA256_SECTION.search(text)
    if not section or ("/dists/" in folder and not package.startswith(unquote(folder).split("/dists/")[0])):
        return []
    by_hash = re.search(r"^Acquire-By-Hash: *yes", text, re.MULTILINE | re.IGNORECASE)
    forms: dict[str, dict[str, AptIndex]] = {}
    for digest, _, name in (row for line in section[1].splitlines() if len(row := line.split()) == 3):
        if (match := PACKAGES.fullmatch(name)) and (parsed := Digest.parse(f"sha256:{digest}")):
            hashed = [f"{folder}/{match[1] or ''}by-hash/SHA256/{digest}"] if by_hash else []
            index = AptIndex([*hashed, f"{folder}/{name}"], parsed)
            forms.setdefault(match[1] or "", {})[match[2]] = index
    ranked = sorted((rank, place) for place in forms if (rank := _rank(place, package)))
    return [[forms[place][suffix] for suffix in _OPENERS if suffix in forms[place]] for _, place in ranked]


def _rank(folder: str, package: str) -> tuple[bool, bool, bool] | None:
    """None if an index in this folder of a release cannot list the package."""
    match = re.fullmatch(r"(.*?)/?(debian-installer/)?binary-([^/]+)/", folder)
    if not match:
        return False, False, False
    component, installer, architecture = match.groups()
    wanted = package.rpartition(".")[0].rpartition("_")[2] if package.count("_") > 1 else "all"
    if bool(installer) != package.endswith(".udeb") or wanted not in (architecture, "all"):
        return None
    return f"/{component}/" not in package, architecture != wanted, architecture != "amd64"


def listing(path: str, packages: bytes) -> bytes:
    """A line `/FILENAME DIGEST` for each package of a Packages file. Raises ValueError."""
    lines, fields, total = [b"\n"], dict[bytes, bytes](), 0
    try:
        with _OPENERS[posixpath.splitext(path)[1]](io.BytesIO(packages)) as file:
            while block := file.read(_READ_BYTES) + file.readline(_READ_BYTES):
                if (total := total + len(block)) > MAX_INDEX_BYTES:
                    raise ValueError(f"it unpacks to over {MAX_INDEX_BYTES:,} bytes")
                for name, value in _FIELD.findall(block.removesuffix(b"\n")):
                    if name:
                        fields[name.lower()] = value
                    else:
                        lines.append(_line(fields))
                        fields = {}
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError("it cannot be unpacked") from error
    return b"".join([*lines, _line(fields)])


def _line(fields: dict[bytes, bytes]) -> bytes:
    algorithm = b"sha256" if b"sha256" in fields else b"sha512"
    if not {algorithm, b"filename"} <= fields.keys():
        return b""
    path = posixpath.normpath(b"/" + fields[b"filename"].lstrip(b"/"))
    return b"%s %s:%s\n" % (path, algorithm, fields[algorithm].lower())


def digest_in(lines: bytes, package: str) -> str | None:
    """A file's name is relative to the URL in the client's sources, which may be any folder above it."""
    path = package.encode(errors="replace")
    for start in (match.start() for match in re.finditer(b"/", path)):
        if (found := lines.find(key := b"\n%s " % path[start:])) >= 0:
            text = lines[found + len(key) : lines.index(b"\n", found + 1)].decode(errors="replace")
            return text if Digest.parse(text) else None
    return None
