"""The solvers of a time step, and the choice of its length."""

import sys
from contextlib import ExitStack
from dataclasses import replace

import meshes
import numpy as np
import pytest
from stepping_paths import limits, paths, solved
from support import ROOT, execute

import pgradiv
from pgradiv import FlowRate, Outflow, Slip, Time, Velocity, Wall
from pgradiv.output.forecast import Forecast
from pgradiv.runtime import crossovers
from pgradiv.solvers import light
from pgradiv.studies.implicit import Implicit

LIGHT = ["light LU", "light multigrid"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("flow", "ranks", "solvers"),
    [
        ("tetra 1 rest", 1, LIGHT),
        slow("tetra 1 steady", 3, []),
        slow("tetra 2 rest", 1, []),
        slow("hybrid 2 steady", 3, LIGHT),
        slow("hexahedron 1 rest", 1, LIGHT),
        slow("mixed 2 rest", 3, [*LIGHT, "multigrid"]),
    ],
)
def test_every_solver_takes_the_same_adaptive_steps(flow, ranks, solvers):
    execute([sys.executable, str(ROOT / "tests/stepping_paths.py"), *flow.split(), *solvers], ranks)


def pulsing(**time):
    """An artery's Reynolds and Womersley numbers, in a channel with a coarse mesh."""
    boundaries = {"xmin": FlowRate("1 + 0.6*sin(t/50)"), "xmax": Outflow(), "walls": Wall("0 < x < 8")}
    mesh = pgradiv.box((0, 0), (8, 1), (16, 6))
    return pgradiv.define(mesh, viscosity=4e-3, degree=1, boundaries=boundaries, time=Time(300, **time))


def test_a_driven_flow_takes_long_steps_with_an_error_under_a_percent():
    ours, fine = (pgradiv.solve(pulsing(initial="steady", step=step)) for step in (None, 0.5))
    assert ours.results["time"]["steps"] < 250
    assert np.abs(ours.velocity - fine.velocity).max() < 1e-3 * np.abs(fine.velocity).max()
    theirs = np.interp(ours.history["time"], fine.history["time"], fine.history["mean_pressure_xmin"])
    assert (
        np.abs(ours.history["mean_pressure_xmin"] - theirs)[ours.history["time"] > 2].max()
        < 0.01 * theirs.max()
    )


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_flat_cells_of_degree_2_lose_no_mass(is_spoilt):
    """The cells are 80 times as long as high, and the fluid moves as one plug. A cycle that is spoilt so that
    it leaves the pressure along them alone must be found out."""
    boundaries = {"xmin": Velocity(("t", 0)), "xmax": Outflow(), "sides": Slip("0 < x < 40")}
    mesh, time = pgradiv.box((0, 0), (40, 1), (8, 16)), Time(0.04, 0.01)
    words, patches = paths()["light multigrid"]
    patches += limits(crossovers, LIGHT_COARSEST={2: 200})
    patches += limits(light, _MAX_SCHUR_AT_DISTANCE=1e15) if is_spoilt else []
    with ExitStack() as stack:
        for change in patches:
            stack.enter_context(change)
        solution, log = solved(pgradiv.define(mesh, viscosity=1e-3, boundaries=boundaries, time=time))
    assert words in log and (is_spoilt or max(solution.linear_iterations) < 20)
    assert solution.history["kinetic_energy"] == pytest.approx(20 * solution.history["time"] ** 2, rel=1e-2)


def test_a_step_that_keeps_failing_ends_the_run(monkeypatch):
    solve, tries = Implicit.solve, []

    def failing(self, predictor):
        tries.append(time := predictor.parameters.time)
        return None if time > 30 else solve(self, predictor)

    monkeypatch.setattr(Implicit, "solve", failing)
    solution = pgradiv.solve(pulsing(initial="steady"))
    assert not solution.converged and 25 < solution.time <= 30
    assert sum(time > 30 for time in tries) < 15


@pytest.mark.parametrize("solver", ["multigrid", "fieldsplit"])
def test_the_steady_solvers_need_no_more_iterations_at_short_steps(solver):
    problem = pgradiv.builtin("cavity3d", Re=100, h=1 / 2, time=Time(1))

    def count(step):
        solution = pgradiv.solve(replace(problem, time=Time(4 * step, step)), solver=solver)
        assert solution.converged
        return sum(solution.linear_iterations)

    assert max(count(1e-3), count(1e-2)) <= 2 * count(0.3)


def test_the_time_left_waits_for_steady_steps():
    forecast, steps = Forecast(1e3), np.minimum(1e-4 * 1.5 ** np.arange(40), 1)
    known = [forecast.seconds_left(reached, step) is not None for reached, step in zip(steps.cumsum(), steps)]
    assert not any(known[:25]) and all(known[-5:])


@pytest.mark.parametrize("kind", ["triangle", "wedge"])
def test_a_corner_cell_of_degree_2_gets_the_pressure_of_a_direct_solve(kind):
    mesh = meshes.read(kind, 8 if kind == "triangle" else 3)
    boundaries = {"xmin": FlowRate(1), "xmax": Outflow(), "walls": Wall(rest=True)}
    problem = pgradiv.define(mesh, viscosity=400, boundaries=boundaries, time=Time(1, 1))
    ours, direct = pgradiv.solve(problem), pgradiv.solve(problem, solver="direct", rtol=1e-10)
    assert np.abs(ours.pressure - direct.pressure).max() < 1e-4 * np.abs(direct.pressure).max()
