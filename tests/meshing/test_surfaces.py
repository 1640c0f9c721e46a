"""From a surface or a CAD model to a flow."""

import re
from pathlib import Path

import numpy as np
import pytest
import surfaces
from support import ROOT, refusal, run, slow, summary
from surfaces import cad, volume

import pgradiv
from pgradiv import FlowRate, InputError, Outflow, Wall
from pgradiv.meshing.mending import mended
from pgradiv.meshing.request import Findings
from pgradiv.meshing.surface_files import read_surface
from pgradiv.meshing.vtp import read_vtp

ENDS = {"in": FlowRate(1, near=(0, 0, 0)), "out": Outflow(near=(3, 0, 0)), "walls": Wall(rest=True)}
CASE = """viscosity = 1
boundary.in = {flow_rate = 1, near = [0, 0, 0]}
boundary.out = {type = "outflow", near = [3, 0, 0]}
boundary.walls = {type = "wall", rest = true}
"""
POISEUILLE = 8 * 3 / (np.pi * 0.5**4)


def drop(mesh, boundaries=ENDS, **keys):
    flow = pgradiv.solve(pgradiv.define(mesh, viscosity=1, boundaries=boundaries, **keys))
    assert flow.converged
    return flow.results["mean_pressures"]["in"]


def test_an_open_tube_gets_caps_layers_and_its_true_shape():
    mesh = pgradiv.read_mesh(surfaces.write("tube.stl", *surfaces.tube(around=96)), mesh_size=1.7)
    found = pgradiv.check(mesh)["boundaries"]
    assert set(found) == {"wall", "end1", "end2"} and {b.shape.name for b in mesh.blocks} == {
        "tetra",
        "wedge",
    }
    assert found["end1"]["normal"] == [-1, 0, 0] and found["end2"]["centre"] == pytest.approx(
        [3, 0, 0], abs=1e-3
    )
    assert found["wall"]["normal"] is None and found["wall"]["area"] == pytest.approx(3 * np.pi, rel=2e-3)
    assert drop(mesh) == pytest.approx(POISEUILLE, rel=0.01)


def test_ends_are_named_from_the_largest_and_lengthened_in_diameters():
    path = surfaces.write(
        "cone.ply", *surfaces.tube(radius=lambda x: 0.25 + 0.25 * np.sin(x * np.pi / 6) ** 2)
    )
    mesh = pgradiv.read_mesh(path, degree=1, mesh_size=2.5, extend=2, layers=0, scale=10)
    found = pgradiv.check(mesh)["boundaries"]
    assert [found[name]["centre"][0] for name in ("end1", "end2")] == pytest.approx([50, -10], rel=0.01)
    assert [block.shape.name for block in mesh.blocks] == ["tetra"]


def test_cells_follow_the_width_and_cell_size_caps_them():
    path = surfaces.write(
        "neck.obj", *surfaces.tube(6, lambda x: 0.55 + 0.45 * np.tanh(3 * (x - 2)), rings=90)
    )

    def sizes(**keys):
        corners = pgradiv.read_mesh(path, mesh_size=1.5, layers=0, **keys).facet_corners()
        lengths, x = np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1), corners[:, 0, 0]
        return np.median(lengths[x < 0.7]), np.median(lengths[x > 5])

    assert sizes() == pytest.approx((0.2 / 4, 2 / 4), rel=0.3)
    assert sizes(cell_size=0.15) == pytest.approx((0.2 / 4, 1.5 * 0.15), rel=0.3)


def test_a_closed_surface_has_faces_between_sharp_edges_and_may_hold_a_body():
    (outer, shell), (inner, body) = surfaces.closed(*surfaces.tube()), surfaces.closed(*surfaces.tube())
    points, triangles = np.vstack([outer, 0.3 * inner + [1, 0, 0]]), np.vstack([shell, body + len(outer)])
    mesh = pgradiv.read_mesh(surfaces.write("closed.stl", points, triangles), mesh_size=2.5)
    assert set(mesh.groups) == {f"face{number}" for number in range(1, 7)}
    assert volume(mesh) == pytest.approx(0.75 * np.pi * (1 - 0.3**3), rel=0.01)


def test_a_scan_with_rounded_tops_gets_ends():
    points, triangles = surfaces.tube(rings=61)
    turn = (np.abs(points[:, 0] - 1.5) - 1.25).clip(0) / 0.25 * np.pi / 2  # round an edge of radius 0.15
    points[:, 1:] *= (0.7 + 0.3 * np.cos(turn))[:, None]
    points[:, 0] = points[:, 0].clip(0.25, 2.75) + np.sign(points[:, 0] - 1.5) * 0.15 * np.sin(turn)
    mesh = pgradiv.read_mesh(surfaces.write("scan.stl", *surfaces.closed(points, triangles)), mesh_size=2)
    assert set(mesh.groups) == {"wall", "end1", "end2"} and "2 blunt ends" in mesh.traits.remarks.notes[0]


def test_names_come_from_the_file():
    points, triangles = surfaces.closed(*surfaces.tube(rings=2))
    parts = {"pipe wall": triangles[:-96], "inlet": triangles[-96:-48], "outlet": triangles[-48:]}
    with open("named.stl", "w") as stl, open("named.obj", "w") as obj:
        np.savetxt(obj, points, "v %f %f %f")
        for name, part in parts.items():
            rows = points[part].reshape(-1, 9)
            np.savetxt(
                stl,
                rows,
                "facet\nouter loop\n" + "vertex %f %f %f\n" * 3 + "endloop\nendfacet",
                header=f"solid {name}",
                footer="endsolid",
                comments="",
            )
            np.savetxt(obj, part + 1, "f %d/1/1 %d//1 %d", header=f"g {name}", comments="")
    assert read_surface(Path("named.obj")).names == read_surface(Path("named.stl")).names == tuple(parts)
    mesh = pgradiv.read_mesh("named.stl", mesh_size=2)
    assert set(mesh.groups) == set(parts) and volume(mesh) == pytest.approx(0.75 * np.pi, rel=0.01)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize(("packer", "header"), [("None", 32), ("ZLib", 64), ("LZMA", 32), ("None", 64)])
def test_polydata_reads_as_vtk_writes_it(mode, packer, header):
    from vtkmodules.vtkFiltersCore import vtkStripper
    from vtkmodules.vtkFiltersSources import vtkCubeSource, vtkSphereSource
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    sphere, strips = vtkSphereSource(), vtkStripper()
    sphere.SetThetaResolution(90)
    sphere.SetPhiResolution(90)
    strips.SetInputConnection(sphere.GetOutputPort())
    for source, area in ((sphere, np.pi), (strips, np.pi), (vtkCubeSource(), 6)):
        writer = vtkXMLPolyDataWriter()
        writer.SetInputConnection(source.GetOutputPort())
        writer.SetFileName("shape.vtp")
        writer.SetEncodeAppendedData(mode != "Raw")
        for setting in (
            f"DataModeTo{mode}".replace("Raw", "Appended"),
            f"CompressorTypeTo{packer}",
            f"HeaderTypeToUInt{header}",
        ):
            getattr(writer, f"Set{setting}")()
        writer.Write()
        assert read_vtp(Path("shape.vtp")).face_numbers is None
        assert read_surface(Path("shape.vtp")).areas.sum() == pytest.approx(area, rel=1e-3)


def test_a_simvascular_folder_has_its_faces_names():
    import meshio
    from scipy.spatial import Delaunay

    points = np.random.default_rng(0).random((60, 3))
    cells, faces = Delaunay(points), Path("mesh-complete/mesh-surfaces")
    faces.mkdir(parents=True)
    numbers = {"GlobalElementID": [np.arange(len(cells.simplices))]}
    meshio.Mesh(points, [("tetra", cells.simplices)], cell_data=numbers).write(
        "mesh-complete/mesh-complete.mesh.vtu"
    )
    for name, part in {"cap_in": cells.convex_hull[:5], "wall": cells.convex_hull[5:]}.items():
        arrays = {
            "": points[part].astype("f4"),
            "connectivity": np.arange(part.size),
            "offsets": 3 * np.arange(1, len(part) + 1),
        }
        coordinates, *polygons = (
            f'<DataArray type="Float64" Name="{key}" format="ascii">'
            f"{' '.join(map(str, values.ravel()))}</DataArray>"
            for key, values in arrays.items()
        )
        (faces / f"{name}.vtp").write_text(
            f'<VTKFile><PolyData><Piece NumberOfPolys="{len(part)}"><Points>{coordinates}</Points>'
            f"<Polys>{''.join(polygons)}</Polys></Piece></PolyData></VTKFile>"
        )
    for path in (".", "mesh-complete", "mesh-complete/mesh-complete.mesh.vtu"):
        counts = {name: mask.sum() for name, mask in pgradiv.read_mesh(path).groups.items()}
        assert counts == {"cap_in": 5, "wall": len(cells.convex_hull) - 5}


def test_a_flat_stl_is_still_a_2d_mesh():
    path = surfaces.write(
        "square.stl",
        np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]),
        np.array([[0, 1, 2], [0, 2, 3]]),
    )
    assert pgradiv.read_mesh(path).dim == 2


def test_a_script_may_fill_a_merged_stl():
    surfaces.write("can.stl", *surfaces.closed(*surfaces.tube(rings=8, around=12), around=12))
    Path("fill.geo").write_text('Merge "can.stl"; Surface Loop(1) = {1}; Volume(1) = {1};\n')
    assert volume(pgradiv.read_mesh("fill.geo")) == pytest.approx(3 * 0.75)


@pytest.mark.parametrize("suffix", ["step", slow("brep"), slow("iges")])
def test_a_cad_pipe_has_poiseuilles_drop(suffix):
    mesh = pgradiv.read_mesh(cad(f"pipe.{suffix}", "occ.addCylinder(0, 0, 0, 3, 0, 0, 0.5)"), mesh_size=1.7)
    assert set(mesh.groups) == {"face1", "face2", "face3"} and len(mesh.traits.remarks.openings) == 2
    assert ("no unit" if suffix == "brep" else "millimetres") in mesh.traits.remarks.notes[0]
    assert drop(mesh) == pytest.approx(POISEUILLE, rel=0.01)


def test_a_step_file_keeps_its_unit_and_names_and_its_solids_share_their_nodes():
    path = Path(cad("two.step", "occ.addBox(0, 0, 0, 2, 1, 1)\nocc.addBox(0.5, 1, 0, 1, 1, 1)"))
    text = path.read_text().replace("SI_UNIT(.MILLI.,.METRE.)", "SI_UNIT($,.METRE.)")
    text = text.replace("MANIFOLD_SOLID_BREP('',", "MANIFOLD_SOLID_BREP('water',", 1)
    path.write_text(text.replace("ADVANCED_FACE('',", "ADVANCED_FACE('inlet',", 1))
    mesh = pgradiv.read_mesh(path, mesh_size=2.5)
    assert mesh.traits.remarks.notes[0] == "The model is in metres." and volume(mesh) == pytest.approx(3)
    assert mesh.traits.is_connected and {"water", "solid2"} <= set(mesh.traits.cell_groups)
    assert pgradiv.check(mesh)["boundaries"]["inlet"]["centre"] == pytest.approx([0, 0.5, 0.5])
    assert volume(pgradiv.read_mesh(path, mesh_size=2.5, region="water")) == pytest.approx(2)


def test_cells_that_cannot_be_curved_stay_straight():
    Path("gaps.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2.1, 2.1, 6};'
        "Cylinder(2) = {1.05, 1.05, 0.1, 0, 0, 5.8, 1.02};\n"
        "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"
        "Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;\n"
    )
    mesh = pgradiv.read_mesh("gaps.geo")
    assert "left straighter" in mesh.traits.remarks.notes[0]
    assert volume(mesh) == pytest.approx(2.1**2 * 6 - np.pi * 1.02**2 * 5.8, rel=0.1)


@pytest.mark.slow
def test_a_check_of_a_bare_mesh_prints_a_case_that_runs_and_draws_both():
    Path("case.toml").write_text(f"mesh = '{ROOT}/runs/vessel.stl'\nmesh_size = 2.5\ndegree = 1\n")
    assert "viscosity is missing" in refusal("--case case.toml")
    printed = run("--case case.toml --check --plot", ranks=2).stdout
    assert re.search(r"end1.*area 1\d.*centre \(0, .*normal \(-1, 0, 0\)", printed)
    Path("case.toml").write_text(printed.partition("start from:")[2].partition("Wrote")[0])
    run("--case case.toml --plot", ranks=2)
    assert {path.stem for path in Path("results/case").glob("*.png")} >= {
        "boundaries",
        "walls",
        "streamlines",
    }
    fluxes = summary("results/case")["fluxes"]
    assert fluxes["end2"] > fluxes["end3"] > 0
    assert "nothing to do" in run("--case case.toml --resume").stdout


def test_streamlines_follow_the_flow():
    from pgradiv.results.streamlines import trace

    turning = {"all": pgradiv.Velocity(["-y", "x", 0], rest=True)}
    flow = pgradiv.solve(
        pgradiv.define(pgradiv.box([-1] * 3, [1] * 3, [2] * 3), viscosity=1, boundaries=turning)
    )
    line = trace(flow, np.array([[0.7, 0, 0.1]]), 2)[:, 0]
    assert np.hypot(*line[:, :2].T) == pytest.approx(0.7, rel=0.01) and np.ptp(np.arctan2(*line[:, :2].T)) > 6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["step", "stl"])
def test_error_bars_and_mesh_studies_follow_the_true_shape(kind):
    path = (
        surfaces.write("pipe.stl", *surfaces.tube(around=200))
        if kind == "stl"
        else cad("pipe.step", "occ.addCylinder(0, 0, 0, 3, 0, 0, 0.5)")
    )
    Path("case.toml").write_text(
        f"mesh = '{path}'\ndegree = 1\nmesh_size = 3\nreport.probes = [[1.5, 0, 0]]\n{CASE}"
    )
    run("--case case.toml --estimate --output bars")
    error, bar = (
        summary("bars")["mean_pressures"]["in"] - POISEUILLE,
        summary("bars")["errors"]["mean_pressures"]["in"],
    )
    assert abs(error) < bar < 5 * abs(error)
    if kind == "stl":  # the study is the same for both
        return
    run("--case case.toml --accuracy 10% --output study")
    assert len(summary("study")["accuracy"]["meshes"]) > 1
    assert summary("study")["probes"][0]["pressure"] == pytest.approx(POISEUILLE / 2, rel=0.1)


@pytest.mark.parametrize("seed", [0, *map(slow, (2, 4, 5, 8, 9, 33, 44))])
def test_a_damaged_surface_gives_the_flow_or_says_where_it_is_damaged(seed):
    path = surfaces.write("damaged.stl", *surfaces.damaged(seed), binary=True)
    try:
        mesh = pgradiv.read_mesh(path, mesh_size=2)
    except InputError as error:
        assert re.search(r"(at|near|round) \(", str(error)) and "Gmsh failed" not in str(error)
    else:
        ends = ENDS | {"out": Outflow(near=(3, 0.72, 0))}
        is_shorter = any("cut back" in note for note in mesh.traits.remarks.notes)  # for a hole in a rim
        assert drop(mesh, ends) == pytest.approx(230 if is_shorter else 255, rel=0.05)


def test_what_cannot_be_mended_is_refused_with_its_place():
    points, triangles = surfaces.tube()
    lid = np.c_[576 + np.arange(48), 576 + np.roll(np.arange(48), 1), np.full(48, len(points))]
    path = surfaces.write("inner.stl", np.vstack([points, [1.5, 0, 0]]), np.vstack([triangles, lid]))
    with pytest.raises(InputError, match=r"3 triangles share the edge at \(1.5, "):
        mended(read_surface(Path(path)), Findings())
    crossed = (
        np.vstack([points, points[:, [1, 0, 2]] * 0.6 + [1.5, -0.9, 0]]),
        np.vstack([triangles, triangles + len(points)]),
    )
    with pytest.raises(InputError, match=r"crosses itself at \(1\."):
        pgradiv.read_mesh(surfaces.write("crossed.stl", *crossed), mesh_size=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("cell_size = 1e-4", "unknowns, and the job's memory"),
        ("layers = -1", "layers must be"),
        ("extend = -1", "extend must be"),
    ],
)
def test_bad_settings_are_refused_before_any_cell_is_made(keys, message):
    surfaces.write("tube.stl", *surfaces.tube())
    Path("case.toml").write_text(f"mesh = 'tube.stl'\n{keys}\n{CASE}")
    assert message in refusal("--case case.toml")


@pytest.mark.parametrize("suffix", ["stl", "vtp", "ply", "obj", slow("step")])
def test_a_file_of_something_else_is_refused(suffix):
    Path(f"text.{suffix}").write_text("solid ply\nv 1 2\nf 1 2 3\n")
    with pytest.raises(InputError, match="again"):
        read_surface(Path(f"text.{suffix}")) if suffix != "step" else pgradiv.read_mesh("text.step")


def test_near_and_rest_pick_boundaries_of_a_mesh_without_groups():
    import meshio

    x, y = np.meshgrid(np.linspace(0, 3, 7), np.linspace(0, 1, 4))
    first = np.arange(28).reshape(4, 7)[:-1, :-1].ravel()
    meshio.Mesh(np.c_[x.ravel(), y.ravel(), np.zeros(28)], [("quad", first[:, None] + [0, 1, 8, 7])]).write(
        "bare.vtu"
    )
    ends = {"in": FlowRate(1, near=(-0.1, 0.4)), "out": Outflow(near=[(3, 0.5)]), "walls": Wall(rest=True)}
    for mesh in (pgradiv.read_mesh("bare.vtu"), pgradiv.box((0, 0), (3, 1), (6, 3))):
        assert drop(mesh, ends, refine=1) == pytest.approx(36)
    for changes, message in (
        ({"in": FlowRate(1, near=(300, 0))}, "far from the mesh"),
        ({"in": FlowRate(1, near=(0, 0, 0))}, "2 coordinates"),
        ({"out": Outflow(rest=True)}, "both have `rest`"),
        ({"out": Outflow(near=(0, 0.5))}, "overlap"),
    ):
        with pytest.raises(InputError, match=message):
            drop(mesh, ends | changes)
    Path("bare.toml").write_text("mesh = 'bare.vtu'")
    Path("bare.toml").write_text(
        run("--case bare.toml --check --plot").stdout.partition("from:")[2].partition("Wrote")[0]
    )
    run("--case bare.toml")
    assert max(summary("results/bare")["mean_pressures"].values()) == pytest.approx(36)
