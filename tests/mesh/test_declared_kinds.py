"""What a mesh file says of its own boundaries and cells."""

import shutil
from pathlib import Path

import h5py
import pytest
from support import DATA

import pgradiv


def test_the_case_to_start_from_has_a_fluent_files_own_types():
    text = (DATA.parent / "mesh/foreign/fluent-names/m.msh").read_text()
    for old, new in [
        ("inlet.1", "right"),
        ("outlet outlet", "outlet inner.1"),
        ("wall wall:008", "symmetry top"),
    ]:
        text = text.replace(old, new)
    Path("m.msh").write_text(text)
    case = pgradiv.check(pgradiv.read_mesh("m.msh"))["case"]
    assert "[boundary.right]\nflow_rate" in case and '[boundary.top]\ntype = "symmetry"' in case
    assert '[boundary."inner.1"]\ntype = "outflow"' in case


def test_the_case_to_start_from_has_an_openfoam_cases_own_types():
    shutil.copytree(DATA.parent / "mesh/foreign/foam-concave-hex", "foam")
    patches = Path("foam/constant/polyMesh/boundary")
    text = patches.read_text().replace("walls { type patch", "sides { type symmetry")
    patches.write_text(text.replace("inlet", "west").replace("outlet", "east"))
    Path("foam/0").mkdir()
    Path("foam/0/U").write_text(
        "FoamFile { format ascii; class volVectorField; }\nboundaryField {\n"
        "west { type zeroGradient; } east { type fixedValue; value uniform (-1 0 0); } }"
    )
    case = pgradiv.check(pgradiv.read_mesh("foam/constant/polyMesh"))["case"]
    assert "[boundary.east]\nflow_rate" in case and '[boundary.west]\ntype = "outflow"' in case
    assert '[boundary.sides]\ntype = "symmetry"' in case


def test_a_med_file_with_polygons_is_refused_by_name():
    shutil.copy(DATA.parent / "mesh/foreign/med-family-numbers/m.med", "m.med")
    with h5py.File("m.med", "r+") as file:
        names = []
        file.visit(names.append)
        file.create_group(next(name for name in names if name.endswith("/MAI")) + "/POG")
    with pytest.raises(pgradiv.InputError, match="polygons"):
        pgradiv.read_mesh("m.med")
