"""What the import rules cannot see."""

import ast
from pathlib import Path

import nearcopy_agent

ROOT = Path(nearcopy_agent.__file__).parent


def attributes():
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute):
                yield path.relative_to(ROOT), node


def test_only_the_decisions_and_their_shell_name_the_space():
    places = {path for path, node in attributes() if node.attr in ("space", "_space")}
    assert {path for path in places if path.parts[0] != "decisions"} == {Path("caching/cache.py")}


def test_nothing_reaches_through_two_objects_to_a_third():
    chains = {ast.unparse(node) for _, node in attributes()}
    assert [c for c in chains if c.startswith("self.") and c.count(".") > 3 and "(" not in c] == []
