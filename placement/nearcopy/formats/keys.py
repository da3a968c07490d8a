"""Columns whose names must each come once."""

from nearcopy.errors import quoted
from nearcopy.formats.tables import Table


def refuse_repeats(table: Table, column: str) -> None:
    names = table.frame[column]
    if len(rows := (~names.is_first_distinct()).arg_true()):
        cause = f"the {column} {quoted(names[rows[0]])} appears twice"
        raise table.error(rows[0], cause, f"give each {column} one row and its own name")
