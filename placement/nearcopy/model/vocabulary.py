"""The keys and kinds that a topology may have, and which release first knew each.

Files and uploads are checked against this table. The coordinator leaves out what a caller's release does
not know, and callers leave out what theirs does not. So a new key or kind needs only its line here.
"""

from collections.abc import Mapping
from typing import Any

# Releases are counted: 1 is 0.1.
FIRST_RELEASE, THIS_RELEASE = 1, 3

SINCE: Mapping[str, Mapping[str, int]] = {
    # These keys stand beside those of the root, which is a group or a node.
    "fleet": {
        "version": 1,
        "origin_latency": 1,
        "pools": 1,
        "rules": 1,
        "mirrors": 2,
    },
    "group": {"name": 1, "latency": 1, "children": 1, "site": 1},
    "node": {
        "name": 1,
        "capacity": 1,
        "site": 1,
        "uplink": 2,
    },
    "pool": {"name": 1, "disks": 1},
    "disk": {"name": 1, "storage": 1, "load": 1},
    # A rule's kind is one of its keys.
    "rule": {"name": 1, "pin": 1, "exclude": 1, "copies": 1, "object": 1, "prefix": 1, "depth": 1},
    "mirror": {"path": 2, "kind": 2, "url": 2, "hosts": 2, "anonymous": 2},
    "mirror kind": {"http": 2, "pypi": 2, "npm": 2, "apt": 2, "huggingface": 2, "oci": 2},
}

_ITEM_PLACES = {"pools": "pool", "disks": "disk", "mirrors": "mirror"}  # by the key of their list


def as_known_to(release: int, document: Any) -> Any:
    """A topology's document without what ``release`` does not know. Anything malformed stays, to be refused.

    A mirror of an unknown kind goes whole. So does a rule with an unknown key, since the rest of it would
    say something else.
    """
    if not isinstance(document, dict):
        return document
    known = {
        place: {word for word, since in words.items() if since <= release} for place, words in SINCE.items()
    }

    def trimmed(entry: Any, keys: set[str]) -> Any:
        if not isinstance(entry, dict):
            return entry
        kept = {key: value for key, value in entry.items() if key in keys}
        for key, value in [*kept.items()]:
            if isinstance(value, list):
                kept[key] = [inner(key, item) for item in value if is_known(key, item)]
                if value and not kept[key]:  # A document names no empty list, and digests compare the text.
                    del kept[key]
        return kept

    def inner(key: str, item: Any) -> Any:
        place = _vertex_place(item) if key == "children" else _ITEM_PLACES.get(key)
        return trimmed(item, known[place]) if place else item

    def is_known(key: str, item: Any) -> bool:
        if key == "rules" and isinstance(item, dict):
            return item.keys() <= known["rule"]
        if key == "mirrors" and isinstance(item, dict) and isinstance(item.get("kind"), str):
            return item["kind"] in known["mirror kind"]
        return True

    return trimmed(document, known["fleet"] | known[_vertex_place(document)])


def _vertex_place(entry: object) -> str:
    return "group" if isinstance(entry, dict) and "children" in entry else "node"
