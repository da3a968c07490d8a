"""Which of several coordinators leads.

A call stays open to each, and a standby answers it the moment that it takes over. So a caller moves as soon
as there is a new leader, and need not find out that the old one is frozen or cut off.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import grpc

from nearcopy.fleet.protocol import wire
from nearcopy.fleet.protocol.sync_messages import Term
from nearcopy.fleet.runtime.grpc_channels import call_metadata, cause_of, open_channel
from nearcopy.fleet.security.access import Credentials
from nearcopy.v1.leader_pb2 import WatchLeaderRequest
from nearcopy.v1.leader_pb2_grpc import LeaderServiceStub

_RECONNECT_SECONDS = 0.25
# A coordinator of release 0.1 does not say. Nor does one that refuses the caller, as it will the next call.
_UNTOLD = Term(0, 0)
# A leader that begins to refuse the caller stays its leader: a call has a renewed token, or is told why not.
_REFUSALS = ("UNAUTHENTICATED", "PERMISSION_DENIED")


class LeaderWatch:
    """Follows the coordinator with the newest term, and never one older than ``newest`` or than it has seen.

    It has a thread for each address. They call ``on_change`` whenever ``leader`` may have changed.
    """

    def __init__(
        self,
        addresses: Sequence[str],
        credentials: Credentials,
        on_change: Callable[[], object],
        newest: Term | None = None,
        *,
        is_agent: bool = False,
    ) -> None:
        self._is_agent = is_agent
        self.leader: str | None = None
        self._credentials, self._on_change, self._newest = credentials, on_change, newest or _UNTOLD
        self._claims: dict[str, Term | str] = dict.fromkeys(addresses, "no answer")  # or why it makes none
        self._calls: dict[str, Any] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._channels = {address: open_channel(address, credentials) for address in addresses}
        self._threads = [
            threading.Thread(target=self._follow, args=[address], name="nearcopy-leader", daemon=True)
            for address in addresses
        ]
        for thread in self._threads:
            thread.start()

    def why_none_leads(self) -> str:
        reasons = (
            f"{address}: {'refused, since a newer leader was seen' if isinstance(claim, Term) else claim}"
            for address, claim in [*self._claims.items()]
        )
        return f"no coordinator leads ({'; '.join(reasons)})"

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        for channel in self._channels.values():
            channel.close()
        for thread in self._threads:
            thread.join()

    def _follow(self, address: str) -> None:
        stub = LeaderServiceStub(self._channels[address])
        while True:
            with self._lock:
                if self._closed.is_set():
                    return
                request = WatchLeaderRequest(newest=wire.encode_term(self._newest), is_agent=self._is_agent)
                call = self._calls[address] = stub.WatchLeader(
                    request, metadata=call_metadata(self._credentials)
                )
            try:
                for response in call:
                    self._note(address, wire.decode_term(response.term) or "stands by")
            except grpc.RpcError as error:
                code = error.code().name
                if code in (*_REFUSALS, "UNIMPLEMENTED") and self._newest == _UNTOLD:
                    self._note(address, _UNTOLD)
                elif code not in _REFUSALS or address != self.leader:
                    self._note(address, cause_of(error))
            self._closed.wait(_RECONNECT_SECONDS)

    def _note(self, address: str, claim: Term | str) -> None:
        with self._lock:
            if self._closed.is_set():
                return
            self._claims[address] = claim
            if isinstance(claim, Term) and claim > self._newest:
                self._newest = claim
                for other, older in self._claims.items():
                    if isinstance(older, Term) and older < claim:
                        self._calls[other].cancel()  # The next call tells it that it has been replaced.
            if self.leader is None or self._claims[self.leader] != self._newest:
                self.leader = next((a for a, each in self._claims.items() if each == self._newest), None)
            self._on_change()
