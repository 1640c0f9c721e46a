"""Cavities, and Schäfer and Turek's steady cylinders."""

import numpy as np

import pgradiv
from paper.gamma import centre_line_error
from pgradiv.output.published import centre_line_data
from validation.common import ROOT, Rows, case, compared, pressure_difference

# The coefficient over the force, the source, and the drag, lift and pressure difference.
CYLINDERS = {
    "cylinder": (500, "Nabh 1998", 5.57953523384, 0.010618948146, 0.11752016697),
    "cylinder3d": (1 / 0.00082, "Braack and Richter 2006", 6.185333, 0.009401, 0.171007),
}


def cavities() -> Rows:
    flow, source = pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h=1 / 32)), "Botella and Peyret 1998"
    name, psi = "Cavity, Re 1000", flow.results["primary_vortex"]["psi"] / 2
    yield compared(name, flow, "ψ of the primary vortex", psi, -0.1189366, source, 5e-3)
    yield compared(name, flow, "largest centre-line error", centre_line_error(flow), 0, source, 1.5e-3)

    table = np.loadtxt(ROOT / "tests/data/ifiss_cavity.csv", delimiter=",", skiprows=2)
    flow = pgradiv.solve(pgradiv.builtin("cavity", Re=100, h=1 / 16, degree=1, gamma=0))
    velocity, pressure = flow.evaluate(table[:, :2])
    error = np.abs(np.column_stack([velocity, pressure - pressure.mean()]) - table[:, 2:]).max()
    yield compared("Cavity, Re 100, Q1, γ = 0", flow, "largest nodal difference", error, 0, "IFISS 3.7", 1e-6)

    flow, misses = pgradiv.solve(pgradiv.builtin("cavity3d", Re=1000, h=1 / 8, stretch=6)), []
    for axis, component in enumerate("uv"):
        ((source, (positions, values)),) = centre_line_data(3, 1000, component).items()
        misses.extend(flow.evaluate(np.outer(positions, np.eye(3)[1 - axis]))[0][:, axis] - values)
    yield compared("Cube, Re 1000", flow, "largest centre-line error", np.abs(misses).max(), 0, source, 5e-3)


def cylinder_rows(flow_name: str, name: str, flow: pgradiv.Solution, *tolerances: float | None) -> Rows:
    factor, source, *references = CYLINDERS[name]
    drag, lift = factor * np.array(flow.results["forces"]["cylinder"][:2])
    ours = {"drag": drag, "lift": lift, "Δp": pressure_difference(flow.results)}
    for (quantity, value), reference, tolerance in zip(ours.items(), references, tolerances):
        if tolerance:
            yield compared(flow_name, flow, quantity, value, reference, source, tolerance)


def cylinders() -> Rows:
    yield from cylinder_rows("Cylinder 2D-1", "cylinder", pgradiv.solve(case("cylinder")), 5e-4, 1e-2, 5e-3)
    yield from cylinder_rows("Cylinder 3D-1Z", "cylinder3d", pgradiv.solve(case("cylinder3d")), 2e-3)


def stabilizations() -> Rows:
    """The pressure difference, by degree, stabilization, and whether it is projected onto degree 1."""
    for name, degree, refine in (("cylinder", 2, 0), ("cylinder", 1, 1), ("cylinder3d", 2, 0)):
        for kind in ("paper", "strong"):
            overrides, (factor, _, drag, lift, drop) = {"stabilization": kind}, CYLINDERS[name]
            path = ROOT / f"runs/{name}.toml"
            flow = pgradiv.solve(pgradiv.load_case(path, degree=degree, refine=refine, overrides=overrides))
            force, (front, back) = (
                flow.results["forces"]["cylinder"],
                flow.sample(flow.pressure_raw, flow.problem.report.probes),
            )
            ratios = [factor * force[0] / drag, factor * force[1] / lift, (front - back) / drop]
            ratios += [pressure_difference(flow.results) / drop] * (degree == 2)
            cells = [f"`runs/{name}.toml`", degree, f"{flow.equations.unknowns:,}", kind]
            yield {"cells": [*cells, *(f"{ratio - 1:+.3%}" for ratio in ratios), *[""] * (degree == 1)]}


def accuracy_in_2d() -> Rows:
    coarse = case("cylinder", mesh="cylinder.geo", mesh_size=3, **{"report.separation": []})
    flow = pgradiv.solve_to(coarse, 1e-4)
    yield from cylinder_rows("Cylinder 2D-1, `--accuracy 0.01%`", "cylinder", flow, 1e-4, 1e-4, 1e-4)


def accuracy_in_3d() -> Rows:
    flow = pgradiv.solve_to(case("cylinder3d", mesh_size=1.3), 1e-3)
    yield from cylinder_rows("Cylinder 3D-1Z, `--accuracy 0.1%`", "cylinder3d", flow, 1e-3, None, 1e-3)
