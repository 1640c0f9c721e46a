import ast
import re

from support import ROOT

ORDER = ["runtime", "meshing", "mesh", "fem", "problem", "equations", "setup", "cases", "solvers", "studies"]
ORDER += ["results", "output", "jobs", "api", "cli"]
FILES = sorted((ROOT / "pgradiv").rglob("*.py"))


def stage(name):
    return len(ORDER) if name.startswith("__") else ORDER.index(name) if name in ORDER else -1


def test_each_folder_imports_only_earlier_ones():
    backward = []
    for path in FILES:
        here = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names]
                ours = [name.split(".")[1] for name in names if name.startswith("pgradiv.")]
                ours = [name for name in ours if name != "__version__"]
                backward += [(path.name, name) for name in ours if stage(name) > stage(here)]
    assert backward == []


def test_only_the_layout_knows_where_the_fields_are():
    later = [path for path in FILES if stage(path.relative_to(ROOT).parts[1]) >= stage("equations")]
    later = [path for path in later if path.parent.name not in ("boundary", "cases")]  # they hold no states
    assert [path.name for path in later if re.search(r":, :?-1\]|dim \+ 1", path.read_text("utf-8"))] == []
