"""Assembles the commands, and turns known failures into one line and an exit code."""

import io
import pkgutil
import sys
from importlib import import_module
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from nearcopy.cli import commands
from nearcopy.errors import InputError, NearcopyError


def _print_version(asked: bool) -> None:
    if asked:
        print(version("nearcopy"))
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Decide which cache holds which object, prove how good that is, and make the fleet hold it."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    for entry in sorted(entry_points(group="nearcopy.commands"), key=lambda entry: entry.name):
        entry.load()(app)
    return app


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name need not be in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="nearcopy")
    except NearcopyError as error:
        print(f"nearcopy: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
