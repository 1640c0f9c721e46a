"""A shape's file means what it says: its names, its unit, and all of its polygons."""

import struct
from pathlib import Path

import numpy as np
import pytest
from support import DATA, slow
from surfaces import cad

import pgradiv
from pgradiv.meshing.cad_units import iges_metres
from pgradiv.meshing.step_file import StepFile, unescaped
from pgradiv.meshing.surface_files import read_surface

SHAPES = DATA / "shapes"


def surveyed(path):
    return pgradiv.check(pgradiv.read_mesh(path, degree=1, mesh_size=6, layers=0))


def test_names_follow_a_part_that_an_assembly_turns():
    assert surveyed(SHAPES / "turned.step")["boundaries"]["inlet"]["centre"] == pytest.approx([2, 0, 0])


@pytest.mark.slow
def test_each_copy_of_a_part_has_its_names():
    inlet = surveyed(SHAPES / "twice.step")["boundaries"]["inlet"]
    assert [inlet["area"], *inlet["centre"]] == pytest.approx([2, -2, 1, 0])


@pytest.mark.slow
def test_a_files_own_colours_are_not_taken_for_names():
    text, colours = StepFile((SHAPES / "umlaut.step").read_text()).coloured(bool)
    Path("coloured.step").write_text(text.replace("'outlet'", "''"))
    assert (2, "Einlaß") in colours.values()
    assert {name for name in surveyed("coloured.step")["boundaries"] if "face" not in name} == {
        "Einlaß",
        "pump's side",
    }


def test_escapes_in_names_are_decoded():
    assert unescaped(r"\X2\00DF0416\X0\ \X\E4 \S\V \X4\0001F600\X0\ it''s a\\b") == "ßЖ ä Ö 😀 it's a\\b"


@pytest.mark.parametrize(("name", "metres"), [("inch-in-mm", 1e-3), ("metre", 1), ("si-metre", 1)])
def test_a_step_files_unit_is_the_whole_models(name, metres):
    assert StepFile((SHAPES / f"{name}.step").read_text()).metres == pytest.approx(metres)


@pytest.mark.parametrize("name", ["m", "m-ru", "m-flag3"])
def test_an_iges_files_unit_is_found(name):
    assert iges_metres((SHAPES / f"{name}.igs").read_bytes()) == 1


@pytest.mark.parametrize(
    ("name", "length"), [slow("metre.step", 0.02), slow("m-ru.igs", 0.02), slow("inch-in-mm.step", 101.6)]
)
def test_a_model_keeps_the_numbers_of_its_unit(name, length):
    assert np.ptp(surveyed(SHAPES / name)["bounds"], axis=0)[0] == pytest.approx(length)


@pytest.mark.slow
def test_solids_that_overlap_keep_their_order():
    found = surveyed(cad("ball.step", "occ.addBox(0, 0, 0, 6, 3, 3); occ.addSphere(3, 1.5, 1.5, 0.7)"))
    box, ball = (int(line.split()[3].replace(",", "")) for line in found["regions"])
    assert found["regions"][0].startswith("solid1") and box > ball and "That is solid2" in found["notes"][1]


def test_a_concave_polygon_is_cut_within_itself():
    good, concave = (read_surface(SHAPES / f"L-{name}.obj") for name in ("good", "ngon"))
    assert concave.areas.sum() == pytest.approx(good.areas.sum()) == 2 * 7 + 16


@pytest.mark.parametrize("name", ["edge0", "facecolour-bin", "vertex_index"])
def test_a_ply_file_may_have_other_elements_and_properties(name):
    assert np.array_equal(
        read_surface(SHAPES / f"{name}.ply").corners, read_surface(SHAPES / "a.ply").corners
    )


def test_a_ply_file_may_mix_polygons_and_be_big_endian():
    points, faces = (
        [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)],
        [(0, 1, 4), (0, 3, 2, 1), (1, 2, 4)],
    )
    header = "ply\nformat binary_big_endian 1.0\nelement vertex 5\n" + "".join(
        f"property float64 {x}\n" for x in "xyz"
    )
    header += "element face 3\nproperty list uint8 int16 vertex_indices\nproperty float quality\nend_header\n"
    rows = [struct.pack(">3d", *p) for p in points] + [
        struct.pack(f">B{len(f)}hf", len(f), *f, 1) for f in faces
    ]
    Path("a.ply").write_bytes(header.encode() + b"".join(rows))
    assert read_surface(Path("a.ply")).triangles.tolist() == [[0, 1, 4], [0, 3, 2], [0, 2, 1], [1, 2, 4]]
    Path("a.ply").write_bytes(header.encode() + b"".join(rows)[:-3])
    with pytest.raises(pgradiv.InputError, match="truncated"):
        read_surface(Path("a.ply"))


@pytest.mark.parametrize(("name", "count"), [("count0", 12), ("count-short", 12), ("concatenated", 24)])
def test_a_binary_stl_is_read_to_its_end(name, count):
    assert len(read_surface(SHAPES / f"bin-{name}.stl")) == count
