"""The errors that nearcopy reports to people rather than as tracebacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike


class NearcopyError(Exception):
    """A failure with a known cause. Commands print it on one line and exit 1."""


class InputError(NearcopyError, ValueError):
    """Input that is malformed, impossible or past a stated limit. Commands exit 2."""

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        path: str | PathLike[str] | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(cause)
        self.cause, self.remedy, self.path, self.line = cause, remedy, path, line

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.path, self.line) if part is not None)
        text = f"{self.cause}; {self.remedy}" if self.remedy else self.cause
        return f"{place}: {text}" if place else text


@contextmanager
def located(path: str | PathLike[str]) -> Iterator[None]:
    """Name ``path`` in any input error that does not yet name a file."""
    try:
        yield
    except InputError as error:
        if error.path is None:
            error.path = path
        raise


def quoted(value: object) -> str:
    """Users' text as it should stand in a message: escaped, and cut to a readable length."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]}…{text[-1]}"
