"""A folder with every certificate and token that a fleet needs.

Run again on the same folder, it keeps the authority and the tokens, so a running fleet stays valid.
Either is replaced in three steps, and machines that are one step apart still accept each other.
Any run can be repeated, also after a crash.
"""

import math
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from stat import S_IMODE
from typing import NamedTuple
from urllib.parse import quote

import yaml

from nearcopy.errors import InputError, located
from nearcopy.files import make_folder, replacing
from nearcopy.fleet.security.access import TOKENS_FORMAT, read_token, token_digest
from nearcopy.fleet.security.certificates import KeyPair, issue, new_authority
from nearcopy.fleet.security.rotation_steps import RotationStep
from nearcopy.fleet.security.tls import certificates_in, read_secret

# For health checks, and for a proxy on the same machine.
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PUBLIC = ("ca.crt", "tokens.yaml")

# What to write, in order, by name within the folder. None deletes the file.
_Files = dict[str, bytes | None]


class Issued(NamedTuple):
    expires: datetime
    new_tokens: list[str]  # the files, relative to the folder


def write_credentials(
    folder: Path,
    coordinator: Sequence[str],
    agents: Mapping[str, Sequence[str]],
    now: datetime,
    days: int,
    *,
    rotate_authority: RotationStep | None = None,
    rotate_tokens: RotationStep | None = None,
) -> Issued:
    """Write the folder, and return when its certificates expire and which tokens are new.

    ``coordinator`` and the values of ``agents`` are hosts. Nothing is written unless all is valid.
    """
    try:
        authority, files = _authority(folder, now, rotate_authority)
        if (expires := min(now + timedelta(days), authority.expires)) <= now:
            raise InputError("the authority has expired", "start a new folder", folder / "ca.crt")
        stems = {node: f"agents/{quote(node, safe='')}" for node in agents}
        subjects = [("coordinator", "coordinator", [*coordinator, *_LOOPBACK])]
        subjects += [(stems[node], f"agent:{node}", [*hosts, *_LOOPBACK]) for node, hosts in agents.items()]
        subjects += [(role, role, []) for role in ("admin", "reader")]
        for stem, name, hosts in subjects:
            files[f"{stem}.crt"], files[f"{stem}.key"] = issue(authority, name, hosts, now, expires).pems()

        holders = {f"{role}.token": {"role": role} for role in ("admin", "reader")}
        holders |= {f"{stem}.token": {"role": "agent", "node": node} for node, stem in stems.items()}
        new = [name for name in (*holders, "ray.token") if not (folder / name).exists()]
        _write(folder, files | _token_files(folder, holders, rotate_tokens))
    except OSError as error:
        raise InputError(f"cannot use the folder ({error.strerror})", path=folder) from error
    return Issued(expires, new)


def _authority(folder: Path, now: datetime, step: RotationStep | None) -> tuple[KeyPair, _Files]:
    """The authority that signs, and the files that change. `ca.crt` lists all that are trusted."""
    if not (folder / "ca.crt").exists():
        if folder.exists() and any(folder.iterdir()):
            raise InputError("the folder has files but no authority", "give a new or empty one", folder)
        if step:
            raise InputError("there is no authority to rotate", "give the fleet's folder", folder)
        certificate, key = (authority := new_authority(now)).pems()
        return authority, {"ca.key": key, "ca.crt": certificate}

    trusted, is_added = read_secret(folder / "ca.crt"), (folder / "next/ca.key").exists()
    with located(folder / "ca.key"):
        authority = KeyPair.from_pems(trusted, read_secret(folder / "ca.key"))
    if step is RotationStep.ADD and not is_added:
        certificate, key = new_authority(now).pems()
        return authority, {"ca.crt": trusted.rstrip() + b"\n" + certificate, "next/ca.key": key}
    if step is RotationStep.USE and is_added:
        with located(folder / "next/ca.key"):
            authority = KeyPair.from_pems(trusted, key := read_secret(folder / "next/ca.key"))
        return authority, {"ca.key": key, "next/ca.key": None}
    if step is RotationStep.USE and len(certificates_in(trusted)) == 1:
        raise InputError("there is no new authority to use", "run --rotate-authority add first", folder)
    if step is RotationStep.DROP:
        if is_added:
            raise InputError(
                "the new authority is not in use yet", "run --rotate-authority use first", folder
            )
        return authority, {"ca.crt": authority.pems()[0]}
    return authority, {}


class _HolderTokens(NamedTuple):
    """One holder's: NAME, next/NAME and previous/NAME. All are accepted."""

    current: str
    next: str | None = None
    previous: str | None = None

    @classmethod
    def read(cls, folder: Path, name: str) -> "_HolderTokens":
        """Whoever deletes a token has lost trust in it, and so in the two beside it."""
        if not (folder / name).exists():
            return cls(secrets.token_hex(32))
        others = (folder / place / name for place in ("next", "previous"))
        return cls(read_token(folder / name), *(read_token(p) if p.exists() else None for p in others))

    def after(self, step: RotationStep | None) -> "_HolderTokens":
        if step is RotationStep.ADD:
            return self._replace(next=self.next or secrets.token_hex(32))
        if step is RotationStep.USE and self.next:
            return _HolderTokens(
                self.next, None, self.previous if self.next == self.current else self.current
            )
        return self._replace(previous=None) if step is RotationStep.DROP else self


def _token_files(folder: Path, holders: Mapping[str, Mapping[str, str]], step: RotationStep | None) -> _Files:
    before = {name: _HolderTokens.read(folder, name) for name in (*holders, "ray.token")}
    if len({tokens.current for tokens in before.values()}) < len(before):
        raise InputError("two files hold the same token", "delete one, and it is made anew", folder)
    if step is RotationStep.USE and not any(tokens.next or tokens.previous for tokens in before.values()):
        raise InputError("there are no new tokens to use", "run --rotate-tokens add first", folder)
    if step is RotationStep.DROP and any(tokens.next for tokens in before.values()):
        raise InputError("the new tokens are not in use yet", "run --rotate-tokens use first", folder)

    files: _Files = {}
    lines = []
    for name, tokens in before.items():
        if name in holders:  # Ray accepts one token at a time.
            tokens = tokens.after(step)
            for token in dict.fromkeys(filter(None, tokens)):
                lines.append(f"  {_one_line({**holders[name], 'sha256': token_digest(token)})},\n")
        files[f"previous/{name}"] = tokens.previous.encode() if tokens.previous else None
        if tokens.current != before[name].current or not (folder / name).exists():
            files[name] = tokens.current.encode()
        files[f"next/{name}"] = tokens.next.encode() if tokens.next else None
    # In brackets, so that a copy that was cut short is no valid list.
    files["tokens.yaml"] = f"version: {TOKENS_FORMAT}\ntokens: [\n{''.join(lines)}]\n".encode()
    return files


def _one_line(entry: Mapping[str, str]) -> str:
    return yaml.safe_dump(entry, default_flow_style=True, sort_keys=False, width=math.inf).strip()


def _write(folder: Path, files: _Files) -> None:
    make_folder(folder.parent)
    with _private():
        make_folder(folder / "agents")
        for name, content in files.items():
            if content is None:
                (folder / name).unlink(missing_ok=True)
                continue
            make_folder((path := folder / name).parent)
            before = path.stat() if path.exists() else None
            with replacing(path) as file:
                file.write(content)
                if before:  # A daemon that could read the old file must be able to read this one.
                    with suppress(PermissionError):
                        os.fchown(file.fileno(), before.st_uid, before.st_gid)
                        os.fchmod(file.fileno(), S_IMODE(before.st_mode))
                if name in _PUBLIC:
                    os.fchmod(file.fileno(), 0o644)


@contextmanager
def _private() -> Iterator[None]:
    """Make the files created in the block private to this user from the start."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)
