import random
import re
from pathlib import Path

import mesh_writers as writers
import meshes
import meshio
import numpy as np
import pytest
from support import contents, run, summary

import pgradiv
from pgradiv.fem.space import space_on

OUR_PARSERS = [
    (writers.exodus, "quad"),
    (writers.exodus, "hexahedron"),
    (writers.abaqus, "quad"),
    (writers.abaqus, "hexahedron"),
    (writers.foam, "hybrid"),
    (writers.fluent, "mixed"),
    (writers.fluent, "hybrid"),
    (writers.freefem, "triangle"),
    (writers.freefem, "tetra"),
    (writers.unv, "tetra"),
    (writers.comsol, "quad"),
    (writers.dolfinx, "triangle"),
]
OTHERS = [
    (writers.exodus_hdf5, "quad"),
    (writers.med, "quad"),
    (writers.cgns, "triangle"),
]
RECTANGLE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1000, 1000};
Physical Curve("xmin") = {4}; Physical Curve("xmax") = {2};
Physical Curve("ymin") = {1}; Physical Curve("ymax") = {3};
Mesh.MeshSizeMax = 400; Mesh.MeshSizeMin = 400;
"""


def name_of(value):
    return getattr(value, "__name__", value)


def assert_unit_box(mesh, names):
    space = space_on(mesh, 2)
    assert space.volume == pytest.approx(1)
    for index, name in enumerate(list(names)[: 2 * mesh.dim]):
        chosen = mesh.groups[str(name)]
        assert space.area(chosen) == pytest.approx(1)
        assert np.allclose(mesh.facet_corners()[chosen, :, index // 2], index % 2)


@pytest.mark.parametrize(("write", "kind"), OUR_PARSERS + OTHERS, ids=name_of)
def test_a_format_keeps_the_cells_and_the_boundaries(write, kind):
    path, names = write(meshes.lattice(kind, 3))
    assert_unit_box(pgradiv.read_mesh(path), names)


@pytest.mark.parametrize(("write", "kind"), OUR_PARSERS, ids=name_of)
def test_a_mutated_file_is_read_or_refused(write, kind):
    path, generator, refused = Path(write(meshes.lattice(kind, 2))[0]), random.Random(0), 0
    files = {file: file.read_bytes() for file in sorted(path.rglob("*")) + [path] if file.is_file()}
    for _ in range(60):
        file, whole = generator.choice(list(files.items()))
        word = generator.choice(list(re.finditer(rb"[^\s\0]+", whole)))
        insert = generator.choice(
            [b"", b"-1", b"0", b"99999999999", b"nan", b"(", b"\xff", word[0] + b" " + word[0]]
        )
        file.write_bytes(whole[: word.start()] + generator.choice([insert + whole[word.end() :]] * 4 + [b""]))
        try:
            assert pgradiv.read_mesh(path).cell_count > 0
        except pgradiv.InputError as error:
            assert str(error).startswith(f"the mesh {path}: ")
            refused += 1
        file.write_bytes(whole)
    assert refused > 15


def test_general_polyhedra_are_cut_up():
    mesh = meshes.lattice("hexahedron", 2, mapping=lambda points: points)
    # Two cells become one, which has ten faces.
    faces = [
        (f, [max(cell - 1, 0) for cell in cells], tag)
        for f, cells, tag in writers.faces_of(mesh)
        if cells != [0, 1]
    ]
    read = pgradiv.read_mesh(writers.foam(mesh, faces)[0])
    assert [(block.shape.name, len(block)) for block in read.blocks] == [("hexahedron", 6), ("pyramid", 10)]
    assert_unit_box(read, meshes.SIDES)


def test_tags_in_a_second_file_with_other_numbers_for_its_points():
    mesh = meshes.lattice("triangle", 3)
    meshio.write("cells.xdmf", meshio.Mesh(mesh.points, mesh.cells[:1]))
    lines, tags = len(mesh.points) - 1 - mesh.cells[1].data, mesh.cell_data["gmsh:physical"][1]
    meshio.write("tags.xdmf", meshio.Mesh(mesh.points[::-1], [("line", lines)], cell_data={"name": [tags]}))
    assert_unit_box(pgradiv.read_mesh("cells.xdmf", facets="tags.xdmf"), range(1, 5))


def test_curved_prisms_from_gmsh():
    text = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;
        Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; }"""
    mesh = meshes.from_geometry(text)
    assert mesh.blocks[0].shape.name == "wedge" and space_on(mesh, 2).volume == pytest.approx(np.pi, rel=2e-4)


def test_a_geometry_is_meshed_once_and_kept():
    Path("shape.geo").write_text(RECTANGLE)
    options = f"--case {meshes.channel_case('shape.geo')} --set scale=1e-3 --output out --resume"
    run(f"{options} --set mesh_size=0.5 --max-iterations 1", status=3)
    kept = contents("out")["solution.msh"]
    Path("shape.geo").write_text(RECTANGLE.replace("400", "900"))
    assert "shape.geo has changed" in run(f"{options} --set mesh_size=0.5", ranks=2).stdout
    assert contents("out")["solution.msh"] == kept and summary("out")["cells"] > 50
    run("--case case.toml --set scale=1e-3 --initial out --nonlinear newton --output other")
    assert summary("other")["cells"] < 20 and summary("other")["nonlinear_iterations"] == 1
    assert summary("other")["probes"][0]["pressure"] == pytest.approx(0.6)
