"""`nearcopy pack`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcopy.cli.output import JsonFlag, print_json, print_rows, progress
from nearcopy.errors import InputError
from nearcopy.files import make_folder, replacing

if TYPE_CHECKING:
    from nearcopy.layout import Pack

_Location = Annotated[str, typer.Argument(help="A path, or a URL such as http://AGENT/objects/NAME.")]
_TokenFile = Annotated[
    Path | None, typer.Option(help="A file with the bearer token that the agent asks for.")
]


def register(app: typer.Typer) -> None:
    pack = typer.Typer(no_args_is_help=True, help="Pack files so that each group of them takes one read.")
    pack.command()(write)
    pack.command()(read)
    pack.command("list")(list_groups)
    app.add_typer(pack, name="pack")


def write(
    directory: Annotated[Path, typer.Argument(help="The files. Units are their relative paths.")],
    groups: Annotated[Path, typer.Argument(help="A table of the files that are read together: group,unit.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The pack to write.")],
    layout: Annotated[Path | None, typer.Option(help="The order to write, from `nearcopy layout`.")] = None,
    redundancy: Annotated[
        float | None, typer.Option(help="Or find an order, with these slots for each file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a directory's files into one pack, with an index."""
    if layout is not None and redundancy is not None:
        raise InputError("--layout already fixes the copies", "leave out --redundancy")
    with progress("Laying out") as show:
        from nearcopy.formats.layout import read_groups, read_order
        from nearcopy.layout import lay_out, write_pack

        members = read_groups(groups)
        if layout is None:
            order = list(lay_out(members, redundancy=1 if redundancy is None else redundancy).order)
        else:
            order = read_order(layout)
        show("Writing")
        summary = write_pack(output, directory, members, order)
    if as_json:
        print_json(asdict(summary))
        return
    print_rows(
        [
            ("files", f"{summary.files:,}, of {summary.file_bytes:,} bytes"),
            ("pack", f"{summary.copies:,} copies, {summary.pack_bytes:,} bytes"),
            ("reads", f"all groups need {summary.group_bytes:,} bytes and fetch {summary.read_bytes:,}"),
        ]
    )


def read(
    pack: _Location,
    group: Annotated[str, typer.Argument(help="The group to read.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The directory to write its files to.")],
    token_file: _TokenFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Get a group's files with one contiguous read."""
    sizes = []
    with progress("Reading"):
        opened = _open(pack, token_file)
        start, stop = opened.extent(group)
        for unit, content in opened.stream(group):
            try:
                make_folder((output / unit).parent)
            except OSError as error:
                raise InputError(
                    f"cannot make the directory ({error.strerror})", path=error.filename
                ) from error
            with replacing(output / unit) as file:
                file.write(content)
            sizes.append(len(content))
    if as_json:
        print_json({"files": len(sizes), "bytes": sum(sizes), "start": start, "stop": stop})
    else:
        print(f"{len(sizes):,} files, {sum(sizes):,} bytes, from one read of {stop - start:,}")


def list_groups(pack: _Location, token_file: _TokenFile = None, as_json: JsonFlag = False) -> None:
    """List a pack's groups, and the bytes [start, stop) that each one reads."""
    opened = _open(pack, token_file)
    columns = ("group", "files", "start", "stop")
    rows = [(group, len(opened.members(group)), *opened.extent(group)) for group in opened.groups]
    if as_json:
        print_json(
            {"files": len(opened.units), "groups": [dict(zip(columns, row, strict=True)) for row in rows]}
        )
    else:
        print_rows([columns, *rows])


def _open(location: str, token_file: Path | None) -> "Pack":
    from nearcopy.fleet.security.access import read_token
    from nearcopy.layout import Pack

    headers = None if token_file is None else {"Authorization": f"Bearer {read_token(token_file)}"}
    return Pack(location, headers=headers)
