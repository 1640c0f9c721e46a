import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, python, run, summary

import pgradiv

PAGES = [ROOT / "README.md", ROOT / "runs/README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = (ROOT / "docs/python.md").read_text(encoding="utf-8")
TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
@pytest.mark.slow
def test_the_python_examples_run(example):
    assert python(example, ranks=2).stdout


def test_the_manual_names_the_whole_interface():
    assert [name for name in pgradiv.__all__ if f"`{name}" not in MANUAL or not getattr(pgradiv, name)] == []
    options = set(re.findall(r"^  (--[\w-]+)", run("--help").stdout, re.MULTILINE))
    assert {
        option
        for option in options
        if f"`{option}" not in (ROOT / "docs/command.md").read_text(encoding="utf-8")
    } == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_index_lists_every_example():
    index = (ROOT / "runs/README.md").read_text(encoding="utf-8")
    assert [path.name for path in (ROOT / "runs").glob("*.toml") if f"({path.name})" not in index] == []


def test_the_tutorial_quotes_the_examples():
    lines = {line for path in (ROOT / "runs").glob("*.toml") for line in path.read_text("utf-8").splitlines()}
    quoted = "".join(re.findall(r"```toml\n(.*?)```", TUTORIAL, re.DOTALL)).splitlines()
    assert [line for line in quoted if line not in lines] == []


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_tutorials_commands_work_in_their_order():
    """Scans and CAD models get coarser cells, to save time. Gmsh's and ParaView's programs do not run."""
    for path in Path(shutil.copytree(ROOT / "runs", "runs")).glob("*.toml"):
        if re.search(r"\.(stl|step)", text := path.read_text("utf-8")):
            path.write_text(f"mesh_size = {3 if 'period' in text else 2}\n{text}", "utf-8")
    for line in "".join(re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL)).splitlines():
        if not line.startswith(("gmsh", "pvpython")):
            command = line.replace("scripts/run", f"{shlex.quote(sys.executable)} -m pgradiv")
            done = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, line + done.stdout[-1000:] + done.stderr[-1000:]
    named = re.findall(r"`(results/[^`]+)`", TUTORIAL)
    assert len(named) > 3 and [path for path in named if not Path(path).exists()] == []
    assert summary("results/vessel")["errors"]["quantities"]["drop"] > 0
