"""The manual's commands and examples run as printed, and its lists match the product."""

import doctest
import os
import pkgutil
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pytest
import typer

import nearcopy
from nearcopy.cli.main import build_app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ENVIRONMENT = os.environ | {
    "no_proxy": "127.0.0.1",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
MODULES = list(pkgutil.walk_packages(nearcopy.__path__, "nearcopy."))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Runs the tutorial in one shell, and pauses before its last step, with the fleet still up."""
    folder = tmp_path_factory.mktemp("manual")
    shutil.copytree(ROOT / "examples", folder / "examples")
    # The examples of volumes need a coordinator that has sites.
    (sites := folder / "sites.csv").write_text("site,capacity\neu,100\nus,500\n")
    (latency := folder / "latency.csv").write_text("source,eu,us\nams,10,30\ndub,10,150\n")
    environment = ENVIRONMENT | {"NEARCOPY_SITES": str(sites), "NEARCOPY_SITE_LATENCY": str(latency)}
    *steps, last = blocks(ROOT / "docs/tutorial.md", "sh")
    script = "".join([*steps, "echo paused\nread\n", last])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        ["bash", "-ec", script], cwd=folder, env=environment, process_group=0, **pipes
    ) as shell:
        try:
            printed = ""
            for line in shell.stdout:
                printed += line
                if line == "paused\n":
                    break
            assert printed.endswith("paused\n"), printed
            yield folder / "tutorial", printed
            shell.communicate("\n", timeout=60)
            assert shell.returncode == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)


def test_the_tutorial_does_what_it_says(tutorial):
    folder, printed = tutorial
    assert "nearcopy wins" in printed
    assert "% above optimal" in printed
    assert "Nearcopy-Source: " in printed
    assert (folder / "replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(code, id=f"{page.stem}-{i}")
        for page in PAGES
        for i, code in enumerate(blocks(page, "python"))
    ],
)
def test_python_examples_run(example, tutorial, monkeypatch):
    folder, _ = tutorial
    for name in ("demand/part.csv", "files/libc.so", "files/editor.bin", "files/shell.bin"):
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(folder / "trace.csv", folder / name)
    monkeypatch.chdir(folder)
    exec(compile(example, "<example>", "exec"), {})


def test_docstring_examples_hold():
    found = [
        m.name
        for m in MODULES
        if not m.ispkg and ">>>" in Path(m.module_finder.find_spec(m.name).origin).read_text()
    ]
    results = [doctest.testmod(import_module(name)) for name in found]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_the_public_api_is_the_one_listed():
    rows = re.findall(
        r"^\| `(nearcopy[.\w]*)` \| (.*?) \|", (ROOT / "docs/python-api.md").read_text(), re.MULTILINE
    )
    packages = [nearcopy, *(import_module(module.name) for module in MODULES if module.ispkg)]
    public = {package.__name__: set(package.__all__) for package in packages if hasattr(package, "__all__")}
    assert {package: set(re.findall(r"`(\w+)`", names)) for package, names in rows} == public


def test_every_command_is_listed():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/commands.md").read_text(), re.MULTILINE)
    listed = {name for row in rows for name in re.findall(r"`([a-z][a-z-]*)", row)}
    assert listed == set(typer.main.get_command(build_app()).commands)


def test_links_lead_somewhere_and_every_page_is_linked():
    linked = {page: re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()) for page in PAGES}
    assert [(page.name, to) for page in PAGES for to in linked[page] if not (page.parent / to).exists()] == []
    assert {ROOT / to for to in linked[PAGES[0]]} >= set(PAGES[1:])


def test_links_to_sections_find_their_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = [
        (page.name, to, anchor)
        for page in PAGES
        for to, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
        if anchor not in anchors(page.parent / (to or page.name))
    ]
    assert broken == []
