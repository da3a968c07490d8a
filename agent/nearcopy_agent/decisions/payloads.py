"""The names of mirrors' payloads. A name alone lets any agent fetch the payload and check it.

    ../pypi/@sha256:9f86…/https://files.example/a-1.0.tar.gz

It has the mirror's path, what identifies the content, and its URL. No object of `--origin` can have such
a name, since `..` would lead outside the origin. The names are stored, in caches and in plans.
"""

import hashlib
import re
from typing import Any, NamedTuple

PREFIX = "../"
HEX_DIGITS = {"sha512": 128, "sha384": 96, "sha256": 64, "sha224": 56, "sha1": 40, "md5": 32}  # best first
UNCHECKED = "none"  # The protocol says that it never changes, and gives no digest.
VERSION = "version:"  # then a hash of the upstream's validator

_NAME = re.compile(r"\.\.(/[^@]*)@([a-z0-9:]+)/(https?://[!-~]+)")
_DIGEST = re.compile(r"(?:git([0-9]{1,15})|([a-z0-9]+)):([0-9a-f]+)")


class Digest(NamedTuple):
    algorithm: str
    hex: str
    git_size: int | None = None  # Git hashes a blob's size before its bytes.

    @classmethod
    def parse(cls, text: str) -> "Digest | None":
        """From `sha256:HEX` and the like, or from `gitSIZE:HEX`."""
        if not (match := _DIGEST.fullmatch(text)):
            return None
        size, algorithm = int(match[1]) if match[1] else None, match[2] or "sha1"
        return cls(algorithm, match[3], size) if HEX_DIGITS.get(algorithm) == len(match[3]) else None

    def hasher(self) -> Any:
        start = b"" if self.git_size is None else b"blob %d\0" % self.git_size
        return hashlib.new(self.algorithm, start, usedforsecurity=False)

    def matches(self, data: bytes) -> bool:
        (hasher := self.hasher()).update(data)
        return bool(hasher.hexdigest() == self.hex)

    @property
    def mismatch(self) -> str:
        return f"its bytes do not have the {self.algorithm} digest that was published for it"


class Payload(NamedTuple):
    mirror: str  # its path
    identity: str  # a digest, a VERSION or UNCHECKED
    url: str

    @classmethod
    def parse(cls, name: str) -> "Payload | None":
        if not (name.startswith(PREFIX) and (match := _NAME.fullmatch(name)) and match[1].endswith("/")):
            return None
        is_sound = match[2] == UNCHECKED or match[2].startswith(VERSION) or Digest.parse(match[2])
        return cls(match[1][:-1] or "/", match[2], match[3]) if is_sound else None

    @property
    def name(self) -> str:
        return f"..{self.mirror.rstrip('/')}/@{self.identity}/{self.url}"

    @property
    def digest(self) -> Digest | None:
        return Digest.parse(self.identity)


def version_of(validator: str, size: int | None) -> str:
    return VERSION + hashlib.sha256(f"{size} {validator}".encode()).hexdigest()[:32]


class Hashes:
    """An object's SHA-256, and beside it the digest that its name carries, if any."""

    def __init__(self, named: Digest | None, hashers: list[Any] | None = None) -> None:
        self._named = named
        self._hashers = hashers or [hashlib.sha256()]
        if named and not hashers and named.algorithm != "sha256":
            self._hashers.append(named.hasher())

    def update(self, data: bytes | bytearray | memoryview) -> None:
        for hasher in self._hashers:
            hasher.update(data)

    def copy(self) -> "Hashes":
        return Hashes(self._named, [hasher.copy() for hasher in self._hashers])

    def sha256(self) -> str:
        return str(self._hashers[0].hexdigest())

    def mismatch(self) -> str:
        """Why the bytes so far are not the named ones. Empty if they are."""
        named = self._named
        return named.mismatch if named and self._hashers[-1].hexdigest() != named.hex else ""
