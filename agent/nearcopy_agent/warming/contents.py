"""The payloads of an image and of a model, as paths on an agent."""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from fnmatch import fnmatchcase
from urllib.parse import quote

from nearcopy.errors import InputError, quoted
from nearcopy_agent.http.client import Url
from nearcopy_agent.mirrors.kinds import oci
from nearcopy_agent.warming.agents import Document

Read = Callable[
    ..., Awaitable[Document]
]  # a path, then `accept` and `method`, as ``AgentClient.read`` has them

_IMAGE = re.compile(r"([a-z0-9][a-z0-9._/-]*)(?::(\w[\w.-]*))?(?:@(sha(?:256|512):[0-9a-f]+))?", re.ASCII)
_MODEL = re.compile(r"(?:(datasets|spaces)/)?([\w.-]+(?:/[\w.-]+)?)(?:@(.+))?", re.ASCII)
_NEXT = re.compile(r'<([^>]*)>; *rel="?next')
_MAX_PAGES = 1000  # of manifests, or of a listing


def matches(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


async def image_payloads(read: Read, root: str, reference: str, platforms: Sequence[str]) -> list[str]:
    """``root`` is the path that ends in /v2."""
    if not (match := _IMAGE.fullmatch(reference)):
        raise InputError(
            f"{quoted(reference)} is not an image", "write it like library/debian:12, with no host"
        )
    repository, tag, digest = match.groups()
    manifests, blobs = [digest or tag or "latest"], list[str]()
    for name in manifests:
        if len(manifests) > _MAX_PAGES:
            raise InputError(f"the image has over {_MAX_PAGES:,} manifests")
        manifest = json.loads((await read(f"{root}/{repository}/manifests/{name}", oci.MANIFEST_TYPES)).body)
        for entry in manifest.get("manifests") or ():
            platform = entry.get("platform") or {}
            plain = f"{platform.get('os')}/{platform.get('architecture')}"
            if matches(plain, platforms) or matches(f"{plain}/{platform.get('variant')}", platforms):
                manifests.append(entry["digest"])
        # A layer with `urls` is not in the registry.
        parts = [manifest.get("config"), *(manifest.get("layers") or ())]
        blobs += [
            f"{root}/{repository}/blobs/{part['digest']}" for part in parts if part and not part.get("urls")
        ]
    return blobs


async def model_payloads(read: Read, prefix: str, reference: str, patterns: Sequence[str]) -> list[str]:
    """It reads the pages that a snapshot and a single file need, so that those are kept too."""
    if not (match := _MODEL.fullmatch(reference)):
        raise InputError(
            f"{quoted(reference)} is not a repository", "write it like ORG/NAME or ORG/NAME@REVISION"
        )
    section, repository, revision = match[1], match[2], quote(match[3] or "main", safe="")
    api = f"{prefix}/api/{section or 'models'}/{repository}"
    files = f"{prefix}/{section}/{repository}" if section else f"{prefix}/{repository}"
    if not match[3]:
        await read(api)
    commit = json.loads((await read(f"{api}/revision/{revision}")).body)["sha"]
    names, path = [], f"{api}/tree/{commit}?recursive=true&expand=false"
    for _ in range(_MAX_PAGES):
        listing = await read(path)
        names += [entry["path"] for entry in json.loads(listing.body) if entry["type"] == "file"]
        if not (following := _NEXT.search(listing.headers.get("link", ""))):
            break
        path = Url.parse(following[1]).target
    else:
        raise InputError(f"the repository's listing has over {_MAX_PAGES:,} pages")
    names = [quote(name) for name in names if matches(name, patterns)]
    for name in names:
        await read(f"{files}/resolve/{revision}/{name}", method="HEAD")
    return [f"{files}/resolve/{commit}/{name}" for name in names]
