"""Generate the gRPC stubs from proto/, or with --check lint the protos and compare the stubs."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROTO = ROOT / "proto"
STUBS = ROOT / "placement" / "nearcopy" / "v1"
TOOLS = Path(sys.executable).parent


def stubs_in(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob("*_pb2*.py*")}


def generate() -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={PROTO}"]
        command += [f"--plugin={TOOLS / f'protoc-gen-{plugin}'}" for plugin in ("mypy", "mypy_grpc")]
        command += [f"--python_out={out}", f"--grpc_python_out={out}"]
        command += [f"--mypy_out=quiet:{out}", f"--mypy_grpc_out=quiet:{out}"]
        subprocess.run([*command, *sorted(PROTO.rglob("*.proto"))], check=True)
        return stubs_in(Path(out, "nearcopy", "v1"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; fail if anything is amiss")
    check = parser.parse_args().check
    fresh, current = generate(), stubs_in(STUBS)
    stale = sorted(name for name in fresh.keys() | current.keys() if fresh.get(name) != current.get(name))
    if check:
        if stale:
            sys.exit(f"These stubs do not match proto/: {', '.join(stale)}. Run `make stubs`.")
        sys.exit(subprocess.run([TOOLS / "buf", "lint", PROTO]).returncode)
    for name in stale:
        if name in fresh:
            (STUBS / name).write_bytes(fresh[name])
        else:
            (STUBS / name).unlink()


if __name__ == "__main__":
    main()
