"""What the experiments' commands share: lists of values, and a folder of tables."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

from nearcopy.errors import InputError, quoted
from nearcopy.files import make_folder


def values_option(help: str) -> Any:
    return typer.Option(metavar="A,B,…", help=help)


def numbers(flag: str, text: str, kind: Callable[[str], float]) -> list[Any]:
    try:
        return [kind(word) for word in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"--{flag} is {quoted(text)}", f"give {what} with commas between them") from None


def make_directory(path: Path) -> None:
    try:
        make_folder(path)
    except OSError as error:
        raise InputError(
            f"cannot make the directory ({error.strerror})", "give another with -o", path
        ) from error


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    from nearcopy.formats.tables import write_table

    write_table(path, {column: [row[column] for row in rows] for column in rows[0]})
