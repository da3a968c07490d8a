"""The commands that run a coordinator, and those that talk to one."""

import typer

from nearcopy_coordinator.cli import changes, daemons, queries


def register(app: typer.Typer) -> None:
    for module in (daemons, queries, changes):
        module.register(app)
