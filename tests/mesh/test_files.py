import re
from pathlib import Path

import meshes
import meshio
import numpy as np
import pytest
from meshes import assert_poiseuille, channel_case, lattice

import pgradiv

FILES = Path(__file__).with_name("files")
QUIRKS = ["ascii22", "binary22", "ascii41", "binary41", "all41"]


def quirky_case(file, groups=("inlet", 3, "interface", '"top wall"'), region='region = "fluid"\n'):
    path = Path(channel_case(FILES / f"{file}.msh", groups))
    path.write_text(region + path.read_text())
    return path


@pytest.mark.parametrize("file", QUIRKS)
def test_gmsh_formats_with_a_solid_and_awkward_groups(file):
    solution = assert_poiseuille(pgradiv.load_case(quirky_case(file)))
    assert solution.results["forces"]["interface"] == pytest.approx([0.4, -0.4])


@pytest.mark.parametrize("file", QUIRKS)
def test_a_group_within_another_is_taken_out_of_it(file):
    problem = pgradiv.load_case(quirky_case(file, ("INLET", 3, "all", 5)))
    assert assert_poiseuille(problem).results["forces"]["all"] == pytest.approx([0.8, 0], abs=1e-8)


def test_an_interface_needs_a_region():
    with pytest.raises(pgradiv.InputError, match=r"boundary\.interface.*inside.*region"):
        pgradiv.load_case(quirky_case("ascii41", region=""))
    with pytest.raises(pgradiv.InputError, match="Did you mean 'fluid'"):
        pgradiv.load_case(quirky_case("ascii41", region='region = "fluids"\n'))


def write_su2(mesh):
    (_, cells), (_, lines) = ((block.type, block.data) for block in mesh.cells)
    text = f"% a comment\nNDIME= 2\nNELEM= {len(cells)}\n"
    text += "".join(f"9\t{' '.join(map(str, cell))} {i}\n" for i, cell in enumerate(cells))
    text += (
        f"NPOIN= {len(mesh.points)}\n"
        + "".join(f"{x:.17g} {y:.17g}\n" for x, y, _ in mesh.points)
        + "NMARK= 4\n"
    )
    for number, name in enumerate(meshes.SIDES[:4], start=1):
        chosen = lines[mesh.cell_data["gmsh:physical"][1] == number]
        text += f"MARKER_TAG = {name}\nMARKER_ELEMS= {len(chosen)}\n" + "".join(
            f"3 {a} {b}\n" for a, b in chosen
        )
    Path("mesh.su2").write_text(text)
    return "mesh.su2", meshes.SIDES[:4]


def write_medit(mesh):
    references = [tags - 1 for tags in mesh.cell_data["gmsh:physical"]]
    meshio.write("mesh.mesh", meshio.Mesh(mesh.points, mesh.cells, cell_data={"medit:ref": references}))
    return "mesh.mesh", (0, 1, 2, 3)


def write_xdmf(mesh):
    meshio.write(
        "mesh.xdmf", meshio.Mesh(mesh.points, mesh.cells, cell_data={"tags": mesh.cell_data["gmsh:physical"]})
    )
    return "mesh.xdmf", (1, 2, 3, 4)


def write_gmsh(mesh):
    return meshes.write(mesh), meshes.SIDES[:4]


@pytest.mark.parametrize("write", [write_su2, write_medit, write_xdmf])
def test_other_formats(write):
    assert_poiseuille(pgradiv.load_case(channel_case(*write(lattice("quad", 3)))))


@pytest.mark.parametrize("write", [write_su2, write_medit, write_gmsh])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_meshes_from_windows(write, encoding):
    name, groups = write(lattice("quad", 2))
    Path(name).write_bytes(Path(name).read_text().replace("\n", "\r\n").encode(encoding))
    assert_poiseuille(pgradiv.load_case(channel_case(name, groups)))


@pytest.mark.parametrize("write", [write_su2, write_medit, write_gmsh, None])
def test_truncated_files_are_refused(write):
    name, groups = write(lattice("quad", 3)) if write else ("mesh.msh", meshes.SIDES[:4])
    whole = Path(name if write else FILES / "binary41.msh").read_bytes()
    for size in np.random.default_rng(0).integers(0, len(whole) - 20, 12):
        Path(name).write_bytes(whole[:size])
        with pytest.raises(pgradiv.InputError, match="case.toml"):
            pgradiv.load_case(channel_case(name, groups))


def test_a_mesh_without_groups_needs_where():
    mesh = lattice("triangle", 3)
    meshio.write("mesh.vtu", meshio.Mesh(mesh.points, mesh.cells[:1]))
    path = Path(channel_case("mesh.vtu"))
    with pytest.raises(pgradiv.InputError, match="no boundary groups.*where"):
        pgradiv.load_case(path)
    tests = dict(zip(meshes.SIDES, ("x < 1e-9", "x > 0.999", "y == 0", "y >= 1")))
    path.write_text(
        re.sub(r"\[boundary\.(\w+)\]", lambda m: f'{m[0]}\nwhere = "{tests[m[1]]}"', path.read_text())
    )
    assert_poiseuille(pgradiv.load_case(path))


@pytest.mark.parametrize(
    ("kind", "short", "count"), [("quad", "quad8", 8), ("hexahedron", "hexahedron20", 20)]
)
def test_missing_centre_nodes_are_filled_in(kind, short, count):
    mesh = lattice(kind, 2, order=2, mapping=lambda points: points + 0.2 * points[:, ::-1] ** 2)
    whole = pgradiv.read_mesh(meshes.write(mesh))
    mesh.cells[0] = meshio.CellBlock(short, mesh.cells[0].data[:, :count])
    np.testing.assert_allclose(
        pgradiv.read_mesh(meshes.write(mesh)).blocks[0].points, whole.blocks[0].points, atol=1e-14
    )


@pytest.mark.parametrize(
    ("kind", "place", "message"),
    [
        ("triangle", (0, 0, 0), "degenerate"),
        ("triangle", (1.3, 0.4, 0), "tangled"),
        ("quad", (0.9, 0.9, 0), "tangled"),
        ("quad", (0.5, 0.5, 1), "plane"),
    ],
)
def test_bad_cells_are_refused(kind, place, message):
    mesh = lattice(kind, 2)
    mesh.points[4] = place
    with pytest.raises(pgradiv.InputError, match=f"mesh.msh.*{message}"):
        pgradiv.read_mesh(meshes.write(mesh))


def test_a_refusal_names_its_cause(monkeypatch):
    def refusal(name, content):
        Path(name).write_bytes(content)
        with pytest.raises(pgradiv.InputError) as caught:
            pgradiv.read_mesh(name)
        return str(caught.value)

    gmsh = Path(meshes.write(lattice("quad", 2))).read_bytes()
    assert "claims 900,000,000 nodes" in refusal("a.msh", gmsh.replace(b"$Nodes\n9", b"$Nodes\n900000000"))
    assert "claims 900,000,000 nodes" in refusal("a.su2", b"NDIME= 2\nNPOIN= 900000000\n0 0\n")
    assert "no mesh format" in refusal("a.ccm", b"x") and "Export the mesh as text" in refusal("a.mph", b"x")
    assert "would run a program" in refusal("a.geo", f'SystemCall "touch {Path.cwd()}/ran";'.encode())
    assert not Path("ran").exists()
    assert "syntax error" in refusal("a.geo", b"Point(1 = {0, 0, 0};")
    monkeypatch.setattr(meshio, "read", lambda path: __import__("no_such_reader"))
    assert "needs the Python module no_such_reader" in refusal("a.h5m", b"x")


def test_an_empty_su2_marker():
    name, groups = write_su2(lattice("quad", 2))
    Path(name).write_text(
        Path(name).read_text().replace("NMARK= 4\n", "NMARK= 5\nMARKER_TAG= none\nMARKER_ELEMS= 0\n")
    )
    assert_poiseuille(pgradiv.load_case(channel_case(name, groups)))


def test_groups_that_save_all_wiped():
    mesh = lattice("quad", 2)
    mesh.cell_data["gmsh:physical"] = [0 * tags for tags in mesh.cell_data["gmsh:physical"]]
    with pytest.raises(pgradiv.InputError, match=r"Mesh\.SaveAll"):
        pgradiv.load_case(channel_case(meshes.write(mesh)))
