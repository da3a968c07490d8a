"""Topology files, in YAML or JSON."""

import json
from collections.abc import Iterator
from typing import Any

import yaml

from nearcopy.errors import InputError, located, quoted
from nearcopy.files import FilePath
from nearcopy.formats.streams import compressing, plain_name, read_text
from nearcopy.model import Topology
from nearcopy.model.checks import MAX_DEPTH, MAX_VERTICES, too_large
from nearcopy.model.document import Lined, topology_from_dict, topology_to_dict

MAX_TOPOLOGY_BYTES = 64 << 20

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NAME_KEYS = ("name", "object", "pin", "exclude")


def read_topology(path: FilePath) -> Topology:
    with located(path):
        text = read_text(path, MAX_TOPOLOGY_BYTES)
        _refuse_too_many(text)
        try:
            document = _from_yaml(text)
        except yaml.YAMLError as error:
            document = _from_json(text, error)
        if document is None:
            raise InputError("the file is empty", "it needs `origin_latency` and a tree of nodes")
        return topology_from_dict(document)


def write_topology(path: FilePath, topology: Topology) -> None:
    """Write JSON if the name ends in ``.json``, and otherwise YAML."""
    as_json = plain_name(path).suffix.lower() == ".json"
    text = json.dumps(topology_to_dict(topology), indent=2) + "\n" if as_json else topology_yaml(topology)
    with compressing(path) as file:
        file.write(text.encode())


def topology_yaml(topology: Topology) -> str:
    document = topology_to_dict(topology)
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=200)
    # PyYAML writes Unicode's own line breaks bare, and then reads them as spaces.
    return yaml.safe_dump(document, sort_keys=False) if set(text) & set("\x85\u2028\u2029") else text


def _refuse_too_many(text: str) -> None:
    """Parsing a million entries takes many seconds, so count the keys that only groups and nodes have."""
    if text.count(":") <= MAX_VERTICES:
        return
    import polars as pl

    code = pl.Series([text])
    if "#" in text:
        code = code.str.replace_all(r"(?m)(?:^|[ \t])#[^\r\n]*", "")
    # An entry may take its capacity from an anchor, but not its name. Disks and rules have names too.
    keys = "capacity|children" if code.str.contains(r"""(?i-u)(?:pools|rules)["' ]*:""").item() else "name"
    if code.str.count_matches(rf"""(?i-u)\b(?:{keys})["' ]*:""").item() > MAX_VERTICES:
        raise too_large()


def _from_yaml(text: str) -> object:
    events = (
        event
        for event in yaml.parse(text, _LOADER)
        if isinstance(event, yaml.NodeEvent | yaml.CollectionEndEvent)
    )
    builder = _Builder(events)
    documents = [(_line(event), value) for event in events if (value := builder.value(event, 0))]
    if len(documents) > 1:
        raise InputError("a second document starts here", "keep one topology in a file", line=documents[1][0])
    return documents[0][1] if documents else None


def _from_json(text: str, failure: yaml.YAMLError) -> object:
    """Nearly all JSON is YAML, and is read as that, with lines. This reads the rest, or explains."""
    try:
        return json.loads(text, parse_int=str)
    except (ValueError, RecursionError):
        mark = getattr(failure, "problem_mark", None)
    line = mark.line + 1 if mark else None
    problem = getattr(failure, "problem", None) or getattr(failure, "reason", failure)
    remedy = "check the indentation, brackets and quotes"
    if line and "\t" in "".join(text.splitlines()[line - 1 : line]):
        remedy = "indent with spaces, not tabs"
    elif "\u00a0" in text:
        remedy = "replace its no-break spaces with plain ones"
    raise InputError(f"the file is not valid YAML or JSON ({problem})", remedy, line=line) from failure


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Builder:
    """Plain data from YAML events. Scalars stay text, so that the names `no` and `007` survive.

    Unlike PyYAML's loaders, it keeps lines, refuses a repeated key, and bounds the nesting.
    """

    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str | None, object] = {}

    def value(self, event: Any, depth: int) -> Any:
        if depth > 2 * MAX_DEPTH + 4:  # A level of the tree is a list and a mapping.
            raise too_large(_line(event))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(
                    f"the alias *{event.anchor} is unknown", "define it first", line=_line(event)
                )
            return self._anchors[event.anchor]
        value: object
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self._members()]
        else:
            value = self._mapping(_line(event), depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _members(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, line: int, depth: int) -> Lined:
        mapping = Lined(line)
        for event in self._members():
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError("a key is not text", "write `key: value`", line=_line(event))
            key, item = event.value.strip().lower(), next(self._events)
            if key in mapping:
                raise InputError(f"the key {quoted(key)} appears twice", "remove one", line=_line(event))
            value = self.value(item, depth)
            bare = isinstance(item, yaml.ScalarEvent) and not item.style
            mapping[key] = None if bare and value in ("", "~", "null") and key not in _NAME_KEYS else value
            mapping.lines[key] = _line(event)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError("`<<` merges something that is not a mapping", line=mapping.lines["<<"])
            mapping.update({key: value for key, value in defaults.items() if key not in mapping})
        return mapping
