from pathlib import Path

import meshes
import numpy as np
import pytest
from support import ROOT, field, python, read_rows, run, summary

import pgradiv
from pgradiv.equations.flow import Flow
from pgradiv.output.digits import with_bar
from pgradiv.results import accuracy
from pgradiv.results.sources import body_motion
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
    assert estimated(mesh) == (pytest.approx(0.4, abs=0.05), [])
    Path("polygon.msh").write_bytes(mesh.generated)
    assert "geometry is not known" in estimated(pgradiv.read_mesh("polygon.msh"))[1][0]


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
