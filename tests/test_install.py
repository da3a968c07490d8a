"""The built wheel works on its own, away from the checkout."""

import json
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from nearcopy.client import Client
from nearcopy.formats import read_demand
from tests.system.processes import wait_until

ROOT = Path(__file__).parent.parent
INPUTS = (ROOT / "examples/topology.yaml", ROOT / "examples/demand.csv")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    venv.create(folder / "venv", symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "venv/bin/python"]
    subprocess.run([*pip, "install", "-q", "--no-deps", "--no-index", *folder.glob("*.whl")], check=True)
    # The dependencies are borrowed. A folder added this way does not bring the editable checkout along.
    (packages,) = folder.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return folder


def test_only_the_three_packages_are_installed(installed):
    with zipfile.ZipFile(*installed.glob("*.whl")) as wheel:
        tops = {name.split("/")[0] for name in wheel.namelist() if ".dist-info" not in name}
    assert tops == {"nearcopy", "nearcopy_agent", "nearcopy_coordinator"}
    probe = [installed / "venv/bin/python", "-c", "import nearcopy; print(nearcopy.__file__)"]
    assert subprocess.check_output(probe, cwd=installed, text=True).startswith(str(installed))


def test_it_plans_on_ray(installed, cli):
    command = [installed / "venv/bin/nearcopy", "plan", *INPUTS, "--engine", "ray", "--actors", "1", "--json"]
    report = json.loads(subprocess.check_output(command, cwd=installed))
    assert report["cost"] == report["lower_bound"] == cli("plan", *INPUTS, "--json").json["cost"]


def test_it_brings_a_fleet_up(installed):
    for name in read_demand(INPUTS[1]).objects:
        path = installed / "origin" / name.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    flags = ["--origin", "origin", "--state", "state", "--listen", "127.0.0.1:0", "--json"]
    command = [installed / "venv/bin/nearcopy", "up", *INPUTS, *flags]
    with subprocess.Popen(command, cwd=installed, stdout=subprocess.PIPE) as fleet:
        try:
            with Client(json.loads(fleet.stdout.readline())["coordinator"]) as client:
                wait_until(lambda: client.status().converged, 240)
                assert sum(node.present for node in client.status().nodes) == 7
        finally:
            fleet.terminate()
    assert fleet.returncode == 0
