"""Tests of `where` and periodic pairs shape a mesh that we make. On any other, their errors are told."""

from pathlib import Path

import numpy as np
import pytest
from support import refusal, run, slow, summary
from surfaces import cad

import pgradiv
from pgradiv import FlowRate, Flux, Material, Outflow, Periodic, Scalar, Slip, Value, Wall, Zone

PIPE = "occ.addCylinder(0, 0, 0, 4, 0, 0, 0.5)"
ENDS = {"in": FlowRate(np.pi / 4, near=(0, 0, 0)), "out": Outflow(near=(4, 0, 0)), "wall": Wall(rest=True)}
LEAKY = """mesh = "box.geo"
viscosity = 1
boundary.in = {flow_rate = 1, where = "x < 0.01"}
boundary.out = {type = "outflow", where = "x > 2.99"}
boundary.walls = {type = "wall", rest = true}
zone.filter = {where = "1.5 < x < 1.55", drag = 1e4}
"""


def in_pipe(suffix="step", size=2, degree=2, boundaries=None, **keys):
    mesh = pgradiv.read_mesh(cad(f"pipe.{suffix}", PIPE, around=120), mesh_size=size, degree=degree)
    return pgradiv.define(mesh, viscosity=1, degree=degree, boundaries=(boundaries or {}) | ENDS, **keys)


@pytest.mark.parametrize("suffix", [slow("step"), slow("stl")])
def test_a_thin_filter_closes_its_pipe(suffix):
    results = pgradiv.solve(
        in_pipe(suffix, 1, zones={"filter": Zone(where="2 < x < 2.05", drag=1e8)})
    ).results
    assert results["mean_pressures"]["in"] == pytest.approx(1e8 * 0.05, rel=0.015)
    (warning,) = results["warnings"]  # The filter's layer at the wall is only 10⁻⁴ thick.
    assert "shear stress" in warning and "porous zone" in warning


@pytest.mark.parametrize(
    ("where", "volume"),
    [
        ("abs(x - 2) < 0.01", 0.02 * np.pi / 4),
        slow("hypot(y, z) < 0.1 and x > 1", 3 * np.pi / 100),
        slow("(x - 2)^2 + y^2 + z^2 < 0.05^2", 4 / 3 * np.pi * 0.05**3),
        slow("max(abs(x - 2), abs(y)) < 0.03 and 0 < z < 0.1", 0.06**2 * 0.1),
        slow("x + y > 2 and z > 0", np.pi / 4),
    ],
)
@pytest.mark.slow
def test_a_heater_gives_the_watts_of_its_tests_volume(where, volume):
    heater = Zone(where=where, scalars={"T": Material(source=1)})
    flow = pgradiv.solve(in_pipe(scalars={"T": Scalar(1, {"in": Value(0)})}, zones={"heater": heater}))
    assert sum(flow.results["scalars"]["T"]["fluxes"].values()) == pytest.approx(volume, rel=0.005)
    assert "where" not in str(flow.results["warnings"])


@pytest.mark.parametrize(
    ("where", "area"),
    [
        ("z > 0 and abs(x - 2) < 0.02 and abs(y) < 0.02", 0.04 * np.arcsin(0.04)),
        slow("1 < x < 1.3", 0.3 * np.pi),
        slow("x > 3.999 and hypot(y, z) < 0.2", 0.04 * np.pi),
    ],
)
def test_a_chip_gives_the_watts_of_its_tests_area(where, area):
    chip = Outflow(where=where) if "3.999" in where else Wall(where)
    flow = pgradiv.solve(
        in_pipe(boundaries={"chip": chip}, scalars={"T": Scalar(1, {"in": Value(0), "chip": Flux(1)})})
    )
    assert sum(flow.results["scalars"]["T"]["fluxes"].values()) == pytest.approx(0, abs=1e-6)
    assert pgradiv.check(flow.problem)["boundaries"]["chip"]["area"] == pytest.approx(area, rel=0.005)


@pytest.mark.slow
def test_a_test_of_a_whole_face_leaves_the_mesh_as_it_is():
    mesh = pgradiv.read_mesh(cad("pipe.step", PIPE), mesh_size=2)
    problem = pgradiv.define(mesh, viscosity=1, boundaries=ENDS | {"in": FlowRate(1, where="x < 0.02")})
    assert problem.mesh.fingerprint == mesh.fingerprint and pgradiv.check(problem)["warnings"] == []


@pytest.mark.parametrize("directions", [1, slow(3)])
@pytest.mark.slow
def test_a_cad_cell_is_periodic(directions):
    path = cad(
        "cell.step", "occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.4, 0.5, 0.55, 0.3))])"
    )
    sides = {"ball": Wall(near=(0.4, 0.5, 0.3))} | ({"others": Slip(rest=True)} if directions < 3 else {})
    for axis, name in enumerate("xyz"[:directions]):
        low, high = (np.where(np.arange(3) == axis, end, 0.1) for end in (0, 1))
        sides |= {f"{name}0": Periodic(f"{name}1", near=low), f"{name}1": Periodic(f"{name}0", near=high)}
    problem = pgradiv.define(
        pgradiv.read_mesh(path, mesh_size=2), viscosity=1, force=[1, 0, 0], boundaries=sides
    )
    results = pgradiv.solve(problem).results
    assert results["forces"]["ball"][0] == pytest.approx(1 - 4 / 3 * np.pi * 0.3**3, rel=2e-3)
    assert "wedge" in {block.shape.name for block in problem.mesh.blocks}


def test_a_given_mesh_is_told_how_far_its_cells_are_from_a_test():
    heat = Scalar(1, {"xmin": Value(0), "chip": Flux(1)})
    sides = {
        "xmin": FlowRate(1),
        "xmax": Outflow(),
        "chip": Wall("y == 0 and 1 < x < 1.6"),
        "w": Wall(rest=True),
    }
    zones = {"disc": Zone(where=lambda x, y: np.hypot(x - 1, y - 0.5) < 0.3)}
    problem = pgradiv.define(
        pgradiv.box((0, 0), (2, 1), (8, 4)), viscosity=1, boundaries=sides, scalars={"T": heat}, zones=zones
    )
    disc, chip = pgradiv.check(problem)["warnings"]
    assert (
        "zone.disc.where picks 1" in disc and "% less volume than the test describes, 0.25 for 0.28" in disc
    )
    assert "boundary.chip.where picks 17% less area" in chip


@pytest.mark.parametrize("ranks", [None, slow(3)])
def test_a_filter_that_a_given_mesh_leaves_open_is_refused(ranks):
    Path("box.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 3, 1, 1}; Mesh.MeshSizeMax = 0.25;\n'
    )
    Path("case.toml").write_text(LEAKY)
    assert "leave it open near (1." in refusal("--case case.toml", ranks)
    run("--case case.toml --set 'zone.filter.where=1.2 < x < 1.8' --output out", ranks)
    assert "open" not in str(summary("out")["warnings"])


@pytest.mark.slow
def test_chips_on_two_faces_keep_their_areas_and_the_layers():
    mesh = pgradiv.read_mesh(cad("duct.step", "occ.addBox(0, 0, 0, 10, 4, 2)"), mesh_size=1.5)
    chips = Wall("(z < 1e-6 and 2 < x < 2.5 and 1 < y < 1.5) or (y < 1e-6 and 6 < x < 6.2 and 1 < z < 1.2)")
    sides = {"in": FlowRate(1, near=(0, 2, 1)), "out": Outflow(near=(10, 2, 1)), "wall": Wall(rest=True)}
    problem = pgradiv.define(mesh, viscosity=1, boundaries={"chips": chips} | sides)
    assert pgradiv.check(problem)["boundaries"]["chips"]["area"] == pytest.approx(0.29, rel=0.005)
    assert "wedge" in {block.shape.name for block in problem.mesh.blocks}


def test_a_periodic_partner_needs_only_its_place():
    Path("case.toml").write_text(
        "box = {lower = [0, 0], upper = [1, 1], cells = [4, 4]}\nviscosity = 1\nforce = [12, 0]\n"
        "boundary.a = {near = [0, 0.5], with = 'b'}\nboundary.b.near = [1, 0.5]\n"
        "boundary.walls = {type = 'wall', rest = true}"
    )
    assert pgradiv.solve(pgradiv.load_case("case.toml")).results["fluxes"]["b"] == pytest.approx(1)
