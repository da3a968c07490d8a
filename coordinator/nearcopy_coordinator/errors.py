"""Refusals that have a gRPC status of their own."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from nearcopy.errors import NearcopyError
from nearcopy.fleet.runtime.daemon import log


class NotFoundError(NearcopyError):
    """The node, version or proposal does not exist."""


class ConflictError(NearcopyError):
    """Someone else already has that place."""


class StateError(NearcopyError):
    """The request is well formed, but does not fit the present state."""


class ExhaustedError(NearcopyError):
    """There is no room for what was asked."""


class UnavailableError(NearcopyError):
    """The coordinator is starting or stopping. Trying again will help."""


class UnauthenticatedError(NearcopyError):
    """The caller did not say who it is."""


class ForbiddenError(NearcopyError):
    """The caller's role does not allow this."""


@contextmanager
def logging_faults(task: str) -> Iterator[None]:
    """Log the traceback of an unexpected error, and let the error go on. A NearcopyError explains itself."""
    try:
        yield
    except NearcopyError:
        raise
    except Exception:
        log("task failed", logging.ERROR, task=task, traceback=traceback.format_exc())
        raise
