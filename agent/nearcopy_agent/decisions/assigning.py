"""Takes on a share. Each method yields after each name, since a share may have a million."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from itertools import islice

from nearcopy.adaptive.split_dict import SplitDict
from nearcopy.fleet.protocol.sync_messages import Assignment, Wanted, canonical
from nearcopy_agent.decisions.contents import Contents
from nearcopy_agent.decisions.share import Share
from nearcopy_agent.decisions.space import Space

_SORTED_AT_ONCE = 4096


class Assigning:
    def __init__(self, space: Space, share: Share, contents: Contents) -> None:
        self._held = space.held
        self._drafts = space.drafts
        self._share = share
        self._contents = contents

    def size_after(self, assignment: Assignment) -> Generator[None, None, int]:
        """The bytes that the share would take."""
        sizes: Mapping[str, int] = {} if assignment.base is None else self._share.sizes
        total = 0 if assignment.base is None else self._share.bytes
        for spelling in assignment.removed:
            total -= sizes.get(canonical(spelling), 0)
            yield
        for spelling, wanted in assignment.added.items():
            total += wanted.size - sizes.get(canonical(spelling), 0)
            yield
        return total

    def take(self, assignment: Assignment) -> Iterator[None]:
        share, contents = self._share, self._contents
        # What a snapshot does not name leaves the share, but only at its end.
        unnamed = SplitDict[None]()
        for name in share.sizes if assignment.base is None else ():
            unnamed[name] = None
            yield
        yield from self._release_kept()
        for spelling, wanted in assignment.added.items():
            name = self._held.interned(canonical(spelling))
            was_planned = name in unnamed
            if was_planned:
                del unnamed[name]
            self._add(name, spelling, wanted, alone=was_planned)
            yield
        for spelling in _nearly_sorted(assignment.removed):
            self._remove(canonical(spelling), spelling)
            yield
        for name in _nearly_sorted(unnamed):
            for spelling in share.spellings(name):
                self._remove(name, spelling)
            yield
        yield from self._keep(assignment.keep)
        for name in () if contents.policy is None else contents.policy.shed():
            if name in contents.incoming:
                contents.cancel(name)
            contents.review(name)
            yield

    def _add(self, name: str, spelling: str, wanted: Wanted, *, alone: bool) -> None:
        contents, is_held = self._contents, name in self._held
        before = contents.spellings(name)
        self._share.add(name, spelling, wanted, alone=alone)
        contents.respelled(name, before)
        contents.incoming.discard(name)
        if contents.policy is not None:
            size = self._held.size(name) if is_held else wanted.size
            contents.policy.plan(name, wanted.size if size == wanted.size else size)  # one int for both
        contents.review(name)
        contents.enqueue(name)

    def _remove(self, name: str, spelling: str) -> None:
        contents = self._contents
        before = contents.spellings(name)
        if self._share.spellings(name) != (spelling,):
            self._share.remove(name, spelling)
            contents.respelled(name, before)
            return
        contents.forget_trouble(name)
        self._share.remove(name, spelling)
        if name in self._drafts:
            contents.cancel(name)
        self._unprotect(name)

    def _release_kept(self) -> Iterator[None]:
        keep = self._share.keep
        while keep:
            name, _ = keep.popitem()
            if name not in self._share:
                self._unprotect(name)
            yield

    def _keep(self, spellings: Iterable[str]) -> Iterator[None]:
        """The policy treats these as planned, as far as there is room."""
        policy = self._contents.policy
        for name in map(canonical, spellings):
            if name in self._held and name not in self._share:
                name = self._held.interned(name)
                self._share.keep[name] = None
                if policy is not None and policy.could_plan(self._held.size(name)):
                    policy.plan(name, self._held.size(name))
                self._contents.review(name)
            yield

    def _unprotect(self, name: str) -> None:
        """A copy stays on as a reactive one, if its score earns it the room."""
        contents = self._contents
        if contents.policy is not None:
            is_there = name in self._held or name in contents.incoming
            if is_there and name not in contents.exclusions:
                contents.policy.unplan(name)
            else:
                contents.policy.discard(name)
        contents.review(name)


def _nearly_sorted(names: Iterable[str]) -> Iterator[str]:
    """Of copies that leave the plan with equal scores, replay evicts the first by name."""
    names = iter(names)
    while batch := sorted(islice(names, _SORTED_AT_ONCE)):
        yield from batch
