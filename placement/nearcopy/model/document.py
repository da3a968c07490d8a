"""A topology as plain data: what its YAML and JSON files hold, and what stores and messages carry."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from decimal import Decimal
from typing import Any, Literal

from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import MAX_DEPTH, MAX_VERTICES
from nearcopy.model.pools import Disk, Pool
from nearcopy.model.rules import Exclude, Pin, Rule, Spread
from nearcopy.model.topology import Group, Node, Topology

FORMAT_VERSION = 1

_FLEET_KEYS = ("version", "origin_latency", "pools", "rules")
_BYTES = re.compile(r"(\d{1,30}(?:\.\d{1,30})?)\s*(?:([kmgtp])(i?))?b", re.IGNORECASE)


def parse_bytes(text: str) -> int:
    """``500GB`` is 500 × 1000³ bytes and ``2TiB`` is 2 × 1024⁴."""
    if not (match := _BYTES.fullmatch(text.strip())):
        raise InputError(f"{quoted(text)} is not a size", "write it like 500MB, 1.5GB or 2TiB")
    amount, prefix, binary = match.groups()
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return int(Decimal(amount) * (1024 if binary else 1000) ** power)


def topology_from_dict(document: object) -> Topology:
    """Validate a topology document. Numbers may be given as text, as a YAML reader that keeps `007` does."""
    fleet = _mapping(document, "the topology")
    if (version := _number(fleet.get("version", FORMAT_VERSION))) != FORMAT_VERSION:
        raise InputError(
            f"the topology has format version {quoted(version)}", f"this release reads {FORMAT_VERSION}"
        )
    if "origin_latency" not in fleet:
        raise InputError("the topology has no `origin_latency`", "add what a fetch from the origin costs")
    reader = _TreeReader()
    root = reader.entry({key: value for key, value in fleet.items() if key not in _FLEET_KEYS}, "the root", 0)
    return Topology(
        root,
        _number(fleet["origin_latency"]),
        reader.unit(),
        tuple(map(_pool, _items(fleet, "pools"))),
        tuple(map(_rule, _items(fleet, "rules"))),
    )


def topology_to_dict(topology: Topology) -> dict[str, Any]:
    """The inverse of ``topology_from_dict``."""

    def entry(vertex: Group | Node) -> dict[str, Any]:
        head = {"name": vertex.name, **({"site": vertex.site} if vertex.site else {})}
        if isinstance(vertex, Group):
            return {**head, "latency": vertex.latency, "children": [entry(c) for c in vertex.children]}
        return {**head, "capacity": f"{vertex.capacity}B" if topology.unit == "bytes" else vertex.capacity}

    def rule(item: Rule) -> dict[str, Any]:
        keys = {"node": "pin", "group": "exclude"}
        return {keys.get(key, key): value for key, value in asdict(item).items() if value is not None}

    document = {"version": FORMAT_VERSION, "origin_latency": topology.origin_latency, **entry(topology.root)}
    if topology.pools:
        document["pools"] = [{"name": p.name, "disks": [asdict(d) for d in p.disks]} for p in topology.pools]
    if topology.rules:
        document["rules"] = [rule(item) for item in topology.rules]
    return document


class _TreeReader:
    def __init__(self) -> None:
        self._count = 0
        self._example: dict[str, str] = {}  # a node for each unit seen

    def entry(self, value: object, what: str, depth: int) -> Group | Node:
        # Checked while reading, because YAML aliases can make a small file an endless tree.
        self._count += 1
        if depth > MAX_DEPTH or self._count > MAX_VERTICES:
            raise InputError(
                "the topology is too large",
                f"the limits are {MAX_DEPTH} levels and {MAX_VERTICES:,} groups and nodes",
            )
        if "children" not in _mapping(value, what):
            node = _fields(value, what, ("name", "capacity"), ("site",))
            return Node(_text(node["name"]), self._capacity(node), _text(node.get("site")))
        group = _fields(value, what, ("name", "latency", "children"), ("site",))
        below = f"a child of {quoted(group['name'])}"
        children = tuple(self.entry(child, below, depth + 1) for child in _items(group, "children"))
        return Group(_text(group["name"]), _number(group["latency"]), children, _text(group.get("site")))

    def _capacity(self, node: Mapping[str, Any]) -> Any:
        capacity = _number(node["capacity"])
        if isinstance(capacity, str):
            self._example["bytes"] = node["name"]
            try:
                return parse_bytes(capacity)
            except InputError as error:
                raise InputError(
                    f"the capacity of {quoted(node['name'])} is {quoted(capacity)}",
                    "give a number of objects, or a size like 500MB or 2TiB",
                ) from error
        if capacity != 0:  # A bare 0 suits either unit.
            self._example["objects"] = node["name"]
        return capacity

    def unit(self) -> Literal["objects", "bytes"]:
        if len(self._example) > 1:
            raise InputError(
                f"the capacity of {quoted(self._example['bytes'])} counts bytes, "
                f"but that of {quoted(self._example['objects'])} counts objects",
                "give every capacity a unit, or none",
            )
        return "bytes" if "bytes" in self._example else "objects"


def _pool(value: object) -> Pool:
    pool = _fields(value, "a pool", ("name", "disks"))
    disks = [_fields(disk, "a disk", ("name", "storage", "load")) for disk in _items(pool, "disks")]
    return Pool(
        _text(pool["name"]),
        tuple(Disk(_text(disk["name"]), _number(disk["storage"]), _number(disk["load"])) for disk in disks),
    )


def _rule(value: object) -> Rule:
    kinds = [key for key in ("pin", "exclude", "copies") if key in _mapping(value, "a rule")]
    if len(kinds) != 1:
        raise InputError(f"the rule {quoted(value)} is unclear", "give one of `pin`, `exclude` and `copies`")
    optional = ("object", "prefix", "depth") if kinds == ["copies"] else ("object", "prefix")
    rule = _fields(value, "a rule", ("name", *kinds), optional)
    common = {key: _text(rule.get(key)) for key in ("name", "object", "prefix")}
    if "pin" in rule:
        return Pin(**common, node=_text(rule["pin"]))
    if "exclude" in rule:
        return Exclude(**common, group=_text(rule["exclude"]))
    return Spread(**common, copies=_number(rule["copies"]), depth=_number(rule.get("depth")))


def _mapping(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} is not a mapping", "write it as `key: value` pairs")
    return value


def _fields(
    value: object, what: str, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> Mapping[str, Any]:
    fields = _mapping(value, what)
    if isinstance(fields.get("name"), str | int):
        what = quoted(fields["name"])
    for key in fields:
        if key not in required + optional:
            known = ", ".join(required + optional)
            raise InputError(f"{what} has the unknown key {quoted(key)}", f"its keys are {known}")
    for key in required:
        if key not in fields:
            raise InputError(f"{what} has no `{key}`", "add it")
    return fields


def _items(fields: Mapping[str, Any], key: str) -> list[Any]:
    items = fields.get(key) or []
    if not isinstance(items, list | tuple):
        raise InputError(f"`{key}` is not a list", "start each of its entries with a dash")
    return list(items)


def _text(value: Any) -> Any:
    """JSON may hold a name as a number. Anything else that is not text is left for the model to refuse."""
    return str(value) if type(value) is int else value


def _number(value: Any) -> Any:
    """Text that spells a number, as that number. Anything else is left for the model to refuse."""
    if isinstance(value, str):
        for parse in (int, float):
            try:
                value = parse(value)
                break
            except ValueError:
                continue
    return int(value) if isinstance(value, float) and value.is_integer() else value
