"""JSON in small steps. One call into `json` keeps every other thread waiting, the event loop's too."""

import json
from typing import Any

_encode = json.JSONEncoder(separators=(",", ":")).encode


def parse(body: bytes) -> Any:
    return json.loads(body, object_hook=lambda entry: entry)  # Threads can switch in the hook.


def serialize(value: Any, depth: int = 2) -> bytes:
    """A step for each entry at ``depth``, which is where pages have their versions and files."""
    if depth and isinstance(value, dict):
        entries = (b"%s:%s" % (serialize(key), serialize(each, depth - 1)) for key, each in value.items())
        return b"{%s}" % b",".join(entries)
    if depth and isinstance(value, list):
        return b"[%s]" % b",".join(serialize(each, depth - 1) for each in value)
    return _encode(value).encode()
