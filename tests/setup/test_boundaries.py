from pathlib import Path

import meshes
import numpy as np
import pytest
from support import field, run, summary

import pgradiv
from pgradiv import FlowRate, Outflow, Periodic, Report, Slip, Velocity, Wall
from pgradiv.solvers.coarser import usable_coarsenings

BAFFLE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 1};
Point(5) = {2, 0.25, 0}; Point(6) = {2, 0.75, 0}; Line(5) = {5, 6};
Curve{5} In Surface{1};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("walls") = {1, 3, 5};
Mesh.MeshSizeMax = 0.1; MeshSize{5, 6} = 0.04;
"""
ANNULUS = """
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 2};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Physical Curve("inner") = {1}; Physical Curve("outer") = {2};
Mesh.MeshSizeMax = 0.2;
"""
CHANNEL = {"inlet": Velocity(["4*y*(1 - y)", 0]), "outlet": Outflow(), "walls": Wall()}


def solve(mesh, boundaries, **keys):
    solution = pgradiv.solve(
        pgradiv.define(mesh, boundaries=boundaries, **{"viscosity": 0.1} | keys), rtol=1e-9
    )
    assert solution.converged
    return solution


@pytest.mark.parametrize("degree", [1, 2])
def test_a_closed_channel_carries_what_its_ends_are_given(degree):
    boundaries = {
        "xmin": Velocity((1, 0)),
        "xmax": Velocity(["6.03*y*(1 - y)", 0]),
        "walls": Wall("0 < x < 4"),
    }
    solution = solve(pgradiv.box((0, 0), (4, 1), (16, 4)), boundaries, degree=degree)
    fluxes = solution.results["fluxes"]
    assert fluxes["xmax"] == pytest.approx(-fluxes["xmin"], rel=1e-12) and 1 < fluxes["xmax"] < 1.005
    assert "'xmin' was adjusted" in solution.problem.origin.notes[0]


@pytest.mark.parametrize("narrow", [Velocity((1, 0)), FlowRate(1), Outflow(1)])
def test_an_opening_without_a_node_of_its_own_is_refused(narrow):
    boundaries = {"xmin": narrow, "top": Outflow(where="y == 1 and x > 1"), "w": Wall(rest=True)}
    with pytest.raises(pgradiv.InputError, match="xmin has no node"):
        solve(pgradiv.box((0, 0), (4, 1), (4, 1)), boundaries, degree=1)


def test_where_is_the_same_boundary_on_every_level():
    boundaries = {
        "ymax": Velocity((1, 0)),
        "vent": Outflow(where="x == 1 and 0.5 < y < 0.6"),
        "walls": Wall("y < 0.95"),
    }
    problem = pgradiv.define(
        pgradiv.box((0, 0), (1, 1), (8, 8)), viscosity=0.01, boundaries=boundaries, refine=2
    )
    solution = pgradiv.solve(problem, solver="multigrid")
    assert not solution.evaluate([[0, 0.97], [1, 0.97]])[0].round(12).any()
    vents = [
        level.space.area(level.space.mesh.groups["vent"]) for level in usable_coarsenings(solution.equations)
    ]
    assert vents == pytest.approx([1 / 8] * 3)


def test_rigid_rotation_has_no_stress():
    sides = dict.fromkeys(meshes.SIDES[:4], Velocity(["-y", "x"]))
    problem = pgradiv.define(pgradiv.box((-1, -1), (1, 1), (4, 4)), viscosity=1, boundaries=sides)
    assert np.abs(list(pgradiv.solve_oseen(problem).results["forces"].values())).max() < 1e-9


def test_a_baffle_has_a_pressure_on_each_side():
    Path("shape.geo").write_text(BAFFLE)
    Path("case.toml").write_text(
        meshes.CHANNEL.format("inlet", "outlet", "walls", "", mesh="shape.geo")
        .replace('[boundary.]\ntype = "wall"', "")
        .replace("[[0.25, 0.5]]", "[[0, 0.5], [1.999, 0.5], [2.001, 0.5]]")
    )
    assert "thin baffle" in run("--case case.toml --output out", ranks=2).stdout
    inlet, before, behind = summary("out")["probes"]
    assert inlet["pressure"] == pytest.approx(10.7, rel=0.01) and before["pressure"] - behind["pressure"] > 5
    assert np.abs(before["velocity"]).max() < 1e-3


def test_no_facet_with_a_condition_is_dropped_in_silence():
    with pytest.raises(pgradiv.InputError, match=r"boundary\.walls has a facet at \(2, .*Embed"):
        solve(meshes.from_geometry(BAFFLE.replace("Curve{5} In Surface{1};", "")), CHANNEL)
    with pytest.raises(pgradiv.InputError, match="outlet has facets inside the flow"):
        solve(meshes.from_geometry(BAFFLE.replace("= {2};", "= {2, 5};")), CHANNEL)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_wall_across_the_fluid_leaves_two_pieces(degree):
    mesh = meshes.lattice("tetra", 4, mapping=lambda points: points)
    sides = mesh.cells[0].data[:, [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]].reshape(-1, 3)
    across = sides[(mesh.points[sides, 0] == 0.5).all(axis=1)]
    mesh.cells[1].data = np.vstack([mesh.cells[1].data, across])
    mesh.cell_data["gmsh:physical"][1] = np.append(mesh.cell_data["gmsh:physical"][1], [1] * len(across))
    boundaries = dict.fromkeys(meshes.SIDES, Wall()) | {"xmax": Velocity((0, 1, 0))}
    solution = solve(pgradiv.read_mesh(meshes.write(mesh)), boundaries, degree=degree, force=(-3, 0, 0))
    velocity, pressure = solution.evaluate([[0.1, 0.4, 0.3], [0.49, 0.6, 0.5], [0.9, 0.5, 0.5]])
    assert np.abs(velocity[:2]).max() < 1e-12 and pressure[:2] == pytest.approx([0.45, -0.72])
    assert velocity[2, 1] > 0.1


@pytest.mark.parametrize(
    ("kind", "aspect", "friction"), [("hexahedron", 1, 14.22708), ("wedge", 0.5, 15.54806)]
)
def test_a_flow_rate_enters_a_duct_developed(kind, aspect, friction):
    """Shah and London's (1978) Fanning friction factors."""
    mesh = meshes.read(kind, 6, mapping=lambda points: points * [1, aspect, 1])
    results = solve(
        mesh, {"zmin": FlowRate(2), "zmax": Outflow(), "walls": Wall("0 < z < 1")}, viscosity=1
    ).results
    diameter = 2 * aspect / (1 + aspect)
    assert results["fluxes"]["zmin"] == pytest.approx(-2)
    assert results["mean_pressures"]["zmin"] * diameter**2 / (2 * 2 / aspect) == pytest.approx(
        friction, rel=3e-3
    )


def test_an_axisymmetric_pipe():
    boundaries = {"xmin": FlowRate(np.pi / 2), "xmax": Outflow(), "ymax": Wall()}
    solution = solve(meshes.read("mixed", 3), boundaries, axisymmetric=True, density=2)
    x, r = solution.coordinates.T
    assert np.abs(solution.velocity - np.transpose([1 - r**2, 0 * r])).max() < 1e-8
    assert solution.results["forces"]["ymax"] == pytest.approx([0.8 * np.pi, 0])
    assert solution.wall_shear_stress[:, 0] == pytest.approx(0.4 * (r == 1), abs=1e-7)
    assert solution.fields["streamfunction"].max() == pytest.approx(np.pi / 2)


def test_couette_flow_planar_and_axisymmetric():
    torque, report = -4 * np.pi * 0.1 * 4 / 3, Report(torques=["inner"])
    planar = solve(
        meshes.from_geometry(ANNULUS), {"inner": Velocity(["-y", "x"]), "outer": Wall()}, report=report
    )
    assert planar.results["torques"]["inner"] == pytest.approx([0, 0, torque], rel=1e-3)
    on_inner = np.linalg.norm(planar.coordinates, axis=1) < 1 + 1e-9
    assert np.linalg.norm(planar.wall_shear_stress[on_inner], axis=1) == pytest.approx(
        -torque / (2 * np.pi), rel=0.01
    )
    boundaries = {"inner": Velocity([0, 0, 1], "y == 1"), "ymax": Wall(), "xmin": Periodic("xmax")}
    swirling = solve(pgradiv.box((0, 1), (1, 2), (1, 16)), boundaries, report=report, axisymmetric=True)
    assert swirling.results["torques"]["inner"] == pytest.approx([torque, 0, 0], rel=1e-4)
    rise = np.diff(swirling.evaluate([[0, 1], [0, 2]])[1])  # the integral of u²/r
    assert rise == pytest.approx((7.5 - 8 * np.log(2)) / 9, rel=0.02)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_curved_slip_wall_has_no_shear(degree):
    boundaries = {"inner": Velocity(["-y", "x"]), "outer": Slip()}
    problem = pgradiv.define(
        meshes.from_geometry(ANNULUS), viscosity=0.1, boundaries=boundaries, degree=degree
    )
    solution = pgradiv.solve_oseen(problem)
    assert np.abs(solution.velocity - solution.coordinates[:, ::-1] * [-1, 1]).max() < 1e-7


def test_a_sphere_that_slips_has_two_thirds_of_stokes_drag():
    def exact(x, r):  # round a bubble of radius 1
        distance = np.hypot(x, r)
        return 1 - (1 + (x / distance) ** 2) / (2 * distance), -x * r / (2 * distance**3)

    def shell(p):
        return 3 ** p[:, 1:] * np.transpose([np.cos(np.pi * p[:, 0]), np.sin(np.pi * p[:, 0])])

    boundaries = {"ymin": Slip(), "ymax": Velocity(exact)}
    problem = pgradiv.define(
        meshes.read("quad", 10, 2, shell), viscosity=1, boundaries=boundaries, axisymmetric=True
    )
    assert pgradiv.solve_oseen(problem).results["forces"]["ymin"][0] == pytest.approx(4 * np.pi, rel=1e-3)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_channel_that_is_periodic_in_two_directions(ranks):
    Path("case.toml").write_text("""
        box = {lower = [0, 0, 0], upper = [2, 1, 1], cells = [2, 2, 1]}
        viscosity = 0.5
        force = [4, -10, 2]
        boundary.xmin = {type = "periodic", with = "xmax"}
        boundary.zmax = {type = "periodic", with = "zmin"}
        boundary.walls = {type = "wall", where = "y*(1 - y) == 0"}""")
    run("--case case.toml --refine 1 --output out", ranks)
    y = field("out", "mesh/points")[:, 1]
    assert (
        len(y) == 9 * 9 * 5
        and np.abs(field("out", "velocity") - np.outer(y * (1 - y), [4, 0, 2])).max() < 1e-7
    )
    assert field("out", "pressure") == pytest.approx(5 - 10 * y, abs=1e-7)
    assert summary("out")["fluxes"]["xmax"] == pytest.approx(2 / 3)


def test_periodic_boundaries_must_match():
    mesh = meshes.read("triangle", 3, mapping=lambda p: p ** (1 + p[:, :1] * [0, 1]))
    with pytest.raises(pgradiv.InputError, match=r"do not match.*Periodic Curve.*Translate \{1, 0, 0\}"):
        solve(mesh, {"xmin": Periodic("xmax"), "ymin": Wall(), "ymax": Wall()})


def test_brinkman_flow():
    boundaries = {"xmin": Periodic("xmax"), "ymin": Wall(), "ymax": Wall()}
    solution = solve(pgradiv.box((0, -1), (1, 1), (1, 32)), boundaries, drag=2.5, force=(1, 0))
    exact = (1 - np.cosh(5 * solution.coordinates[:, 1]) / np.cosh(5)) / 2.5
    assert np.abs(solution.velocity[:, 0] - exact).max() < 1e-5
    with pytest.raises(pgradiv.InputError, match="drag must be 0 or more"):
        solve(pgradiv.box((0, -1), (1, 1), (1, 2)), boundaries, drag="y", force=(1, 0))


def test_backflow_is_damped_by_half_its_momentum_flux():
    boundaries = {"xmin": Outflow(3, backflow=True), "xmax": Velocity((2, 0)), "sides": Slip("0 < x < 1")}
    assert solve(pgradiv.box((0, 0), (1, 1), (2, 2)), boundaries).pressure == pytest.approx(3 - 2**2 / 2)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_baffle_that_reaches_a_periodic_pair_stays_shut(degree):
    mesh = meshes.lattice("triangle", 4, mapping=lambda points: points)
    sides = mesh.cells[0].data[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    along = sides[(mesh.points[sides, 1] == 0.5).all(axis=1)]
    mesh.cells[1].data = np.vstack([mesh.cells[1].data, along])
    mesh.cell_data["gmsh:physical"][1] = np.append(mesh.cell_data["gmsh:physical"][1], [3] * len(along))
    boundaries = {"xmin": pgradiv.Periodic("xmax"), "ymin": Wall(), "ymax": Wall()}
    dye = {"dye": pgradiv.Scalar(1, {"ymin": pgradiv.Value(0), "ymax": pgradiv.Value(1)})}
    flow = solve(pgradiv.read_mesh(meshes.write(mesh)), boundaries, degree=degree, force=(1, 0), scalars=dye)
    assert len(flow.space.pieces) == 2
    assert flow.evaluate_scalar("dye", [[0.01, 0.25], [0.99, 0.25]]) == pytest.approx(0, abs=1e-9)
