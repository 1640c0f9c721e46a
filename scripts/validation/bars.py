"""Error bars beside true errors. Each row is one quantity on one mesh."""

from collections.abc import Callable, Iterable

import numpy as np

import pgradiv
from pgradiv import Report, Velocity
from pgradiv.equations.flow import Flow
from pgradiv.results.goals import body_motion
from pgradiv.setup.builtin import kovasznay_flow
from pgradiv.solvers.progress import Observer
from pgradiv.studies.adjoint import adjoints
from pgradiv.studies.enrichment import enrich
from validation.boundaries import COUETTE_TORQUE, DUCTS, duct, ring
from validation.common import Rows, case, shape, solved
from validation.steady import CYLINDERS

_COARSER = 1.4
_CORNER = 0.54448373678246  # the first exponent of Stokes flow in an angle of 3π/2


def pairs(name: str, flow: pgradiv.Solution, exact: Iterable[tuple[tuple, float]]) -> Rows:
    """`exact` has the keys that lead to each number in the results, and its true value."""
    bars = pgradiv.estimate(flow)
    for keys, value in exact:
        ours, bar = flow.results, bars
        for key in keys:
            ours, bar = ours[key], bar[key]
        shares = [None if part is None else float(f"{abs(part / value):.3g}") for part in (ours - value, bar)]
        kinds = {
            "degree": flow.problem.degree,
            "dim": flow.space.dim,
            "in_time": flow.problem.time is not None,
        }
        yield {
            "flow": name,
            **kinds,
            "number": "/".join(map(str, keys)),
            "error": shares[0],
            "bar": shares[1],
        }


def probed(name: str, mesh: object, velocity: Callable, probes: list, **keys: object) -> Rows:
    flow = solved(mesh, {"all": Velocity(velocity, where="x == x")}, report=Report(probes=probes), **keys)
    exact = [velocity(*np.array(point)) for point in probes]
    places = np.ndindex(np.shape(exact))
    yield from pairs(name, flow, ((("probes", i, "velocity", a), exact[i][a]) for i, a in places))


def cylinder(title: str, name: str, degree: int, size: float) -> Rows:
    factor, _, drag, lift, _ = CYLINDERS[name]
    flow = pgradiv.solve(case(name, mesh=f"{name}.geo", mesh_size=size, degree=degree))
    yield from pairs(
        title, flow, ((("forces", "cylinder", a), c / factor) for a, c in enumerate((drag, lift)))
    )


def bars_where_fixed() -> Rows:
    for degree, cells in ((1, 16), (1, 48), (2, 6), (2, 18)):
        mesh, probes = pgradiv.box((-0.5, -0.5), (1, 1.5), (cells, cells)), [[0.1, 0.3], [0.52, 0.9]]
        keys = {"viscosity": 1 / 40, "degree": degree}
        yield from probed("Kovasznay", mesh, lambda x, y: kovasznay_flow(40, x, y)[:2], probes, **keys)
    for degree, size in ((1, 1), (1, 0.4), (2, 3), (2, 1.5), (2, 0.7)):
        yield from cylinder("Cylinder 2D-1", "cylinder", degree, size)


def estimators() -> Rows:
    """Each way's estimate of an error in the drag or the lift, over the true error."""
    meshes = [("cylinder", 1, size) for size in (1, 0.6, 0.4)] + [
        ("cylinder", 2, size) for size in (2, 1.5, 1, 0.7)
    ]
    for name, degree, size in [*meshes, ("cylinder3d", 1, 0.7), ("cylinder3d", 2, 1.3)]:
        flow, coarse = (
            pgradiv.solve(case(name, mesh=f"{name}.geo", mesh_size=size * times, degree=degree))
            for times in (1, _COARSER)
        )
        enriched = enrich(flow.equations, flow.outcome.flow, Observer())
        rich, outcome = enriched.equations, enriched.outcome
        ours, coarser, richer = (
            np.array(solution.results["forces"]["cylinder"][:2])
            for solution in (flow, coarse, pgradiv.Solution(rich, outcome, flow.settings))
        )
        plain = Flow(outcome.state - enriched.change, rich.parameters)
        goals = [(body_motion(rich, ("forces", "cylinder", axis)), 0 * plain.state) for axis in (0, 1)]
        weighted = [
            -(z * rich.full_residual(plain)).sum() for z in adjoints(rich, plain, outcome.plan, goals)
        ]
        estimates = {
            "The flow in the richer space": richer - ours,
            "The residual, weighted by an adjoint in that space": weighted - ours,
            f"Extrapolation from cells {_COARSER} times as large": (ours - coarser)
            / (_COARSER ** (2 * degree) - 1),
        }
        factor, _, drag, lift, _ = CYLINDERS[name]
        for way, estimate in estimates.items():
            ratios = estimate / (np.array([drag, lift]) / factor - ours)
            yield {"way": way, "ratios": ratios.round(3).tolist()}


def corner_flow(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stokes flow round a re-entrant corner (Verfürth 1996)."""
    k, radius, angle = _CORNER, np.hypot(x, y), np.arctan2(y, x + 0.0) % (2 * np.pi)
    angle = np.where(angle > 1.75 * np.pi, 0, angle)
    cosine, plus, minus = np.cos(1.5 * np.pi * k), (1 + k) * angle, (1 - k) * angle
    psi = cosine * (np.sin(plus) / (1 + k) - np.sin(minus) / (1 - k)) - np.cos(plus) + np.cos(minus)
    slope = cosine * (np.cos(plus) - np.cos(minus)) + (1 + k) * np.sin(plus) - (1 - k) * np.sin(minus)
    return (
        radius**k * ((1 + k) * np.sin(angle) * psi + np.cos(angle) * slope),
        radius**k * (np.sin(angle) * slope - (1 + k) * np.cos(angle) * psi),
    )


def bars_in_2d() -> Rows:
    for degree, size in ((1, 1), (1, 0.3), (2, 2), (2, 0.5)):
        mesh, probes = shape("corner", size, degree), [[-0.2, 0.15], [0.3, 0.4]]
        yield from probed("Re-entrant corner", mesh, corner_flow, probes, viscosity=1e7, degree=degree)
    for degree, size in ((1, 2), (1, 0.7), (2, 3), (2, 1)):
        energy = np.pi * (16 * np.log(2) - 8.25) / 9
        exact = [(("torques", "inner", 2), COUETTE_TORQUE), (("kinetic_energy",), energy)]
        yield from pairs("Couette flow", ring(size, degree), exact)
    for degree, cells in ((1, 32), (1, 64), (2, 16), (2, 32)):
        flow = pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h=1 / cells, degree=degree))
        yield from pairs("Cavity, Re 1000", flow, [(("primary_vortex", "psi"), -2 * 0.1189366)])
    for degree, cells in ((1, 48), (1, 96), (2, 16), (2, 32)):
        flow = pgradiv.solve(case("heated-cavity", degree=degree, **{"box.cells": [cells, cells]}))
        yield from pairs("Heated cavity", flow, [(("scalars", "temperature", "fluxes", "xmax"), 8.8252)])


def beltrami_flow(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.array([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)])


def bars_in_3d() -> Rows:
    for degree, cells in ((1, 6), (1, 14), (2, 3), (2, 7)):
        mesh = pgradiv.box((0, 0, 0), (2, 2, 2), [cells] * 3)
        keys = {"viscosity": 0.1, "degree": degree, "force": lambda *at: 0.1 * beltrami_flow(*at)}
        yield from probed("Beltrami flow", mesh, beltrami_flow, [[0.53, 0.9, 1.27]], **keys)
    for degree, cells in ((1, 8), (1, 20), (2, 3), (2, 6)):
        flow, factor = duct(0.5, cells, degree)
        yield from pairs("Duct", flow, [(("mean_pressures", "xmin"), DUCTS[0.5] / factor)])
    for degree, size in ((1, 0.7), (2, 1.3)):
        yield from cylinder("Cylinder 3D-1Z", "cylinder3d", degree, size)
