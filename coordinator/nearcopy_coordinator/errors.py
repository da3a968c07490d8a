"""Refusals that have a gRPC status of their own."""

from nearcopy.errors import NearcopyError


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
