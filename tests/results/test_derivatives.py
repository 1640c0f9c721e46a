"""Derivatives against exact ones, against identities, and by Taylor's test on further solves."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, run, slow, summary

import pgradiv
from pgradiv import Outflow, Scalar, Time, Wall
from pgradiv.cases.case import Case
from pgradiv.cases.family import CaseFamily
from pgradiv.results.kinds import largest_by_measure, numbers_in
from pgradiv.results.nesting import leaves
from pgradiv.runtime.petsc import MPI

SHELL = """SetFactory("OpenCASCADE");
radius = 0.3;  // which the case replaces
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, radius}; Rectangle(3) = {-2, -2, 0, 4, 2};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Mesh.MeshSizeMax = 0.08;
"""
SHELL_CASE = """mesh = "shell.geo"
axisymmetric = true
viscosity = "nu"
scale = "L"
parameters = { U = 1.0, nu = 1000.0, L = 1.0 }
shape = { radius = 0.5 }
boundary.ball = { type = "wall", where = "hypot(x, y) < 0.7*L and y > 1e-6" }
boundary.outer = { velocity = ["U", 0], where = "hypot(x, y) > 0.99*L and y > 1e-6" }
quantities = { K = "force_x(ball)/(6*pi*nu*radius*L*U)", F = "force_x(ball)" }
"""
# A bump of Gmsh's own kernel in a channel, under which lies a heated solid.
BUMP = """DefineConstant[height = 0.2, place = 1];
Point(1) = {0, 0, 0}; Point(2) = {place, height, 0}; Point(3) = {2, 0, 0}; Point(4) = {2, 1, 0};
Point(5) = {0, 1, 0}; Point(6) = {0, -0.3, 0}; Point(7) = {2, -0.3, 0}; Point(8) = {2, 0.5, 0};
Spline(1) = {1, 2, 3}; Line(2) = {3, 8}; Line(8) = {8, 4}; Line(3) = {4, 5}; Line(4) = {5, 1};
Line(5) = {1, 6}; Line(6) = {6, 7}; Line(7) = {7, 3};
Curve Loop(1) = {1, 2, 8, 3, 4}; Plane Surface(1) = {1};
Curve Loop(2) = {5, 6, 7, -1}; Plane Surface(2) = {2};
Physical Curve("inlet") = {4}; Physical Curve("low") = {2}; Physical Curve("high") = {8};
Physical Curve("top") = {3}; Physical Curve("bump") = {1}; Physical Curve("base") = {6};
Physical Curve("ends") = {5, 7}; Physical Surface("water") = {1}; Physical Surface("metal") = {2};
Mesh.MeshSizeMax = 0.16;
"""
BUMP_CASE = """mesh = "bump.geo"
viscosity = { law = "carreau", zero = "nu", infinite = 0.01, time = 1, n = "n" }
density = "rho"
force = [0, "-g"]
parameters = { nu = 0.08, n = 0.6, Q = 1, R = 2, k = 0.4, q = 1, lift = 0.5, rho = 2, T0 = 10, g = 0 }
shape = { height = 0.25, place = 0.9 }
boundary.inlet = { flow_rate = "Q", T = "T0", dye = "y" }
boundary.low = { resistance = "R" }
boundary.high = { resistance = 1 }
boundary.top = { type = "slip" }
boundary.bump = { type = "wall" }
boundary.base = { T = { flux = "q" } }
scalar.T = { diffusivity = 0.05, buoyancy = [0, "lift"], reference = 10 }
scalar.dye = { diffusivity = 0.05, source = "-k*dye^2" }
zone.metal = { solid = true, T = { diffusivity = "k" } }
region.cut = { point = [1.3, 0.6], normal = [1, 0] }
report = { probes = [[1.1, 0.62]], torques = ["bump"] }
[quantities]
mixed = "flow_mean(T, cut)"
loss = "integral(dissipation, fluid)"
hot = "maximum(T, metal)"
"""
TEE = """SetFactory("OpenCASCADE");
r = 0.35; a = 1; b = 0.5; c = 1;
Cylinder(1) = {0, 0, 0, 2*c, 0, 0, b}; Cylinder(2) = {a, 0, 0, 0, 1.2, 0, r};
BooleanUnion{Volume{1}; Delete;}{Volume{2}; Delete;}
Mesh.MeshSizeMax = 0.3;
"""
TEE_CASE = """mesh = "tee.geo"
viscosity = "nu"
parameters = { Q = 0.5, nu = 0.05 }
shape = { r = 0.35, a = 1.0, b = 0.5, c = 1.0 }
boundary.inlet = { flow_rate = "Q", where = "x < 1e-6" }
boundary.side = { type = "outflow", where = "y > 1.2 - 1e-6" }
boundary.far = { type = "outflow", where = "x > 2*c - 1e-6" }
boundary.wall = { type = "wall", rest = true }
[quantities]
drop = "mean(pressure, inlet)"
share = "flux(1, side)/Q"
stress = "mean(shear, wall)"
"""


def write(name, geometry, case):
    Path(f"{name}.geo").write_text(geometry)
    Path(f"{name}.toml").write_text(case)
    return f"{name}.toml"


def assert_taylor(case, names, at=None, step=0.004):
    """With the right slope, the remainder of a central difference is of the second order, and here tiny."""
    found = pgradiv.derivatives(case, names, at=at, rtol=1e-10).results
    family = CaseFamily(Case(Path(case), MPI.COMM_WORLD, at or {}), MPI.COMM_WORLD, {})
    family.fresh({}, is_movable=True)
    sizes, largest = (
        {name: family.size(name) for name in names},
        largest_by_measure(numbers_in(found).values()),
    )
    for name, beside in family.nearby(names).items():
        slopes, remainders = leaves(found["derivatives"][name]), []
        for change in (4 * step * sizes[name], step * sizes[name]):
            ahead, behind = (
                numbers_in(pgradiv.solve(beside(x), rtol=1e-10).results) for x in (change, -change)
            )
            remainders.append(
                max(
                    (
                        abs((own.value - behind[place].value) / 2 - change * slopes[place])
                        / largest[own.measure],
                        place,
                    )
                    for place, own in ahead.items()
                    if largest[own.measure] > 1e-9 and place[-1] not in ("max", "min", "hot")
                )
            )
        assert remainders[1][0] < max(remainders[0][0] / 12, 2e-4 * step), (name, remainders)
        assert remainders[1][0] < 2e-3 * step, (name, remainders)


def test_a_sphere_in_a_sphere_has_the_exact_slope_and_obeys_both_identities():
    case = write("shell", SHELL, SHELL_CASE)
    assert "K, by radius" in run(f"--case {case} --derivatives radius U,nu L --output out").stdout
    found = summary("out")
    by = {name: own["quantities"] for name, own in found["derivatives"].items()}
    assert by["radius"]["K"] == pytest.approx(46.56055, rel=1e-3)
    for name in "UL":
        assert by[name]["F"] + 1000 * by["nu"]["F"] == pytest.approx(2 * found["quantities"]["F"], rel=3e-5)
    with h5py.File("out/solution.h5") as file:
        assert np.allclose(file["fields/d_velocity_by_U"], file["fields/velocity"], atol=1e-4)
        radii = np.linalg.norm(file["mesh/points"], axis=1)
        moves = np.linalg.norm(file["fields/d_position_by_radius"], axis=1)
        assert np.allclose(moves[radii < 0.5001], 1, atol=1e-3) and np.allclose(
            moves[radii > 0.9999], 0, atol=1e-6
        )


@pytest.mark.parametrize(
    ("degree", "names"),
    [
        (1, ["height"]),
        slow(1, ["lift", "k", "R"]),
        slow(2, ["height", "place", "nu", "n", "Q", "R", "k", "q", "lift", "rho", "T0", "g"]),
    ],
    ids=str,
)
def test_taylor_with_heat_solids_a_law_and_outlets(degree, names):
    assert_taylor(write("bump", BUMP, BUMP_CASE), names, {"degree": degree})


@pytest.mark.slow
def test_taylor_in_3d_and_by_a_key():
    assert_taylor(write("tee", TEE, TEE_CASE + "\n"), ["r", "a", "density"], {"density": 3.0})


@pytest.mark.slow
def test_the_adjoint_agrees_with_the_tangents_on_three_ranks():
    options = f"--case {write('tee', TEE, TEE_CASE)} --derivatives r a b c Q nu"
    run(f"{options} --output plain")
    log = run(f"{options} --of drop share --output adjoint", ranks=3).stdout
    assert "adjoint equations" in log and "derivatives by" not in log
    run(f"{options} --of stress --output rough")
    for folder in ("adjoint", "rough"):
        for name, own in summary(folder)["derivatives"].items():
            for key, slope in own["quantities"].items():
                assert slope == pytest.approx(
                    summary("plain")["derivatives"][name]["quantities"][key], 2e-3, 2e-4
                )


@pytest.mark.slow
def test_a_script_that_writes_a_cad_file_serves_too():
    """The mesh has layers of prisms, and Poiseuille's drop goes like 1/R⁴."""
    import gmsh

    def pipe(radius, length):
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addCylinder(0, 0, 0, length, 0, 0, radius)
        gmsh.model.occ.synchronize()
        gmsh.write("pipe.step")
        gmsh.finalize()
        ends = {"in": pgradiv.FlowRate(1, near=(0, 0, 0)), "out": Outflow(near=(length, 0, 0))}
        mesh = pgradiv.read_mesh("pipe.step", mesh_size=1.7)
        return pgradiv.define(mesh, viscosity=1, boundaries=ends | {"wall": Wall(rest=True)})

    by = pgradiv.derivatives(pipe, at={"radius": 0.5, "length": 2.0}).results["derivatives"]
    drop = 8 * 2 / (np.pi * 0.5**4)
    assert by["radius"]["mean_pressures"]["in"] == pytest.approx(-4 * drop / 0.5, rel=1e-3)
    assert by["length"]["mean_pressures"]["in"] == pytest.approx(drop / 2, rel=1e-3)


def test_a_box_follows_its_parameters_and_a_scalar_without_a_level_too():
    def channel(height, heat):
        walls = {"xmin": pgradiv.Periodic("xmax", flow_rate=1), "ymin": Wall(), "ymax": Wall()}
        scalar = Scalar(1.0, boundaries={"ymin": pgradiv.Flux(heat), "ymax": pgradiv.Flux(-heat)})
        mesh = pgradiv.box((0, 0), (1, height), (3, 4))
        return pgradiv.define(mesh, viscosity=1, boundaries=walls, scalars={"T": scalar})

    by = pgradiv.derivatives(channel, at={"height": 2.0, "heat": 3.0}).results["derivatives"]
    assert by["height"]["driving_force"][0] == pytest.approx(-36 / 2**4, rel=1e-4)
    assert by["heat"]["scalars"]["T"]["means"]["ymin"] == pytest.approx(1, rel=1e-4)
    assert by["height"]["scalars"]["T"]["means"]["ymin"] == pytest.approx(1.5, rel=1e-4)


def test_in_time_the_steps_are_the_same():
    """Taylor and Green's vortex loses its energy like exp(−4νt)."""

    def vortex(nu):
        time, mesh = (
            Time(2, initial=["sin(x)*cos(y)", "-cos(x)*sin(y)"]),
            pgradiv.box((0, 0), [np.pi] * 2, (6, 6)),
        )
        return pgradiv.define(mesh, viscosity=nu, boundaries={"all": pgradiv.Slip("x == x")}, time=time)

    found = pgradiv.derivatives(vortex, at={"nu": 0.1}).results
    assert found["derivatives"]["nu"]["kinetic_energy"] == pytest.approx(
        -8 * found["kinetic_energy"], rel=3e-3
    )


def test_a_stored_flow_gets_them_without_a_solve_and_a_threshold_is_warned_of():
    case = write("shell", SHELL, SHELL_CASE.replace('{ K = "', '{ slow = "mean(speed < 0.5, fluid)", K = "'))
    run(f"--case {case} --output out")
    log = run(f"--case {case} --output out --resume --derivatives U").stdout
    assert "Newton" not in log and "derivatives of slow are rough" in log
    shares = [
        pgradiv.solve(pgradiv.load_case(case, overrides={"U": U})).results["quantities"]["slow"]
        for U in (0.9, 1.1)
    ]
    assert summary("out")["derivatives"]["U"]["quantities"]["slow"] == pytest.approx(
        np.diff(shares)[0] / 0.2, rel=0.25
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--derivatives raduis", "Did you mean 'radius'"),
        ("--derivatives U --of G", "no quantity 'G'"),
        ("--derivatives boundary.outer.velocity", "no single number"),
        ("--set shape.diameter=1", "shell.geo has no such constant"),
        ("--derivatives U --accuracy 1%", "for one flow"),
        (
            "--set 'zone.plug={drag=1, where=\"x > 0.6*U\"}' --derivatives U",
            "zone.plug.where picks whole cells",
        ),
    ],
)
def test_what_cannot_be_derived_is_refused(options, message):
    assert message in run(f"--case {write('shell', SHELL, SHELL_CASE)} {options}", status=2).stderr


def test_a_change_of_topology_is_refused_by_name():
    geometry = """SetFactory("OpenCASCADE"); h = 1;
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, h};
    BooleanUnion{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    case = (
        'mesh = "step.geo"\nviscosity = 1\nshape.h = 1\nboundary.all = { velocity = ["y", 0], rest = true }'
    )
    done = run(f"--case {write('step', geometry, case)} --derivatives h", status=2)
    assert "topology changes with h" in done.stderr and "Newton" not in done.stdout


@pytest.mark.slow
def test_a_mesh_follows_like_parts_that_opencascade_numbers_anew():
    """Between these values and 0.1% more of d1, the third and the fourth branch swap their numbers."""
    widths = {"d1": 2.0634527093421, "d2": 2.0034678641861, "d3": 1.9683783939829, "d4": 1.9374719316391}

    def splitter(d1):
        mesh = pgradiv.read_mesh(ROOT / "runs/splitter.geo", shape=widths | {"d1": d1}, mesh_size=2.5)
        boundaries = {f"out{n}": pgradiv.Outflow() for n in (1, 2, 3, 4)}
        boundaries |= {"inlet": pgradiv.FlowRate(1), "wall": pgradiv.Wall()}
        areas = {name: f"integral(1, {name})" for name in ("out1", "out3")}
        return pgradiv.define(mesh, viscosity=1, boundaries=boundaries, quantities=areas)

    slopes = pgradiv.derivatives(splitter, at={"d1": widths["d1"]}).results["derivatives"]["d1"]["quantities"]
    assert slopes == pytest.approx({"out1": np.pi * widths["d1"] / 2, "out3": 0}, abs=0.01)
