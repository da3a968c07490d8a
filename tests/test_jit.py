import os
import subprocess
import sys
import time
from subprocess import PIPE

from nearcopy import jit

MODULES = {
    "__init__": "",
    "constants": "STEP = 1\n",
    "unrelated": "",
    "inner": "from nearcopy.jit import kernel\nfrom demo.constants import (\n    STEP,\n)\n"
    "@kernel\ndef add(x):\n    return x + STEP\n",
    "outer": "from nearcopy.jit import kernel\nfrom demo import inner\n"
    "@kernel\ndef twice(x):\n    return 2 * inner.add(x)\n",
}
# Each round imports all afresh, as a new process would, without the cost of starting Numba again.
ROUNDS = """
import sys
from pathlib import Path

edits = [("outer", "", ""), ("unrelated", "", "#"), ("inner", "x +", "x -"), ("constants", "1", "5")]
for file, old, new in edits:
    (path := Path(f"demo/{file}.py")).write_text(path.read_text().replace(old, new))
    for name in [name for name in sys.modules if name.startswith(("demo", "nearcopy.jit"))]:
        del sys.modules[name]
    from demo.outer import twice
    print(twice(10), "cached" if twice.stats.cache_hits else "compiled")
"""


def test_the_cache_follows_what_a_kernel_imports_and_nothing_else(tmp_path):
    (tmp_path / "demo").mkdir()
    for name, text in MODULES.items():
        (tmp_path / f"demo/{name}.py").write_text(text)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    output = subprocess.check_output(
        [sys.executable, "-Bc", ROUNDS], cwd=tmp_path, env=environment, text=True
    )
    assert output.splitlines() == ["22 compiled", "22 cached", "18 compiled", "10 compiled"]
    assert len([*(tmp_path / "cache").rglob("*.nbc")]) == 2


SLOW_TO_COMPILE = """
import time

from nearcopy.jit import kernel
from numba.extending import overload

def wait(): ...

@overload(wait)
def _():
    time.sleep(1)
    return lambda: None

@kernel
def add(x, y):
    return x + y

@kernel
def total(x):
    wait()
    return add(x, 1) + add(x, 2) + add(x, x)
"""
TOGETHER = """
import sys
from demo.slow import add, total

print(flush=True)
sys.stdin.read()
print(total(10), len(total.stats.cache_misses), len(add._callee.signatures))
"""


def test_processes_that_start_together_compile_a_kernel_once_whatever_constants_it_is_given(tmp_path):
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo/slow.py").write_text(SLOW_TO_COMPILE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options = {"cwd": tmp_path, "env": environment, "text": True, "stdin": PIPE, "stdout": PIPE}
    command = [sys.executable, "-c", TOGETHER]
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as other:
        for process in (one, other):
            process.stdout.readline()
        for process in (one, other):
            process.stdin.close()
        assert sorted([one.stdout.read(), other.stdout.read()]) == ["43 0 0\n", "43 1 1\n"]


def test_a_process_that_freezes_while_it_compiles_holds_up_no_other_for_long(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_TURN_SECONDS", 0.1)
    with (tmp_path / "lock").open("ab") as frozen, (tmp_path / "lock").open("ab") as waiting:
        jit._take_turn(frozen)
        start = time.monotonic()
        jit._take_turn(waiting)
        assert 0.1 <= time.monotonic() - start < 10
