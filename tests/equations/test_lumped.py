"""A term with a low-rank part and an unknown of its own: a resistance and a capacitor behind an outlet."""

import numpy as np
import pytest

import pgradiv
from pgradiv import Outflow, Slip, Time, Wall
from pgradiv.equations import system
from pgradiv.equations.terms.base import Term
from pgradiv.fem.normals import flux_weights

RESISTANCE, CAPACITANCE = 1e4, 1e-4


class Tank(Term):
    """R C dp/dt = R Q − p"""

    def weights(self, flow):
        weights = np.zeros(flow.state.shape)
        weights[:, :2] = flux_weights(self.space, self.space.sides(self.space.mesh.groups["xmax"]))
        return weights

    def low_rank(self, flow):
        yield RESISTANCE / (1 + self.memory(flow)) * self.weights(flow), self.weights(flow)

    def lumped(self, flow):
        flux, memory = np.vdot(self.weights(flow), flow.state), self.memory(flow)
        return {"tank": (RESISTANCE * flux + memory * flow.lumped_anchor.get("tank", 0)) / (1 + memory)}

    def add_residual(self, flow, residual):
        residual += self.lumped(flow)["tank"] * self.weights(flow)

    def memory(self, flow):
        return flow.parameters.mass_shift * RESISTANCE * CAPACITANCE


@pytest.fixture(autouse=True)
def with_tank(monkeypatch):
    monkeypatch.setattr(system, "TERMS", (*system.TERMS, Tank))


def channel(inlet, **keys):
    boundaries = {"xmin": inlet, "xmax": Outflow(), "ymin": Slip(), "ymax": Wall()}
    return pgradiv.define(pgradiv.box((0, 0), (2, 1), (16, 8)), viscosity=1, boundaries=boundaries, **keys)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "fieldsplit"])
def test_a_stiff_low_rank_part_costs_few_iterations(solver, monkeypatch):
    solution = pgradiv.solve_oseen(channel(Outflow(RESISTANCE + 6), speed=1), solver=solver)
    assert solution.converged and solution.results["fluxes"]["xmax"] == pytest.approx(1, rel=1e-5)
    monkeypatch.undo()
    plain = pgradiv.solve_oseen(channel(Outflow(6), speed=1), solver=solver)
    assert max(solution.linear_iterations) <= 1.3 * max(plain.linear_iterations) + 1


def test_a_lumped_unknown_is_stepped_and_survives_a_resume():
    for end in (0.5, 1):
        problem = channel(pgradiv.FlowRate("t"), time=Time(end, 0.025))
        solution = pgradiv.solve(problem, output="out", resume=True)
    assert solution.results["mean_pressures"]["xmax"] == pytest.approx(RESISTANCE / np.e, rel=2e-3)
