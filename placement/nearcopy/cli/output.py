"""What every command prints: a short summary, or one JSON object; and progress on a terminal."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def print_json(report: Mapping[str, object]) -> None:
    print(json.dumps(report, allow_nan=False))


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def printable(text: object) -> str:
    """Users' names may hold control characters, which a terminal must not act on."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def print_rows(rows: Iterable[Sequence[object]]) -> None:
    """Print rows of equal length in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, if that is a terminal. Call what it yields to change the text."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(printable(first))) as status:
        yield lambda text: status.update(Text(printable(text)))
