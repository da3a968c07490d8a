import os
import subprocess
import sys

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
