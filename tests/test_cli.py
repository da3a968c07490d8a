import os
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_help_the_daemons_and_the_client_load_nothing_heavy():
    probe = (
        "import sys, nearcopy.client, nearcopy_agent.daemon, nearcopy.cli.main as cli;"
        "cli.build_app()(['--help'], standalone_mode=False);"
        "import nearcopy_coordinator.daemon; from nearcopy.formats import read_topology;"
        "print(sorted({'ray', 'numba', 'polars'} & sys.modules.keys()))"
    )
    out = subprocess.check_output([sys.executable, "-c", probe], text=True)
    assert "plan" in out
    assert out.splitlines()[-1] == "[]"


def test_a_name_outside_the_terminals_encoding_is_escaped():
    inputs = (EXAMPLES / "topology.yaml", EXAMPLES / "demand.csv")
    command = [sys.executable, "-m", "nearcopy", "explain", "café", *inputs]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert out.startswith(rb"caf\xe9: no copy")
