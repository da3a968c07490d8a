"""What a client is told when a fetch has failed."""

from nearcopy_agent.fetching.sources import FetchError, MissingError, StalledError, ThrottledError


def status_of(error: FetchError) -> tuple[int, dict[str, str]]:
    """The status, and the headers that go with it."""
    if isinstance(error, ThrottledError):
        return 503, {"Retry-After": str(error.seconds)}
    if isinstance(error, MissingError):
        return 404, {}
    if isinstance(error, StalledError):
        return 504, {}
    return 502, {}
