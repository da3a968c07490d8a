"""The releases that are recorded, and how to install one from the repository's history."""

import io
import subprocess
import sys
import sysconfig
import tarfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RECORDED = Path(__file__).parent / "recorded"


def recorded_releases():
    """The folder of each release, oldest first."""
    return sorted(RECORDED.glob("*.*"), key=lambda folder: [int(part) for part in folder.name.split(".")])


def in_history(commit):
    try:
        return (
            subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode == 0
        )
    except FileNotFoundError:
        return False


def install(commit, folder):
    """Unpack a commit in ``folder/source``, install it in a new environment, and return that one's Python.

    The environment borrows this one's dependencies, so nothing is downloaded. A dependency that the
    product drops therefore stays in the `dev` extra for as long as the last release needs it.
    """
    source, environment = folder / "source", folder / "environment"
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    unpack(io.BytesIO(archive), source)
    venv.create(environment, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *offline]
    subprocess.run([*pip, "--target", packages, source], check=True)
    # Python reads no .pth file in a folder that is added this way, so the checkout stays out of reach.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    python = environment / "bin" / "python"
    where = "import nearcopy, nearcopy_agent; print(nearcopy.__file__, nearcopy_agent.__file__, sep='\\n')"
    found = subprocess.check_output([python, "-c", where], text=True).splitlines()
    assert all(Path(path).is_relative_to(packages) for path in found), f"the release is shadowed by {found}"
    return python


def unpack(file, folder):
    with tarfile.open(fileobj=file) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(folder)
