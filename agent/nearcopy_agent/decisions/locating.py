"""Finding copies that an agent does not know of: which homes it asks, and what a home answers."""

from collections.abc import Iterable
from typing import NamedTuple

from nearcopy.fleet.protocol.directory import Directory, Holder
from nearcopy.fleet.protocol.sync_messages import spellings
from nearcopy.holders.entries import key_of
from nearcopy.model.checks import MAX_NAME_LENGTH

MAX_HOLDERS = 4  # in an answer


class Question(NamedTuple):
    name: str
    homes: list[str]  # to ask one after another, until one answers
    scope: range  # the members whose copies they know of


def rounds(directory: Directory, node: str, name: str) -> list[list[Question]]:
    """What ``node`` asks about an object of which it knows no copy, round by round, until it has a holder.

    The copy may be held under either spelling of its name, so a round asks for both at once.
    """
    coverage, member = directory.coverage, directory.numbers.get(node)
    if coverage is None or member is None or not coverage.asks[member]:
        return []
    keys = {spelling: key_of(spelling) for spelling in spellings(name) if len(spelling) <= MAX_NAME_LENGTH}
    return [
        [
            Question(
                spelling, [directory.names[home] for home in dict.fromkeys(tier.homes_of(key))], tier.scope
            )
            for spelling, key in keys.items()
            if tier in coverage.tiers_to_ask(member, key)
        ]
        for tier in coverage.asks[member]
    ]


def spelling_at(directory: Directory, node: str, name: str) -> str:
    """The spelling under which the directory lists a node's copy."""
    is_listed_plainly = directory.numbers[node] in directory.table.holders(key_of(name))
    return name if is_listed_plainly else spellings(name)[-1]


def answer(directory: Directory, home: str, asker: str, name: str, turn: int = 0) -> list[str] | None:
    """The holders nearest to ``asker``, or None if ``home`` does not know the copies around it."""
    if directory.topology is None or not all(map(directory.topology.has_node, (home, asker))):
        return None
    key, numbers = key_of(name), directory.numbers
    if directory.coverage and numbers[asker] not in directory.coverage.known(numbers[home], key):
        return None
    holders = directory.nearest_to_key(asker, key, MAX_HOLDERS + 1, turn)
    return [holder.node for holder in holders if holder.node != asker][:MAX_HOLDERS]


def holders_in(directory: Directory, node: str, question: Question, named: Iterable[str]) -> list[Holder]:
    """The live holders that a home has ``named``, nearest first. An answer never brings in a new address."""
    known = (other for other in named if other != node and directory.numbers.get(other, -1) in question.scope)
    holders = (holder for other in known if (holder := directory.peer(node, other)))
    return sorted(holders, key=lambda holder: holder.latency)[:MAX_HOLDERS]
