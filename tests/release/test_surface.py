"""Everything that a release offered programs is still there. `make lint` does the same for proto/."""

import ast
from collections import defaultdict
from dataclasses import dataclass
from inspect import getsourcefile, isclass
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.release.declared_surface import command_surface, public_names, python_surface, syntax_trees
from tests.release.observed_surface import observed_surface
from tests.release.releases import recorded_releases
from tests.release.surface import breaks, from_text, to_text


def released(record, *kinds):
    surface = from_text((record / "surface.txt").read_text())
    assert {item.split()[0] for item in surface} >= set(kinds)
    return {item: traits for item, traits in surface.items() if item.split()[0] in kinds}


def assert_unbroken(released, today):
    found = breaks(released, today)
    assert not found, "\n".join(["This breaks programs written against the release:", *found])


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    return observed_surface(tmp_path_factory.mktemp("surface"))


def test_python_names_keep_their_parameters_and_members(record):
    assert_unbroken(released(record, "python"), python_surface(public_names()))


def test_commands_keep_their_arguments_flags_and_variables(record):
    assert_unbroken(released(record, "command", "variable"), command_surface())


def test_json_keys_routes_and_metrics_remain(record, observed):
    assert_unbroken(released(record, "json", "http", "metric"), observed)


def test_no_two_classes_share_a_name_unless_both_are_released():
    items = released(recorded_releases()[-1], "python")
    exempt = {
        (value.__name__, Path(getsourcefile(value)))
        for name, value in public_names().items()
        if isclass(value) and f"python {name}" in items
    }
    places = defaultdict(list)
    for path, tree in syntax_trees():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path)
    shared = {
        name: paths
        for name, paths in places.items()
        if len(paths) > 1 and not all((name, path) in exempt for path in paths)
    }
    assert shared == {}


def changed(before, after):
    return breaks(from_text(to_text(python_surface({"f": before}))), python_surface({"f": after}))


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, c=2, d=3, *, e=4: 0, []),
        (lambda a, b=1: 0, ["python f c is gone"]),
        (lambda a, renamed=1, *, c=2: 0, ["python f b is gone"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["python f b has lost: position 2"]),
        (lambda a, /, b=1, *, c=2: 0, ["python f a has lost: keyword"]),
        (lambda a, b, *, c=2: 0, ["python f b is newly required"]),
        (lambda a, b=1, *, c=2, d: 0, ["python f d is newly required"]),
    ],
)
def test_which_changes_to_a_function_are_breaks(after, expected):
    assert changed(lambda a, b=1, *, c=2: 0, after) == expected


def test_which_changes_to_a_class_are_breaks():
    class Before(ValueError):
        def __init__(self):
            self.cause = self._private = ""

        def explain(self): ...

    class Grown(Before):
        def added(self, required): ...

    @dataclass
    class Broken:
        async def explain(self): ...

    assert changed(Before, Grown) == []
    assert set(changed(Before, Broken)) == {
        "python f has lost: extends ValueError, extends Exception, extends BaseException",
        "python f.cause is gone",
        "python f.explain has lost: called",
    }


def test_a_longer_tuple_is_a_break():
    class Pair(NamedTuple):
        a: int
        b: int

    class Triple(NamedTuple):
        a: int
        b: int
        c: int = 0

    assert changed(Pair, Triple) == ["python f has lost: unpacks into 2"]
