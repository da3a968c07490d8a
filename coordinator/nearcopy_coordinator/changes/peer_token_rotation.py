"""Replaces the peer token whenever an agent's token is struck, since whoever had that knows it too.

It does so also on request, and in a restored store, which cannot know who has been given its token since.

Agents that are one stage apart can read from each other, and a stage begins once they have confirmed the
last. Each is stored before any agent hears of it, so a restart or another coordinator carries on from there.
"""

import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.protocol.peer_tokens import PeerTokens
from nearcopy.fleet.protocol.sync_messages import gathering_seconds
from nearcopy.fleet.runtime.daemon import log, warn
from nearcopy.fleet.security.access import Gate, Identity
from nearcopy_coordinator.storage.database import Store

STAGE_SECONDS = 1.0  # at least, for agents that are reconnecting and for requests that are under way
_CONFIRMING_SECONDS = 20.0  # at most, so that no agent can keep the old token alive
_NOTE, _FORMAT = "peer_token_rotation", 1
_FINGERPRINT_DIGITS = 16
_STRANGER = "unknown"  # a holder that no file lists, so that it counts as struck

_Stored = Callable[[Callable[[], None]], Awaitable[Any]]  # runs a call of the store where such calls belong


class Stage(IntEnum):
    STEADY = 0
    # All accept the next token. None shows it yet, as a directory may still list the struck node.
    ACCEPTED = 1
    # They show it first, and the old one to a peer that refuses it.
    PRESENTED = 2
    # Agents of release 0.1, which know one token at a time, have it too.
    EVERYWHERE = 3


class RotationState(NamedTuple):
    token: str
    next_token: str = ""
    stage: Stage = Stage.STEADY
    holders: frozenset[str] = frozenset()  # of the agents' tokens that may have been given the newest

    @property
    def tokens(self) -> PeerTokens:
        if self.stage is Stage.STEADY:
            return PeerTokens.only(self.token)
        both = self.next_token, self.token
        return PeerTokens((self.token,) if self.stage is Stage.ACCEPTED else both, both)

    @property
    def single_token(self) -> str:
        """For agents of release 0.1."""
        return self.next_token if self.stage is Stage.EVERYWHERE else self.token

    @property
    def leaked(self) -> "RotationState":
        """A rotation will follow, after any that is under way."""
        return self._replace(holders=self.holders | {_STRANGER})

    def following(self, listed: frozenset[str], fresh: str) -> "RotationState":
        """The state after this, given the agents' tokens that are ``listed`` now, and an unused token."""
        holders = self.holders | listed
        if self.stage is Stage.EVERYWHERE:
            return RotationState(self.next_token, holders=holders)
        if self.stage is not Stage.STEADY:
            return self._replace(stage=Stage(self.stage + 1), holders=holders)
        if holders != listed:
            return RotationState(self.token, fresh, Stage.ACCEPTED, listed)
        return self._replace(holders=listed)


def _fingerprints(tokens: Mapping[str, Identity]) -> frozenset[str]:
    return frozenset(digest[:_FINGERPRINT_DIGITS] for digest, who in tokens.items() if who.role == "agent")


class PeerTokenRotation:
    def __init__(self, store: Store) -> None:
        """Reads the store."""
        self._store, self.state = store, RotationState(store.peer_token)
        self._changed, self._confirmations = asyncio.Event(), set[Callable[[], bool]]()
        self._due, self._saving = asyncio.Event(), asyncio.Lock()
        if text := store.note(_NOTE):
            fields = json.loads(text)
            if fields["version"] != _FORMAT:
                raise InputError("the store's peer token has an unknown format", "use a newer release")
            self.state = RotationState(
                fields["token"], fields["next_token"], Stage(fields["stage"]), frozenset(fields["holders"])
            )
            if fields.get("incarnation", store.incarnation) != store.incarnation:
                self.state = self.state.leaked

    async def rotate(self, stored: _Stored) -> None:
        """Return once agents have been told to drop every token that exists now."""
        async with self._saving:
            await stored(partial(self._save, state := self.state.leaked))
            self.state = state
        self._due.set()
        while self.state.stage is not Stage.STEADY or _STRANGER in self.state.holders:
            await self._changed.wait()

    async def after(self, known: RotationState) -> RotationState:
        """Wait for a state in which agents have other tokens than in ``known``."""
        while (self.state.tokens, self.state.single_token) == (known.tokens, known.single_token):
            await self._changed.wait()
        return self.state

    @contextmanager
    def waiting_for(self, has_confirmed: Callable[[], bool]) -> Iterator[None]:
        """During the block, each stage waits for one more agent."""
        self._confirmations.add(has_confirmed)
        try:
            yield
        finally:
            self._confirmations.discard(has_confirmed)

    async def run(self, gate: Gate, agents_are_back: asyncio.Event, stored: _Stored) -> None:
        with gate.on_renewal(self._due.set):
            while True:
                if self.state.stage is not Stage.STEADY:
                    await agents_are_back.wait()
                    await self._let_stage_arrive()
                self._due.clear()
                try:
                    has_advanced = await self._advance(_fingerprints(gate.tokens or {}), stored)
                except NearcopyError as error:
                    warn("the peer token's rotation waits for the store", error=str(error))
                    await asyncio.sleep(STAGE_SECONDS)
                else:
                    if not has_advanced:
                        await self._due.wait()

    async def _advance(self, listed: frozenset[str], stored: _Stored) -> bool:
        async with self._saving:
            if (state := self.state.following(listed, secrets.token_hex(32))) == self.state:
                return False
            await stored(partial(self._save, state))
            self._publish(state)
        return True

    async def _let_stage_arrive(self) -> None:
        """Agents also need the time to hear that the struck node is gone."""
        await asyncio.sleep(STAGE_SECONDS + gathering_seconds(len(self._confirmations)))
        with suppress(TimeoutError):
            async with asyncio.timeout(_CONFIRMING_SECONDS):
                while not all(has_confirmed() for has_confirmed in self._confirmations):
                    await asyncio.sleep(STAGE_SECONDS / 10)

    def _save(self, state: RotationState) -> None:
        fields = state._asdict() | {"holders": sorted(state.holders), "version": _FORMAT}
        fields["incarnation"] = self._store.incarnation
        self._store.set_note(_NOTE, json.dumps(fields))

    def _publish(self, state: RotationState) -> None:
        before, self.state = self.state, state
        if state.stage is not before.stage:
            event = "peer token rotated" if state.stage is Stage.STEADY else "rotating the peer token"
            log(event, stage=state.stage.name.lower())
            self._changed.set()
            self._changed.clear()
