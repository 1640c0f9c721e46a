"""Our own mesh file: it holds all of a mesh, stored runs go on from it, and damage is noticed."""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import meshes
import numpy as np
import pytest
from support import DATA, field, python, refusal, run, slow, summary

import pgradiv
from pgradiv.jobs import run as running
from pgradiv.mesh import saved
from pgradiv.mesh.topology import facet_vertices

# A heated block under a channel, which has a baffle.
BLOCK = """
SetFactory("OpenCASCADE");
size = 0.12;
Rectangle(1) = {0, 0, 0, 3, 1}; Rectangle(2) = {0.5, -0.5, 0, 2, 0.5};
Point(20) = {1.5, 0.4, 0}; Point(21) = {1.5, 1, 0}; Line(20) = {20, 21};
BooleanFragments{ Surface{1, 2}; Curve{20}; Delete; }{}
MeshSize{ PointsOf{ Surface{:}; } } = size;
Physical Surface("water") = {1}; Physical Surface("copper") = {2};
Physical Curve("inlet") = Curve In BoundingBox{-1, -1, -1, 0.01, 2, 1};
Physical Curve("outlet") = Curve In BoundingBox{2.99, -1, -1, 4, 2, 1};
Physical Curve("baffle") = {20};
Physical Curve("chip") = Curve In BoundingBox{0, -1, -1, 3, -0.49, 1};
"""
HEATED = """
mesh = "block.geo"
scale = 2
mesh_size = 0.5
viscosity = 0.2
scalar.heat.diffusivity = 0.1
zone.copper = { solid = true, heat.diffusivity = 5 }
boundary.inlet = { flow_rate = 1, heat = 0 }
boundary.outlet.type = "outflow"
boundary.baffle.type = "wall"
boundary.chip.heat.flux = 1
boundary.walls = { type = "wall", rest = true }
"""


def content(mesh, digits=None):
    """All that it holds, in no order."""

    def rows(*arrays):
        return sorted(np.hstack([own.reshape(len(own), own[:1].size) for own in arrays]).tolist())

    def points(block):
        return block.points if digits is None else block.points.round(digits)

    groups = {name: mesh.facets[mask] for name, mask in mesh.groups.items()}
    return (
        {block.shape.name: rows(block.vertices, points(block), block.tags) for block in mesh.blocks},
        [(name, rows(facet_vertices(mesh.blocks, own))) for name, own in groups.items()],
        {name: rows(facet_vertices(mesh.blocks, own)) for name, own in mesh.inner_facets.items()},
        (mesh.fingerprint, mesh.vertex_bound, mesh.aliases, mesh.hint, mesh.traits, mesh.inner_groups),
    )


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(saved, "_CELLS_IN_A_PIECE", 3)


@pytest.fixture
def heated():
    Path("block.geo").write_text(BLOCK)
    Path("case.toml").write_text(HEATED)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_it_holds_the_whole_mesh(kind, order, small_pieces):
    mesh = meshes.read(kind, 4, order)
    pgradiv.save_mesh(mesh, "mesh.h5")
    assert content(pgradiv.read_mesh("mesh.h5")) == content(mesh)


@pytest.mark.parametrize("ranks", [2, slow(3), slow(5)])
def test_solids_and_baffles_are_numbered_alike_on_any_ranks(ranks, heated):
    run("--case case.toml --save-mesh block.h5 --output first")
    run("--case case.toml --set mesh=block.h5 --output second", ranks=ranks)
    assert (field("first", "mesh/points") == field("second", "mesh/points")).all()
    for name in ("velocity", "heat"):
        assert field("second", name) == pytest.approx(field("first", name), abs=1e-5)
    assert summary("second")["scalars"]["heat"]["fluxes"]["chip"] == pytest.approx(-4)


def test_a_stored_run_goes_on_from_it(heated):
    run("--case case.toml --max-iterations 1 --output out", status=3)
    assert "Wrote" in run("--case case.toml --save-mesh block.h5").stdout and not Path("results").exists()
    Path("block.geo").unlink()
    Path("case.toml").write_text(HEATED.replace("scale = 2\nmesh_size = 0.5\n", "").replace(".geo", ".h5"))
    assert "Resuming" in run("--case case.toml --resume --output out").stdout
    assert "saved with scale = 2" in refusal("--case case.toml --set scale=3")
    assert "cannot take mesh_size = 2" in refusal("--case case.toml --set mesh_size=2")
    assert "saved with scale" in refusal("--case case.toml --sweep scale=2,3 --check")
    assert "saved without shape" in refusal("--case case.toml --set shape.size=0.1")


def test_straight_cells_do_not_pass_for_curved_ones(heated):
    run("--case case.toml --degree 1 --save-mesh block.h5")
    assert "saved with degree = 1" in refusal("--case case.toml --set mesh=block.h5")


def test_a_file_of_the_first_format_opens():
    shutil.copy(DATA / "saved-mesh-1.h5", "mesh.h5")
    # The last digit of a sine depends on NumPy's version, and so do these points and their hash.
    source = meshes.read("mixed", 4, 2)
    source.fingerprint = "24 cells, hash b47e44f97355"
    assert content(pgradiv.read_mesh("mesh.h5"), 12) == content(source, 12)


def test_no_damage_passes():
    mesh, random = meshes.read("mixed", 6), np.random.default_rng(0)
    pgradiv.save_mesh(mesh, "mesh.h5")
    whole, refused = Path("mesh.h5").read_bytes(), 0
    for place in random.integers(len(whole), size=60):
        flipped = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place], whole[:place].ljust(len(whole), b"\0")):
            Path("damaged.h5").write_bytes(damaged)
            try:
                assert content(pgradiv.read_mesh("damaged.h5")) == content(mesh)  # It hit only padding.
            except pgradiv.InputError as error:
                refused += "truncated or damaged" in str(error)
    assert refused > 140


def test_damage_in_one_ranks_share_ends_all(small_pieces):
    pgradiv.save_mesh(meshes.read("quad", 6), "mesh.h5")
    with h5py.File("mesh.h5", "r+") as file:
        file["quad/points"][-1] += 1e-9
    assert "truncated or damaged" in refusal(f"--case {meshes.channel_case('mesh.h5')}", ranks=3)


def test_other_files_and_names_are_refused():
    case = meshes.channel_case(meshes.write(meshes.lattice("quad", 2)))
    assert "must end in .h5" in refusal(f"--case {case} --save-mesh mesh.msh")
    assert "folder that exists" in refusal(f"--case {case} --save-mesh nowhere/mesh.h5")
    with h5py.File("mesh.h5", "w") as file:
        file["other"] = 1
    assert "no mesh that --save-mesh wrote" in refusal(f"--case {case} --set mesh=mesh.h5")
    assert "Add --overwrite" in refusal(f"--case {case} --save-mesh mesh.h5")
    run(f"--case {case} --save-mesh mesh.h5 --overwrite")
    with h5py.File("mesh.h5", "r+") as file:
        text = json.dumps(json.loads(file.pop("pgradiv_mesh")[:].tobytes()) | {"version": 2}).encode()
        file.create_dataset("pgradiv_mesh", data=np.frombuffer(text, np.uint8)).attrs["crc32"] = zlib.crc32(
            text
        )
    assert "a later release" in refusal(f"--case {case} --set mesh=mesh.h5")
    with pytest.raises(pgradiv.InputError, match="only a mesh that was read"):
        pgradiv.save_mesh(pgradiv.box([0, 0], [1, 1], [2, 2]), "box.h5")


def test_the_log_says_when_reading_takes_long(monkeypatch):
    case = meshes.channel_case(meshes.write(meshes.lattice("quad", 2)))
    assert "--save-mesh" not in run(f"--case {case} --output quick").stdout
    monkeypatch.setattr(running, "_NOTABLE_SECONDS", 0)
    monkeypatch.setattr(running, "_MUCH_READING", 0)
    assert "--save-mesh" in run(f"--case {case} --output slow").stdout


@pytest.mark.parametrize("ranks", [slow(3), slow(4)])
def test_each_rank_gets_an_equal_and_compact_share(ranks):
    mesh = meshes.read("tetra", 12, mapping=lambda points: points * [12, 1, 1])
    pgradiv.save_mesh(mesh, "mesh.h5")
    code = f"""if True:
        import numpy, pgradiv
        mesh = pgradiv.read_mesh("mesh.h5")
        is_equal = abs(len(mesh.blocks[0]) * {ranks} / 10368 - 1) < 0.01
        print(is_equal and numpy.ptp(mesh.local_bounds[:, 0]) <= 12 / {ranks} + 1)"""
    assert python(code, ranks=ranks).stdout.count("True") == ranks


def test_parts_and_baffles_keep_the_numbers_of_stored_runs():
    """The checksums are those of the release that parted and cut a mesh on one rank, commit 026d3ee."""
    mesh = meshes.lattice("tetra", 4, mapping=lambda points: points)
    sides = mesh.cells[0].data[:, [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]].reshape(-1, 3)
    across = sides[((mesh.points[sides, 0] == 0.5) & (mesh.points[sides, 1] <= 0.75)).all(axis=1)]
    mesh.cells[1].data = np.vstack([mesh.cells[1].data, across])
    mesh.cell_data["gmsh:physical"][1] = np.append(mesh.cell_data["gmsh:physical"][1], [1] * len(across))
    meshes.write(mesh)
    code = f"""if True:
        import zlib, numpy as np, pgradiv as p
        walls = dict.fromkeys({meshes.SIDES}, p.Wall()) | {{"xmax": p.Velocity((0, 1, 0))}}
        zones = {{"s": p.Zone(where=lambda x, y, z: (y < 0.25) | (z < 0.25) & (x < 0.25), solid=True)}}
        for part in p.define(p.read_mesh("mesh.msh"), viscosity=1, boundaries=walls, zones=zones).meshes:
            (block,) = part.blocks
            rows = np.c_[block.vertices.ravel(), block.points.reshape(-1, 3), block.centres.repeat(4, axis=0)]
            rows = np.unique(np.vstack(part.comm.allgather(rows)), axis=0)
            part.comm.rank or print(zlib.crc32(np.rint(1e4 * rows).astype("<i8").tobytes()))"""
    assert python(code, ranks=3).stdout.split() == ["3928197910", "3142007661"]
