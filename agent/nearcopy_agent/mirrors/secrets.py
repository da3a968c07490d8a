"""The credentials with which an agent reads its mirrors' upstreams. No error quotes them."""

import os
import re
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path

import yaml

from nearcopy.errors import InputError, located
from nearcopy.fleet.runtime.shared_flags import MIRROR_SECRETS_VARIABLE
from nearcopy.fleet.security.tls import read_secret

FORMAT = "1"

# Authorization headers, by a mirror's path and url. With the url, no change to the topology can send
# one to another host.
Secrets = Mapping[tuple[str, str], str]

_SHAPES = ({"path", "url", "token"}, {"path", "url", "username", "password"})


def read_secrets(path: Path | None) -> Secrets:
    """From the file, or else from the variable, since every user of a machine can read flags."""
    if path is None:
        return _parse(text) if (text := os.environ.get(MIRROR_SECRETS_VARIABLE, "").strip()) else {}
    with located(path):
        return _parse(read_secret(path))


def _parse(text: bytes | str) -> Secrets:
    try:
        document = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError("the mirrors' secrets are not valid YAML", line=mark and mark.line + 1) from None
    if not isinstance(document, dict) or not isinstance(document.get("mirrors"), list):
        raise InputError("the mirrors' secrets have no list `mirrors`", "list each with its `path` and `url`")
    if document.get("version", FORMAT) != FORMAT:
        raise InputError(
            "the mirrors' secrets have an unknown format version", f"this release reads {FORMAT}"
        )
    secrets = dict(_entry(entry, number) for number, entry in enumerate(document["mirrors"], 1))
    if len(secrets) < len(document["mirrors"]):
        raise InputError("a mirror has two secrets", "keep one")
    return secrets


def _entry(entry: object, number: int) -> tuple[tuple[str, str], str]:
    if not (isinstance(entry, dict) and {*entry} in _SHAPES and all(type(v) is str for v in entry.values())):
        raise InputError(
            f"secret {number} of the mirrors has the wrong keys",
            "give it path and url, and either token, or username and password",
        )
    if "token" not in entry:
        header = f"Basic {b64encode('{username}:{password}'.format(**entry).encode()).decode()}"
    elif re.fullmatch("[!-~]+", token := entry["token"].strip()):
        header = f"Bearer {token}"
    else:
        raise InputError(f"the token of secret {number} is malformed", "use printable ASCII without spaces")
    return (entry["path"].rstrip("/") or "/", entry["url"].rstrip("/")), header
