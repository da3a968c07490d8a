"""The client that follows the directory and answers from memory."""

import random
import threading
from collections.abc import Sequence
from typing import Self

import grpc

from nearcopy.client.answers import check_limit
from nearcopy.client.calls import DEFAULT_TIMEOUT, CoordinatorError, translated
from nearcopy.fleet.addresses import DEFAULT_COORDINATOR, parse_coordinators
from nearcopy.fleet.protocol import chunking, wire
from nearcopy.fleet.protocol.directory import DEFAULT_HOLDERS, Directory, DiskShare, Holder
from nearcopy.fleet.runtime.grpc_channels import call_metadata
from nearcopy.fleet.runtime.leader_channels import open_leader_channel
from nearcopy.fleet.security.access import Credentials
from nearcopy.model.vocabulary import THIS_RELEASE
from nearcopy.v1 import common_pb2, query_pb2
from nearcopy.v1.query_pb2_grpc import QueryServiceStub

_RECONNECT_SECONDS = 0.5
_FINAL = ("UNAUTHENTICATED", "PERMISSION_DENIED", "UNIMPLEMENTED")


class WatchingClient:
    """Keeps a copy of the directory up to date from a thread, so that a lookup makes no call.

    Creating one waits up to ``timeout`` seconds for the first snapshot. From then on it never
    blocks, so it suits asyncio too; while the coordinator is down it answers from what it last knew.
    """

    def __init__(
        self,
        address: str | Sequence[str] = DEFAULT_COORDINATOR,
        credentials: Credentials | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        credentials, address = credentials or Credentials(), ",".join(parse_coordinators(address))
        self._address, self._credentials = address, credentials
        self._channel = open_leader_channel(address, credentials, timeout)
        self._directory, self._lock = Directory(), threading.Lock()
        self._answered, self._closed = threading.Event(), threading.Event()
        self._error: CoordinatorError | None = CoordinatorError(
            f"the coordinator at {address} did not answer in time", "DEADLINE_EXCEEDED"
        )
        self._thread = threading.Thread(target=self._follow, name="nearcopy-watch", daemon=True)
        self._thread.start()
        self._answered.wait(timeout)
        if (error := self._error) and self._directory.topology is None:
            self.close()
            raise error

    @property
    def connected(self) -> bool:
        """Whether answers are current."""
        return self._error is None

    def lookup(self, name: str, *, node: str = "", limit: int = DEFAULT_HOLDERS) -> list[Holder]:
        """The live holders of an object, nearest to ``node`` first. With none, use the origin."""
        check_limit(limit)
        with self._lock:
            return self._directory.nearest(node, name, limit)

    def lookup_disks(self, name: str, *, pool: str = "", stand_in: bool = False) -> list[DiskShare]:
        """As ``Client.lookup_disks``."""
        with self._lock:
            return self._directory.shares(pool, name, stand_in=stand_in)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        self._channel.close()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _follow(self) -> None:
        while True:
            try:
                self._watch()
            except grpc.RpcError as error:
                self._error = translated(error, self._address)
                if self._error.code in _FINAL:
                    self._answered.set()
            if self._closed.wait(_RECONNECT_SECONDS * random.uniform(0.5, 1.5)):
                return

    def _watch(self) -> None:
        with self._lock:
            if self._closed.is_set():
                return
            responses = QueryServiceStub(self._channel).Watch(
                query_pb2.WatchRequest(release=THIS_RELEASE), metadata=call_metadata(self._credentials)
            )
        updates = chunking.Assembler[common_pb2.DirectoryUpdate]()
        for response in responses:
            if whole := updates.add(response.directory):
                update = wire.decode_directory(whole)
                if update.snapshot:  # Built aside, so that lookups do not wait for it.
                    (directory := Directory()).apply(update)
                    self._directory = directory
                else:
                    with self._lock:
                        self._directory.apply(update)
                self._error = None
                self._answered.set()
