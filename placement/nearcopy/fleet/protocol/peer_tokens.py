"""The tokens with which agents read from each other. There are two while one replaces the other."""

import hmac
from typing import NamedTuple

from nearcopy.v1 import sync_pb2 as pb


class PeerTokens(NamedTuple):
    presented: tuple[str, ...] = ("",)  # each only if the peer has refused the one before
    accepted: tuple[str, ...] = ()

    @classmethod
    def only(cls, token: str) -> "PeerTokens":
        return cls((token,), (token,)) if token else cls()

    def accepts(self, token: str) -> bool:
        offered = token.encode(errors="replace")
        return any(hmac.compare_digest(offered, each.encode()) for each in self.accepted)


def encode(tokens: PeerTokens) -> pb.PeerTokens:
    return pb.PeerTokens(presented=tokens.presented, accepted=tokens.accepted)


def decode(message: pb.PeerTokens, otherwise: str = "") -> PeerTokens:
    """A coordinator of release 0.1 sends an empty message, and ``otherwise`` as its one token."""
    if not message.presented:
        return PeerTokens.only(otherwise)
    return PeerTokens(tuple(message.presented), tuple(message.accepted))
