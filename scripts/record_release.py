"""Record what a release promises, in tests/release/recorded/VERSION. Run it once for each release.

    .venv/bin/python -m scripts.record_release COMMIT [--version VERSION]

The commit's own code writes everything, so first teach tests/release/stored.py and
observed_surface.py whatever the release adds.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.release.releases import RECORDED, ROOT, in_history, install

BUF = Path(sys.executable).parent / "buf"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", help="the release's commit or tag")
    parser.add_argument("--version", help="like 0.2.0; by default, the one in the commit's pyproject.toml")
    arguments = parser.parse_args()
    name = arguments.commit
    if not in_history(name):
        sys.exit(f"{name} is not in this repository's history.")
    commit = git("rev-parse", f"{name}^{{commit}}").strip()
    project = tomllib.loads(git("show", f"{commit}:pyproject.toml"))["project"]
    version = arguments.version or project["version"]
    if not re.fullmatch(r"\d+\.\d+\.\d+", version):
        sys.exit(f"{version} is not a version. Write it like 0.2.0.")
    if (destination := RECORDED / version).exists():
        sys.exit(f"{version} is recorded already. Name a new release with --version.")

    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        python = install(commit, scratch)
        (record := scratch / "record").mkdir()
        (record / "commit").write_text(f"{commit}\n")
        image = ["--exclude-source-info", "--output", record / "proto.binpb"]
        subprocess.run([BUF, "build", scratch / "source" / "proto", *image], check=True)
        subprocess.run([python, "-m", "tests.release.recording", record, scratch], cwd=ROOT, check=True)
        shutil.copytree(record, destination)
    print(f"Recorded {destination.relative_to(ROOT)}")


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True)


if __name__ == "__main__":
    main()
