"""A topology as plain data: what its YAML and JSON files hold, and what stores and messages carry."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from decimal import Decimal
from typing import Any, Literal

from nearcopy.errors import InputError, quoted
from nearcopy.model.checks import (
    MAX_DEPTH,
    MAX_LATENCY,
    MAX_VERTICES,
    check_name,
    check_number,
    check_tree_size,
    check_unique,
    too_large,
)
from nearcopy.model.mirrors import Mirror, check_mirrors
from nearcopy.model.pools import Disk, Pool
from nearcopy.model.rules import Exclude, Pin, Rule, Spread
from nearcopy.model.topology import Group, Node, Topology, check_descent
from nearcopy.model.vocabulary import SINCE

FORMAT_VERSION = 1

_BYTES = re.compile(r"(\d{1,30}(?:\.\d{1,30})?)\s*(?:([kmgtp])(i?))?b", re.IGNORECASE)


def parse_bytes(text: str) -> int:
    """``500GB`` is 500 × 1000³ bytes and ``2TiB`` is 2 × 1024⁴."""
    if not (match := _BYTES.fullmatch(text.strip())):
        raise InputError(f"{quoted(text)} is not a size", "write it like 500MB, 1.5GB or 2TiB")
    amount, prefix, binary = match.groups()
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return int(Decimal(amount) * (1024 if binary else 1000) ** power)


def _spelled(size: int) -> str:
    """The shortest exact spelling of a number of bytes."""
    units = {"B": 1}
    for power, prefix in enumerate("KMGTP", 1):
        units |= {f"{prefix}B": 1000**power, f"{prefix}iB": 1024**power}
    return min((f"{size // unit}{name}" for name, unit in units.items() if not size % unit), key=len)


class Lined(dict[str, Any]):
    """A mapping that knows where in its file it and its keys stand, so that errors can say so."""

    def __init__(self, line: int) -> None:
        super().__init__()
        self.line = line
        self.lines: dict[str, int] = {}


@contextmanager
def _at(value: object, key: str = "") -> Iterator[None]:
    """Give the line of ``value``, or of its ``key``, to any input error that has none yet."""
    try:
        yield
    except InputError as error:
        if error.line is None and isinstance(value, Lined):
            error.line = value.lines.get(key, value.line)
        raise


def topology_from_dict(document: object) -> Topology:
    """Validate a topology document. Numbers may be given as text, as a YAML reader that keeps `007` does."""
    fleet = _mapping(document, "the topology")
    with _at(fleet, "version"):
        if (version := _number(fleet.get("version", FORMAT_VERSION))) != FORMAT_VERSION:
            raise InputError(
                f"the topology has format version {quoted(version)}", f"this release reads {FORMAT_VERSION}"
            )
    with _at(fleet, "origin_latency"):
        if "origin_latency" not in fleet:
            raise InputError("the topology has no `origin_latency`", "add what a fetch from the origin costs")
        origin_latency = _latency(fleet["origin_latency"], "origin_latency")
    check_tree_size(fleet)
    reader = _TreeReader()
    root = reader.entry(fleet, None, origin_latency, 0)
    with _at(fleet, "pools"):
        pools = tuple(map(reader.pool, _items(fleet, "pools")))
    mirrors: list[Mirror] = []
    with _at(fleet, "mirrors"):
        for item in _items(fleet, "mirrors"):
            with _at(item):
                mirrors.append(_mirror(item))
                check_mirrors(mirrors)
    topology = Topology(root, origin_latency, reader.capacities.unit, pools, mirrors=tuple(mirrors))
    rules: list[Rule] = []
    names: set[str] = set()
    with _at(fleet, "rules"):
        for item in _items(fleet, "rules"):
            with _at(item):
                rules.append(rule := _rule(item))
                check_unique([rule.name], "rule", names)
                topology.check_target(rule)
    return replace(topology, rules=tuple(rules)) if rules else topology


def topology_to_dict(topology: Topology) -> dict[str, Any]:
    """The inverse of ``topology_from_dict``."""

    def entry(vertex: Group | Node) -> dict[str, Any]:
        head = {"name": vertex.name, **({"site": vertex.site} if vertex.site else {})}
        if isinstance(vertex, Group):
            return {
                **head,
                "latency": _number(float(vertex.latency)),
                "children": [entry(c) for c in vertex.children],
            }
        return {
            **head,
            "capacity": _spelled(vertex.capacity) if topology.unit == "bytes" else vertex.capacity,
            **({} if vertex.uplink is None else {"uplink": _number(float(vertex.uplink))}),
        }

    def rule(item: Rule) -> dict[str, Any]:
        keys = {"node": "pin", "group": "exclude"}
        return {keys.get(key, key): value for key, value in asdict(item).items() if value is not None}

    document = {
        "version": FORMAT_VERSION,
        "origin_latency": _number(float(topology.origin_latency)),
        **entry(topology.root),
    }
    if topology.pools:
        document["pools"] = [{"name": p.name, "disks": [asdict(d) for d in p.disks]} for p in topology.pools]
    if topology.rules:
        document["rules"] = [rule(item) for item in topology.rules]
    if topology.mirrors:
        document["mirrors"] = [
            {key: [*value] if key == "hosts" else value for key, value in asdict(mirror).items() if value}
            for mirror in topology.mirrors
        ]
    return document


class Capacities:
    """Reads a fleet's capacities, which must all count objects or all count bytes."""

    def __init__(self) -> None:
        self._example: dict[str, str] = {}  # a node for each unit seen

    @property
    def unit(self) -> Literal["objects", "bytes"]:
        return "bytes" if "bytes" in self._example else "objects"

    def read(self, node: str, value: object) -> int:
        if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value):
            raise InputError(f"the capacity {quoted(value)} is ambiguous", "write it with no point")
        if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}([,\s]\d{3})+", value):
            value = re.sub(r"\D", "", value)  # A capacity is whole, so these marks are for thousands.
        capacity = _number(value)
        if isinstance(capacity, str):
            self._example["bytes"] = node
            try:
                capacity = parse_bytes(capacity)
            except InputError as error:
                raise InputError(
                    f"the capacity of {quoted(node)} is {quoted(capacity)}",
                    "give a number of objects, or a size like 500MB or 2TiB",
                ) from error
        elif isinstance(capacity, int) and capacity > 0:  # A bare 0 suits either unit.
            self._example["objects"] = node
        if len(self._example) > 1:
            raise InputError(
                f"the capacity of {quoted(self._example['bytes'])} counts bytes, "
                f"but that of {quoted(self._example['objects'])} counts objects",
                "give every capacity a unit, or none",
            )
        return Node(node, capacity).capacity


class _TreeReader:
    """Makes the model's checks entry by entry, while it still knows where each one stands."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._pools: set[str] = set()
        self.capacities = Capacities()

    def entry(self, value: object, group: str | None, above: float, depth: int) -> Group | Node:
        what = "the root" if group is None else f"a child of {quoted(group)}"
        with _at(value):
            if depth > MAX_DEPTH or len(self._names) >= MAX_VERTICES:
                raise too_large()
            is_group = "children" in _mapping(value, what)
            required = ("name", "latency", "children") if is_group else ("name", "capacity")
            known = [*SINCE["group" if is_group else "node"], *(SINCE["fleet"] if group is None else ())]
            fields = _fields(value, what, required, known)
            name, site = self._name(fields, what), _text(fields.get("site"))
            if not is_group:
                with _at(fields, "capacity"):
                    capacity = self.capacities.read(name, fields["capacity"])
                with _at(fields, "uplink"):
                    return Node(name, capacity, site, _number(fields.get("uplink")))
            with _at(fields, "latency"):
                latency = _latency(fields["latency"], f"the latency of {quoted(name)}")
            children = tuple(
                self.entry(item, name, latency, depth + 1) for item in _items(fields, "children")
            )
            entry = Group(name, latency, children, site)
            with _at(fields, "latency"):
                check_descent(entry, above, group)
            return entry

    def _name(self, fields: Mapping[str, Any], what: str) -> str:
        name: str = _text(fields["name"])
        with _at(fields, "name"):
            check_name(name, what)
            # This also stops YAML aliases from making a small file an enormous tree.
            check_unique([name], "group, node and disk", self._names)
        return name

    def pool(self, value: object) -> Pool:
        with _at(value):
            fields = _fields(value, "a pool", ("name", "disks"), SINCE["pool"])
            pool = Pool(_text(fields["name"]), tuple(map(self._disk, _items(fields, "disks"))))
            check_unique([pool.name], "pool", self._pools)
            return pool

    def _disk(self, value: object) -> Disk:
        with _at(value):
            disk = _fields(value, "a disk", ("name", "storage", "load"), SINCE["disk"])
            return Disk(self._name(disk, "a disk"), _number(disk["storage"]), _number(disk["load"]))


def _latency(value: object, what: str) -> float:
    latency: float = _number(value)
    check_number(latency, what, MAX_LATENCY)
    return latency


def _rule(value: object) -> Rule:
    kinds = [key for key in ("pin", "exclude", "copies") if key in _mapping(value, "a rule")]
    if len(kinds) != 1:
        raise InputError("a rule is of no one kind", "give one of `pin`, `exclude` and `copies`")
    of_other_kinds = ("pin", "exclude") if kinds == ["copies"] else ("pin", "exclude", "copies", "depth")
    known = [key for key in SINCE["rule"] if key in kinds or key not in of_other_kinds]
    rule = _fields(value, "a rule", ("name", *kinds), known)
    common = {key: _text(rule.get(key)) for key in ("name", "object", "prefix")}
    if "pin" in rule:
        return Pin(**common, node=_text(rule["pin"]))
    if "exclude" in rule:
        return Exclude(**common, group=_text(rule["exclude"]))
    return Spread(**common, copies=_number(rule["copies"]), depth=_number(rule.get("depth")))


def _mirror(value: object) -> Mirror:
    mirror = _fields(value, "a mirror", ("path", "kind", "url"), SINCE["mirror"])
    anonymous = _shallow(mirror.get("anonymous", False))
    return Mirror(
        **{key: _text(mirror[key]) for key in ("path", "kind", "url")},
        hosts=tuple(map(_text, _items(mirror, "hosts"))),
        anonymous={"true": True, "false": False}.get(str(anonymous).lower(), anonymous),
    )


def _mapping(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} is not a mapping", "write it as `key: value` pairs")
    return value


def _fields(value: object, what: str, required: tuple[str, ...], known: Collection[str]) -> Mapping[str, Any]:
    fields = _mapping(value, what)
    if isinstance(fields.get("name"), str | int):
        what = quoted(fields["name"])
    for key in fields:
        if key not in known:
            with _at(fields, key):
                raise InputError(
                    f"{what} has the unknown key {quoted(key)}", f"its keys are {', '.join(known)}"
                )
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
    return str(value) if type(value) is int else _shallow(value)


def _shallow(value: Any) -> Any:
    """A list or mapping where a scalar belongs is only quoted in an error, and aliases can make it vast."""
    return [...] if isinstance(value, list) else {...} if isinstance(value, Mapping) else value


def _number(value: Any) -> Any:
    """Text that spells a number, as that number. Anything else is left for the model to refuse."""
    if isinstance(value, str):
        for parse in (int, float):
            try:
                value = parse(value)
                break
            except ValueError:
                continue
    return int(value) if isinstance(value, float) and value.is_integer() else _shallow(value)
