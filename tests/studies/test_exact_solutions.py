from functools import partial

import meshes
import numpy as np
import pytest
from numpy import cos, pi, sin
from support import l2_error

import pgradiv
from pgradiv.setup.builtin import kovasznay_flow


@pytest.mark.parametrize("stretch", [1, 4])
def test_poiseuille_flow_is_exact_up_to_the_outlet(stretch):
    problem = pgradiv.builtin("channel", h=1 / 4, stretch=stretch)
    solution = pgradiv.solve(problem, rtol=1e-11)
    x, y = solution.coordinates.T
    assert np.abs(solution.velocity - np.transpose([1 - y**2, 0 * y])).max() < 1e-10
    for pressure in (solution.pressure, solution.pressure_raw):
        assert np.abs(pressure - 2 * problem.viscosity * (4 - x)).max() < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
def test_kovasznay_rates(degree):
    exact, errors = partial(kovasznay_flow, 40), []
    for cells in (32, 64):
        solution = pgradiv.solve(
            pgradiv.builtin("kovasznay", h=degree / cells, degree=degree), solver="direct", rtol=1e-9
        )
        velocity = l2_error(solution, solution.velocity, lambda x, y: exact(x, y)[:2])
        errors.append([velocity, l2_error(solution, solution.pressure_raw, lambda x, y: exact(x, y)[2])])
    rates = np.log2(np.divide(*errors))
    assert rates[0] > degree + 0.9 and rates[1] > degree - 0.1


def beltrami(*x):
    """Its convection is minus the gradient of the pressure −|u|²/2, and −Δu is a multiple of u."""
    if len(x) == 2:
        return np.array([sin(2 * x[0]) * cos(2 * x[1]), -cos(2 * x[0]) * sin(2 * x[1])])
    return np.array([sin(2 * x[i - 1]) + cos(2 * x[i - 2]) for i in range(3)])


def beltrami_pressure(*x):
    return (cos(4 * x[0]) + cos(4 * x[1])) / 4 if len(x) == 2 else -(beltrami(*x) ** 2).sum(axis=0) / 2


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_rates_on_distorted_meshes(kind, degree):
    is_3d, errors = kind in meshes.SOLID, []
    sizes = np.array([6, 12] if is_3d else [16, 32]) // degree
    for cells in sizes:
        problem = pgradiv.define(
            pgradiv.read_mesh(meshes.write(meshes.lattice(kind, cells, degree))),
            viscosity=0.5,
            degree=degree,
            boundaries={"sides": pgradiv.Velocity(beltrami, where=lambda *x: True)},
            force=lambda *x: 0.5 * (4 if is_3d else 8) * beltrami(*x),
        )
        solution = pgradiv.solve(problem, rtol=1e-8)
        errors.append(
            [
                l2_error(solution, solution.velocity, beltrami),
                l2_error(solution, solution.pressure, beltrami_pressure),
            ]
        )
    rates = np.log2(np.divide(*errors))
    assert rates[0] > degree + 0.8 and rates[1] > degree - 0.1


@pytest.mark.parametrize("solver", ["fieldsplit", "direct"])
def test_slip_on_a_tilted_plane_with_pressures_at_both_ends(solver):
    turn = np.array([[cos(pi / 7), sin(pi / 7)], [-sin(pi / 7), cos(pi / 7)]])
    mesh = pgradiv.read_mesh(
        meshes.write(meshes.lattice("triangle", 4, mapping=lambda p: meshes.wavy(p) @ turn))
    )
    boundaries = {
        "xmin": pgradiv.Outflow(6.0),
        "xmax": pgradiv.Outflow(2.0),
        "ymin": pgradiv.Slip(),
        "ymax": pgradiv.Wall(),
    }
    solution = pgradiv.solve(
        pgradiv.define(mesh, viscosity=1, density=2, boundaries=boundaries), solver=solver, rtol=1e-10
    )
    along, across = (solution.coordinates @ turn.T).T
    assert np.abs(solution.velocity - np.outer(1 - across**2, turn[0])).max() < 1e-8
    assert np.abs(solution.pressure - (6 - 4 * along)).max() < 1e-7
    assert solution.results["warnings"] == []


def test_oseen_with_a_given_wind_and_force():
    exact = pgradiv.Velocity(lambda x, y: (y**2, x**2), where=lambda x, y: True)
    problem = pgradiv.define(pgradiv.box((0, 0), (1, 1), (3, 4)), viscosity=0.1, boundaries={"sides": exact})
    solution = pgradiv.solve_oseen(problem, wind=(1, 2), force=lambda x, y: (4 * y - 0.2 + 1, 2 * x - 0.2))
    x, y = solution.coordinates.T
    assert solution.converged and np.abs(solution.velocity - np.transpose([y**2, x**2])).max() < 1e-8
    assert np.abs(solution.pressure - (x - 0.5)).max() < 1e-8
