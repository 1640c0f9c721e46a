import re

import pytest
from support import ROOT, python, run

import pgradiv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = (ROOT / "docs/python.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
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
