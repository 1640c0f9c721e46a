"""The list of keys against its page, its schema and the Python interface."""

import inspect
import json

import jsonschema
import pytest
from support import DATA, ROOT

import key_pages
import pgradiv
from pgradiv.cases.reader import Reader
from pgradiv.cases.toml_values import tomllib
from pgradiv.problem.keys import KEYS, REQUIRED

SCHEMA = jsonschema.Draft7Validator(json.loads((ROOT / "docs/case.schema.json").read_text(encoding="utf-8")))
COUNTERPARTS = {
    "": ("define", "read_mesh"),
    "viscosity": ("PowerLaw", "CarreauYasuda"),
    "table.NAME": ("Table",),
    "boundary.NAME": ("FlowRate", "Outflow"),
    "boundary.NAME.windkessel": ("Windkessel",),
    "boundary.NAME.SCALAR": ("Value", "Flux", "Transfer", "Entering"),
    "scalar.NAME": ("Scalar",),
    "zone.NAME": ("Zone",),
    "zone.NAME.SCALAR": ("Material",),
    "time": ("Time",),
    "report": ("Report",),
    "region.NAME": ("Region",),
    "report.lines.NAME": ("Line",),
}
# These say in a file what Python says by a class, or by an argument of another name.
FILE_ONLY = {
    "box",
    "cells",
    "parameters",
    "table",
    "boundary",
    "scalar",
    "zone",
    "design",
    "law",
    "type",
    "velocity",
    "flow_rate",
    "with",
}


def test_the_page_and_the_schema_are_those_of_the_list():
    for name, text in (("keys.md", key_pages.page()), ("case.schema.json", key_pages.schema())):
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "Run scripts/make-key-pages."
    SCHEMA.check_schema(SCHEMA.schema)


def test_each_key_can_be_read():
    kinds = {key.kind for keys in KEYS.values() for key in keys.values()}
    assert {kind for kind in kinds if not hasattr(Reader, kind)} == {"table", "list"}


@pytest.mark.parametrize("path", COUNTERPARTS)
def test_python_has_each_key_with_the_same_default(path):
    signatures = (inspect.signature(getattr(pgradiv, name)) for name in COUNTERPARTS[path])
    defaults = {name: p.default for signature in signatures for name, p in signature.parameters.items()}
    assert set(KEYS[path]) - set(defaults) <= FILE_ONLY
    for name, key in KEYS[path].items():
        if name in defaults and key.default is not None:
            assert defaults[name] == (inspect.Parameter.empty if key.default == REQUIRED else key.default), (
                name
            )


def test_the_schema_accepts_our_cases():
    cases = [path for folder in (ROOT / "runs", ROOT / "scripts", DATA) for path in folder.rglob("*.toml")]
    assert len(cases) > 40
    assert [
        (path.name, error.message)
        for path in cases
        for error in SCHEMA.iter_errors(tomllib.loads(path.read_text("utf-8-sig")))
    ] == []


@pytest.mark.parametrize(
    "line",
    [
        "viscocity = 1",
        'boundary.inlet.type = "inlet"',
        "boundary.outlet.windkessel = { proximal = 1, distal = 2 }",
        "boundary.wall.heat.temperature = 3",
        "zone.plate.heat.conductance = 3",
        'report.probes = ["here"]',
        "ports = [{ point = [0, 0, 0] }]",
    ],
)
def test_the_schema_finds_mistakes(line):
    assert not SCHEMA.is_valid(tomllib.loads(line))
