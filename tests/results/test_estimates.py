from pathlib import Path
from types import SimpleNamespace

import meshes
import numpy as np
import pytest
from scipy.special import jv
from support import ROOT, field, python, read_rows, run, summary

import pgradiv
from pgradiv.equations.flow import Flow
from pgradiv.fem.interpolation import onto_other_mesh
from pgradiv.output.digits import with_bar
from pgradiv.results import accuracy
from pgradiv.results.estimate import _moves_near_probes
from pgradiv.results.goals import body_motion, goal_of
from pgradiv.setup.builtin import kovasznay_flow
from pgradiv.solvers.progress import Observer
from pgradiv.studies.adjoint import adjoints
from pgradiv.studies.enrichment import enrich

RING = """
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 2};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Physical Curve("inner") = {1}; Physical Curve("outer") = {2};
Mesh.MeshSizeMax = 0.5; Mesh.MeshSizeMin = 0.5;
"""
COUETTE = """
mesh = "shape.geo"
viscosity = 1
boundary.inner.velocity = ["-y", "x"]
boundary.outer.type = "wall"
report.torques = ["inner"]
"""
TORQUE = -16 * np.pi / 3


@pytest.mark.parametrize("degree", [1, 2])
def test_the_bars_hold_kovasznays_flow(degree):
    def exact(x, y):
        return kovasznay_flow(40, x, y)[:2]

    report = pgradiv.Report(probes=[[0.1, 0.3], [0.52, 0.9], [-0.3, 0.17]])
    boundaries = {"all": pgradiv.Velocity(exact, where="x == x")}
    mesh = pgradiv.box((-0.5, -0.5), (1, 1.5), (24 // degree, 32 // degree))
    solution = pgradiv.solve(
        pgradiv.define(mesh, viscosity=1 / 40, degree=degree, boundaries=boundaries, report=report)
    )
    bars = np.array([probe["velocity"] for probe in pgradiv.estimate(solution)["probes"]])
    errors = np.abs(
        [np.subtract(probe["velocity"], exact(*probe["point"])) for probe in solution.results["probes"]]
    )
    assert (errors < bars).all() and np.median(bars / errors) < 5


def test_the_error_of_the_geometry_counts_where_it_is_known():
    """In a rigid rotation, the energy's whole error is that of the ring's polygons."""
    turning = dict.fromkeys(("inner", "outer"), pgradiv.Velocity(["-y", "x"]))

    def estimated(mesh):
        solution = pgradiv.solve(pgradiv.define(mesh, viscosity=100, degree=1, boundaries=turning))
        bar = pgradiv.estimate(solution)["kinetic_energy"]
        return abs(solution.results["kinetic_energy"] - 15 * np.pi / 4) / bar, solution.results["error_notes"]

    mesh = meshes.from_geometry(RING, degree=1)
    share, notes = estimated(mesh)
    assert share == pytest.approx(0.4, abs=0.05) and not any("geometry" in note for note in notes)
    Path("polygon.msh").write_bytes(mesh.generated)
    assert "geometry is not known" in estimated(pgradiv.read_mesh("polygon.msh"))[1][-1]


def test_singular_and_unresolved_numbers_get_no_bar():
    printed = run("--problem cavity --Re 100 --h 1/8 --estimate --output out", ranks=2).stdout
    errors = summary("out")["errors"]
    assert errors["forces"]["lid"] == [None, None] and "Singular" in printed
    assert abs(summary("out")["primary_vortex"]["psi"] + 2 * 0.103521) < errors["primary_vortex"]["psi"]
    sources, points = field("out", "error"), field("out", "mesh/points")
    assert (
        sources.sum() == pytest.approx(1) and np.abs(points[sources.argmax(), :2]).min() > 0.7
    )  # at a corner
    coarse = pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h=1 / 4, degree=1))
    assert (
        pgradiv.estimate(coarse)["kinetic_energy"] is None
        and "not yet regular" in coarse.results["error_notes"][1]
    )


@pytest.mark.parametrize(
    ("value", "bar", "text"),
    [
        (5.57953, 0.0041, "5.580 ± 0.005"),
        (5.57953, 0.0012, "5.5795 ± 0.0012"),
        (123456.7, 480, "1.235e+05 ± 5e+02"),
    ],
)
def test_only_the_supported_digits_are_printed(value, bar, text):
    assert with_bar(value, bar) == text


@pytest.mark.slow
def test_an_accuracy_is_reached_after_a_stop_at_the_memorys_limit():
    Path("shape.geo").write_text(RING)
    Path("case.toml").write_text(COUETTE)
    options = "--case case.toml --accuracy 0.01% --output out --resume"
    code = f"""if True:
        import pgradiv.cli, pgradiv.results.accuracy as module
        module.available_bytes = lambda comm: 1e6
        raise SystemExit(pgradiv.cli.main({options.split()}))"""
    assert "would not fit in memory" in python(code, status=3).stdout
    assert (
        abs(summary("out")["torques"]["inner"][2] - TORQUE) < summary("out")["errors"]["torques"]["inner"][2]
    )
    assert "Resuming" in run(f"{options} --plot", ranks=2).stdout
    assert summary("out")["torques"]["inner"][2] == pytest.approx(TORQUE, rel=1e-4)
    cells = [int(row["cells"]) for row in read_rows("out/study.csv")]
    assert 1 < len(cells) == len(set(cells)) and Path("out/study.png").exists()
    assert "nothing to do" in run(options).stdout


def test_a_box_is_refined_to_an_accuracy():
    problem = pgradiv.load_case(
        ROOT / "runs/heated-cavity.toml",
        overrides={"Ra": 1e4, "box.cells": [6, 6], "report.fluxes": ["xmax"]},
    )
    results = pgradiv.solve_to(problem, 2e-3).results
    assert results["accuracy"]["reached"] and len(results["accuracy"]["meshes"]) > 1
    assert results["scalars"]["temperature"]["fluxes"]["xmax"] == pytest.approx(2.245, rel=2e-3)


def test_the_adjoint_weights_the_residual_to_the_true_error():
    solution = pgradiv.solve(pgradiv.load_case(ROOT / "runs/cylinder.toml", degree=1))
    enriched = enrich(solution.equations, solution.outcome.flow, Observer())
    rich, outcome = enriched.equations, enriched.outcome
    plain = Flow(outcome.state - enriched.change, rich.parameters)
    goals = [(body_motion(rich, ("forces", "cylinder", axis)), 0 * plain.state) for axis in (0, 1)]
    weighted = [
        -(z * rich.full_residual(plain)).sum() for z in adjoints(rich, outcome.flow, outcome.plan, goals)
    ]
    exact = np.array([5.57953523384, 0.010618948146]) / 500  # Nabh (1998)
    errors = exact - solution.results["forces"]["cylinder"]
    assert (np.abs(weighted - exact) < 0.1 * np.abs(errors)).all()


def test_a_worse_mesh_does_not_replace_a_better_one(monkeypatch):
    Path("shape.geo").write_text(RING)
    Path("case.toml").write_text(COUETTE)
    monkeypatch.setattr(accuracy, "_MAX_MESHES", 2)
    coarser = np.array([[x, y, 0.8] for x in (-3, 3) for y in (-3, 3)])
    monkeypatch.setattr(accuracy, "wanted_sizes", lambda *_: (coarser, 1.0))
    problem = pgradiv.load_case("case.toml")
    solution = pgradiv.solve_to(problem, 1e-6)
    study = solution.results["accuracy"]
    assert solution.problem is problem and not study["reached"] and len(study["meshes"]) == 1


def test_a_thinning_fluids_eddy_ends_within_its_bar():
    """The velocity's slope gives 13.62 mm too, on an adapted mesh with 140,000 unknowns."""
    solution = pgradiv.solve(pgradiv.load_case(ROOT / "runs/stenosis.toml", overrides={"mesh_size": 2}))
    bars = pgradiv.estimate(solution)["separation"]["wall"]
    end, bar = (found[0]["point"][0] for found in (solution.results["separation"]["wall"], bars))
    assert abs(end - 0.01362) < bar < 0.03 * end


@pytest.mark.parametrize(("cells", "step"), [(3, None), (8, 0.5)])
def test_a_bar_in_time_counts_the_mesh_and_the_steps(cells, step):
    """Taylor and Green's vortex decays.

    First the cells make the error, and then the steps.
    """
    time = pgradiv.Time(3, step, ["sin(x)*cos(y)", "-cos(x)*sin(y)"], average_from=1)
    mesh, boundaries = pgradiv.box((0, 0), [np.pi] * 2, [cells] * 2), {"all": pgradiv.Slip("x == x")}
    flow = pgradiv.solve(pgradiv.define(mesh, viscosity=0.1, boundaries=boundaries, time=time), estimate=True)
    exact = np.pi**2 / 4 * np.array([np.exp(-1.2), (np.exp(-0.4) - np.exp(-1.2)) / 0.8])
    errors, bars = (
        [own["kinetic_energy"], own["averages"]["kinetic_energy"]]
        for own in (flow.results, flow.results["errors"])
    )
    assert (np.abs(errors - exact) < bars).all() and (bars < 8 * np.abs(errors - exact)).all()


def test_a_stored_heartbeat_gets_its_bars_from_one_more_cycle():
    Path("case.toml").write_text(
        "box = { lower = [0, 0], upper = [3, 1], cells = [3, 4] }\naxisymmetric = true\nviscosity = 0.1\n"
        'boundary.xmin = { flow_rate = "pi*(1 + cos(2*pi*t))/2", profile = "womersley" }\n'
        'boundary.xmax.backflow = false\nboundary.xmax.type = "outflow"\nboundary.ymax.type = "wall"\n'
        'time.period = 1\nquantities.peak = "time_max(mean(shear, ymax))"\n'
    )
    run("--case case.toml --output out")
    run("--case case.toml --output out --resume --estimate")
    root = 1j**1.5 * np.sqrt(2 * np.pi / 0.1)
    exact = 0.2 + abs(0.05 * root * jv(1, root) / (jv(0, root) - 2 * jv(1, root) / root))
    error = abs(summary("out")["quantities"]["peak"] - exact)
    assert error < summary("out")["errors"]["quantities"]["peak"] < 8 * error
    assert [row["mesh"] for row in read_rows("out/study.csv")] == ["longer steps", "reported", "richer"]


def test_eigenvalues_get_bars():
    boundaries = {"all": pgradiv.Wall("x == x")}
    problem = pgradiv.define(pgradiv.box((0, 0), (1, 1), (6, 6)), viscosity=1, boundaries=boundaries)
    results = pgradiv.solve(problem, stability=1, estimate=True).results
    error = abs(results["eigenvalues"][0][0] + 52.344691168)
    assert error < results["errors"]["eigenvalues"][0][0] < 5 * error


def test_only_a_peak_that_converges_gets_a_bar():
    smooth = pgradiv.solve(pgradiv.builtin("channel", h="1/4"), estimate=True).results
    assert all(wall["max"] is not None for wall in smooth["errors"]["walls"].values())
    corner = pgradiv.solve(pgradiv.builtin("step", Re=20, h="1/4"), estimate=True).results
    assert any(wall["max"] is None for wall in corner["errors"]["walls"].values())
    assert any("percentile" in note for note in corner["error_notes"])


PIPE = """mesh = "pipe.step"
mesh_size = 1.5
viscosity = 0.01
boundary.in = { flow_rate = 0.7853981634, near = [0, 0, 0] }
boundary.out = { type = "outflow", near = [3, 0, 0] }
boundary.wall = { type = "wall", rest = true }
quantities.stress = "mean(shear, wall)"
"""


def write_pipe():
    python(
        "import gmsh; gmsh.initialize(); gmsh.model.occ.addCylinder(0, 0, 0, 3, 0, 0, 0.5); "
        "gmsh.model.occ.synchronize(); gmsh.write('pipe.step')"
    )
    Path("case.toml").write_text(PIPE)


@pytest.mark.slow
def test_a_3d_shape_is_meshed_again_for_its_bars():
    write_pipe()
    log = run("--case case.toml --estimate --output out", ranks=2).stdout
    found, rows = summary("out"), read_rows("out/study.csv")
    assert [row["mesh"] for row in rows] == ["coarser", "reported", "finer"] and "finer mesh" in log
    assert int(rows[2]["unknowns"]) < 2.2 * found["unknowns"]
    assert abs(found["quantities"]["stress"] - 0.08) < found["errors"]["quantities"]["stress"] < 0.002
    assert abs(found["mean_pressures"]["in"] - 0.96) < found["errors"]["mean_pressures"]["in"] < 0.02


def test_a_quantitys_goal_gives_its_change():
    """A small change of the viscosity leaves a residual, which the adjoint turns into the quantity's."""
    formula = "mean(shear, cylinder) + 0.1*mean(pressure, inlet)*flow_mean(u, outlet)"
    one, other = (
        pgradiv.solve(
            pgradiv.load_case(
                ROOT / "runs/cylinder.toml", overrides={"viscosity": nu, "quantities.q": formula}
            ),
            rtol=1e-9,
        )
        for nu in (1e-3, 1.01e-3)
    )
    (z,) = adjoints(one.equations, one.outcome.flow, one.outcome.plan, [goal_of(one, ("quantities", "q"))])
    residuals = [
        own.equations.full_residual(Flow(one.outcome.state, own.equations.parameters)) for own in (one, other)
    ]
    change = other.results["quantities"]["q"] - one.results["quantities"]["q"]
    assert -np.vdot(z, residuals[1] - residuals[0]) == pytest.approx(change, rel=0.05)


def test_a_geometrys_last_line_counts_without_its_end():
    counts = [
        meshes.from_geometry(RING + "Mesh.MeshSizeFactor = 0.5;" + end).cell_count for end in ("", "\n")
    ]
    assert counts[0] == counts[1]


@pytest.mark.parametrize(("diffusivity", "is_warned"), [(1e-2, False), (1e-6, True)])
def test_a_mesh_that_mixes_more_than_diffusion_is_warned_of(diffusivity, is_warned):
    boundaries = {"all": pgradiv.Velocity([1, 0.3], where="x*y == 0"), "out": pgradiv.Outflow(rest=True)}
    dye = pgradiv.Scalar(diffusivity, {"all": pgradiv.Value("tanh((y - 0.3)/0.07)")})
    keys = {"viscosity": 1, "degree": 1, "scalars": {"dye": dye}}
    flow = pgradiv.solve(pgradiv.define(meshes.read("triangle", 12), boundaries=boundaries, **keys))
    assert any("mixes dye" in text for text in flow.results["warnings"]) is is_warned


@pytest.mark.parametrize(("cells", "is_warned"), [(6, True), (40, False)])
def test_a_wall_layer_that_is_not_resolved_is_warned_of(cells, is_warned):
    """The force keeps up a layer that is a twentieth thick."""
    boundaries = {"ymin": pgradiv.Wall(), "rest": pgradiv.Velocity(["1 - exp(-20*y)", 0], rest=True)}
    keys = {
        "viscosity": 0.05,
        "degree": 1,
        "force": ["20*exp(-20*y)", 0],
        "quantities": {"q": "mean(shear, ymin)"},
    }
    flow = pgradiv.solve(
        pgradiv.define(pgradiv.box((0, 0), (1, 0.2), (40, cells)), boundaries=boundaries, **keys)
    )
    assert any("do not resolve the shear" in text for text in flow.results["warnings"]) is is_warned


def test_the_move_near_a_probe_is_a_number_where_the_other_mesh_is_coarser():
    """No node of the other mesh lies in the probe's cell, or in its neighbours."""
    boundaries = {"all": pgradiv.Velocity(["y", "x"], rest=True)}
    keys = {"viscosity": 1, "boundaries": boundaries, "report": pgradiv.Report(probes=[[0.37, 0.37]])}
    plain, other = (
        pgradiv.solve(pgradiv.define(pgradiv.box((0, 0), (1, 1), (n, n)), **keys)) for n in (16, 2)
    )
    enriched = SimpleNamespace(from_plain=onto_other_mesh(plain.space, other.space))
    moves = _moves_near_probes(plain, other, enriched)
    assert len(moves) == 3 and np.isfinite([*moves.values()]).all()
