import sys
from dataclasses import replace

import every_term
import meshes
import numpy as np
import pytest
from support import ROOT, execute

import pgradiv
from pgradiv import (
    Outflow,
    Scalar,
    Value,
    Wall,
)
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.pressure_inlet import PressureInlet
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.operators import CoupledOperator, NestedOperator
from pgradiv.solvers.solver import LinearSolver


def test_the_jacobian_is_exact_and_has_its_transpose():
    every_term.check_every_term()


@pytest.mark.slow
def test_the_same_holds_on_three_ranks():
    execute([sys.executable, str(ROOT / "tests/every_term.py")], ranks=3)


@pytest.mark.parametrize("degree", [1, 2])
def test_newtons_method_converges_quadratically_with_buoyancy(degree):
    heat = Scalar(1, {"xmin": Value(1), "xmax": Value(0)}, buoyancy=[0, 7.1e4], reference=0.5)
    walls, mesh = dict.fromkeys(meshes.SIDES[:4], Wall()), pgradiv.box([0, 0], [1, 1], [8, 8])
    problem = pgradiv.define(mesh, viscosity=0.71, degree=degree, boundaries=walls, scalars={"T": heat})
    solution = pgradiv.solve(problem, solver="direct", rtol=1e-11)
    equations, exact = solution.equations, solution.outcome.flow
    flow, errors = replace(exact, state=equations.constraints.impose(1.1 * exact.state)), []
    for _ in range(3):
        with LinearSolver(equations, solution.outcome.plan) as linear:
            update = linear.solve(flow, equations.residual(flow), 1e-12).solution
        flow = replace(flow, state=flow.state - update)
        errors.append(equations.size_of(flow.state - exact.state) / equations.size_of(exact.state))
    assert errors[1] < 10 * errors[0] ** 2 and errors[2] < 1e-8, errors


@pytest.mark.parametrize("kind", ["mixed", "hybrid"])
def test_a_pressure_inlet_acts_only_on_the_velocity_along_it(kind):
    mesh = meshes.read(kind, 2, 2, lambda points: meshes.wavy(points) + 0.1 * points[:, ::-1])
    boundaries = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall()) | {"xmin": Outflow(1), "xmax": Outflow()}
    equations = Equations(pgradiv.define(mesh, viscosity=1, boundaries=boundaries))
    term, state = equations.term(PressureInlet), np.random.default_rng(0).normal(size=equations.rest().shape)
    normal = np.linalg.inv(np.eye(mesh.dim) + 0.1 * np.eye(mesh.dim)[::-1])[0]
    flow = equations.sample(Flow(state, equations.parameters, wind=normal + 0 * state[:, :-1]))
    residual, product = np.zeros((2, *state.shape))
    term.add_residual(flow, residual)
    Term.add_residual(term, flow, product)
    assert residual == pytest.approx(product) and np.abs(residual).max() > 0.01
    assert residual[:, :-1] @ normal == pytest.approx(0 * state[:, 0], abs=1e-12)


@pytest.mark.parametrize("smoothed", [False, True])
@pytest.mark.parametrize("kind", [NestedOperator, CoupledOperator])
@pytest.mark.parametrize(("name", "degree"), [("step", 1), ("step", 2), ("cavity3d", 1), ("cavity3d", 2)])
def test_the_operators_match_finite_differences(name, degree, kind, smoothed):
    equations = Equations(pgradiv.builtin(name, Re=50, h=1 / 2, degree=degree, stretch=2))
    state, direction = np.random.default_rng(0).normal(size=(2, *equations.rest().shape))
    equations.constraints.project(direction)
    direction[0, -1] = 0  # where a factorisation pins the pressure
    level = MeshLevel(equations, smoothed=smoothed)
    level.linearise(Flow(state, equations.parameters))
    operator = kind(level)
    with operator.vectors() as (given, product):
        operator.write(given, direction)
        operator.matrix.mult(given, product)
        computed = operator.read(product)
    operator.destroy()
    ahead, behind = (
        equations.residual(Flow(state + s * direction, equations.parameters)) for s in (1e-4, -1e-4)
    )
    assert np.abs(computed - (ahead - behind) / 2e-4).max() < 1e-9
