"""Writes a release's record. scripts/record_release.py runs this under that release's own code."""

import json
import sys
import tarfile
from pathlib import Path

from tests.release.declared_surface import command_surface, public_names, python_surface
from tests.release.observed_surface import observed_surface
from tests.release.stored import write_stored
from tests.release.surface import to_text


def record_surface(record, scratch):
    surface = python_surface(public_names()) | command_surface() | observed_surface(scratch)
    with_json = [item.split()[2:-1] for item in surface if item.endswith(" --json")]
    if unseen := [words for words in with_json if f"json {' '.join(words)}" not in surface]:
        sys.exit(f"Add these commands to tests/release/observed_surface.py: {unseen}")
    (record / "surface.txt").write_text(to_text(surface))


def record_stored(record, scratch):
    (stored := scratch / "stored").mkdir()
    expected = write_stored(stored, scratch)
    (record / "stored.json").write_text(json.dumps(expected, indent=1) + "\n")
    with tarfile.open(record / "stored.tar.xz", "w:xz") as archive:
        archive.add(stored, ".", filter=_anonymous)


def _anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    record, scratch = map(Path, sys.argv[1:])
    for step in (record_stored, record_surface):
        (scratch / step.__name__).mkdir()
        step(record, scratch / step.__name__)
