"""Deadlines, retries and errors, which are the same for every kind of client."""

import random
import time
from typing import Any

import grpc

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.runtime.grpc_channels import call_metadata, cause_of, is_refusal
from nearcopy.fleet.runtime.leader_channels import LeaderError
from nearcopy.fleet.security.access import Credentials

DEFAULT_TIMEOUT = 10.0
DEFAULT_RETRIES = 5
_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.1, 2.0


class CoordinatorError(NearcopyError):
    """A call failed. ``code`` names its gRPC status, such as ``UNAVAILABLE``."""

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code


class _RefusedInput(CoordinatorError, InputError):
    """The fault lies in what was asked."""


def translated(error: grpc.RpcError, address: str) -> CoordinatorError:
    code, details = error.code(), error.details() or ""
    if code in (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND):
        return _RefusedInput(details, code.name)
    if code is grpc.StatusCode.UNAVAILABLE:
        if not (isinstance(error, LeaderError) or is_refusal(error)):
            details = f"cannot reach the coordinator at {address} ({cause_of(error)})"
    elif code is grpc.StatusCode.DEADLINE_EXCEEDED:
        details = f"the coordinator at {address} did not answer in time"
    return CoordinatorError(details or code.name, code.name)


class Attempts:
    """One call's deadline, which all its attempts share."""

    def __init__(self, address: str, credentials: Credentials, timeout: float, retries: int) -> None:
        self._address, self._metadata = address, call_metadata(credentials)
        self._deadline, self._retries, self._pause = time.monotonic() + timeout, retries, _FIRST_PAUSE_SECONDS

    def options(self) -> dict[str, Any]:
        return {"timeout": self._deadline - time.monotonic(), "metadata": self._metadata}

    def pause_after(self, error: grpc.RpcError) -> float:
        """How long to wait before the next attempt. Raises if there is to be none."""
        pause = self._pause * random.uniform(0.75, 1.25)
        self._retries, self._pause = self._retries - 1, min(2 * self._pause, _LAST_PAUSE_SECONDS)
        passing = error.code() is grpc.StatusCode.UNAVAILABLE and not (
            isinstance(error, LeaderError) and error.waited
        )
        if not passing or self._retries < 0 or time.monotonic() + pause >= self._deadline:
            raise translated(error, self._address) from None
        return pause
