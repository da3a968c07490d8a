"""A folder with every certificate and token that a fleet needs.

Run again on the same folder, it keeps the authority and the tokens, so a running fleet stays valid.
"""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import yaml

from nearcopy.errors import InputError, located
from nearcopy.files import make_folder, replacing
from nearcopy.fleet.security.access import TOKENS_FORMAT, read_token, token_digest
from nearcopy.fleet.security.certificates import KeyPair, issue, new_authority
from nearcopy.fleet.security.tls import read_secret

# For health checks, and for a proxy on the same machine.
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PUBLIC = ("ca.crt", "tokens.yaml")


class Issued(NamedTuple):
    expires: datetime
    new_tokens: list[str]  # the files, relative to the folder


def write_credentials(
    folder: Path, coordinator: Sequence[str], agents: Mapping[str, Sequence[str]], now: datetime, days: int
) -> Issued:
    """Write the folder, and return when its certificates expire and which tokens are new.

    ``coordinator`` and the values of ``agents`` are hosts. Nothing is written unless all is valid.
    """
    try:
        authority, files = _authority(folder, now)
        if (expires := min(now + timedelta(days), authority.expires)) <= now:
            raise InputError("the authority has expired", "start a new folder", folder / "ca.crt")
        stems = {node: f"agents/{quote(node, safe='')}" for node in agents}
        servers = [("coordinator", "coordinator", coordinator)]
        servers += [(stems[node], f"agent:{node}", hosts) for node, hosts in agents.items()]
        for stem, name, hosts in servers:
            pair = issue(authority, name, [*hosts, *_LOOPBACK], now, expires)
            files[f"{stem}.crt"], files[f"{stem}.key"] = pair.pems()

        holders = {f"{role}.token": {"role": role} for role in ("admin", "reader")}
        holders |= {f"{stem}.token": {"role": "agent", "node": node} for node, stem in stems.items()}
        names = [*holders, "ray.token"]
        new = {name: secrets.token_hex(32) for name in names if not (folder / name).exists()}
        tokens = {name: new.get(name) or read_token(folder / name) for name in names}
        if len(set(tokens.values())) < len(tokens):
            raise InputError("two files hold the same token", "delete one, and it is made anew", folder)
        files |= {name: token.encode() for name, token in new.items()}
        entries = [holder | {"sha256": token_digest(tokens[name])} for name, holder in holders.items()]
        document = {"version": int(TOKENS_FORMAT), "tokens": entries}
        files["tokens.yaml"] = yaml.safe_dump(document, sort_keys=False).encode()
        _write(folder, files)
    except OSError as error:
        raise InputError(f"cannot use the folder ({error.strerror})", path=folder) from error
    return Issued(expires, list(new))


def _authority(folder: Path, now: datetime) -> tuple[KeyPair, dict[str, bytes]]:
    """The folder's authority, and its files if they are yet to be written."""
    if (folder / "ca.crt").exists():
        with located(folder / "ca.key"):
            return KeyPair.from_pems(read_secret(folder / "ca.crt"), read_secret(folder / "ca.key")), {}
    if folder.exists() and any(folder.iterdir()):
        raise InputError("the folder has files but no authority", "give a new or empty one", folder)
    authority = new_authority(now)
    certificate, key = authority.pems()
    return authority, {"ca.key": key, "ca.crt": certificate}


def _write(folder: Path, files: Mapping[str, bytes]) -> None:
    make_folder(folder.parent)
    with _private():
        for directory in (folder, folder / "agents"):
            make_folder(directory)
        for name, content in files.items():
            with replacing(folder / name) as file:
                file.write(content)
            if name in _PUBLIC:
                (folder / name).chmod(0o644)


@contextmanager
def _private() -> Iterator[None]:
    """Make the files created in the block private to this user from the start."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)
