"""Users' own problems, from a mesh and boundary conditions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pgradiv.errors import InputError, suggest
from pgradiv.fem.space import space_on
from pgradiv.layout import Layout
from pgradiv.memory import require_least_memory
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.grid import Grid, Segment
from pgradiv.parallel import global_sum
from pgradiv.problems import checks, scales
from pgradiv.problems.boundaries import Boundaries
from pgradiv.problems.catalogue import PAPER_GAMMA, require_discretization, require_positive
from pgradiv.problems.expressions import Expression
from pgradiv.problems.problem import Condition, Problem, Report, Vector
from pgradiv.runtime import Comm, as_mpi_comm
from pgradiv.timing import phase

# Without a limit, s/ν would spoil the velocity at high Re. docs/cases.md has the figures.
STABILIZATIONS = {"paper": 1.0, "strong": 4.0}
_MOST_REFINEMENTS = 20


@phase("mesh")
def box(lower: Sequence[float], upper: Sequence[float], cells: Sequence[int], *, comm: Comm = None) -> Mesh:
    """A box of equal quads or hexahedra. Its sides are the groups xmin, xmax, ymin, ymax, zmin and zmax."""
    if not len(lower) == len(upper) == len(cells) or len(cells) not in (2, 3):
        raise InputError("box: lower, upper and cells need 2 numbers each, or 3 each.")
    if not all(-np.inf < low < high < np.inf for low, high in zip(lower, upper)):
        raise InputError("box: each coordinate of upper must be finite and above that of lower.")
    if not all(isinstance(count, Integral) and 1 <= count < 2**31 for count in cells):
        raise InputError("box: cells must be whole numbers, 1 or more.")
    comm, dim = as_mpi_comm(comm), len(cells)
    require_least_memory(comm, Layout(dim).size * int(np.prod(cells, dtype=float)), dim, 1)
    return Grid(comm, [[Segment(float(a), float(b), int(n))] for a, b, n in zip(lower, upper, cells)])


@phase("mesh")
def define(
    mesh: Mesh,
    *,
    viscosity: float,
    boundaries: Mapping[Any, Condition],
    degree: int = 2,
    refine: int = 0,
    density: float = 1.0,
    force: Vector | None = None,
    report: Report | None = None,
    gamma: float | None = None,
    speed: float | None = None,
    length: float | None = None,
    stabilization: str | None = None,
    name: str = "case",
) -> Problem:
    """The problem that a case file with the same keys describes. docs/cases.md explains them."""
    for what, value in {"viscosity": viscosity, "density": density, "speed": speed, "length": length}.items():
        if value is not None:
            require_positive(what, value)
    require_discretization(degree, gamma)
    stabilization = stabilization or ("strong" if degree == 1 else "paper")
    if stabilization not in STABILIZATIONS:
        raise InputError(
            f"there is no stabilization '{stabilization}'. {suggest(stabilization, STABILIZATIONS)}"
        )

    matched, report = Boundaries(mesh, boundaries), report or Report()
    for key in ("forces", "fluxes", "separation"):
        if (names := getattr(report, key)) is not None:
            spelled: Any = matched.named([names] if isinstance(names, str) else names, f"report.{key}")
            report = replace(report, **{key: spelled})
    mesh = mesh.regrouped(matched.rule())
    require_least_memory(
        mesh.comm, Layout(mesh.dim).size * node_count_after(mesh, degree, refine), mesh.dim, degree
    )

    # The scales come from the mesh as it was given, so that refining it leaves γ as it is.
    space = space_on(mesh, degree)
    problem = Problem(name, mesh, degree, viscosity, 0.0, matched.conditions, force, density, report)
    problem = replace(problem, length=length or scales.typical_length(space))
    problem = replace(problem, speed=speed or scales.typical_speed(problem, space))
    checks.check(problem, space)
    gamma = PAPER_GAMMA * problem.speed * problem.length if gamma is None else gamma
    identity = {
        **{"problem": "case", "mesh": mesh.fingerprint, "refine": refine, "degree": degree},
        **{"viscosity": viscosity, "gamma": gamma, "density": density, "stabilization": stabilization},
        "force": _describe(force),
        **{f"boundary.{key}": _describe(condition) for key, condition in matched.conditions.items()},
    }
    for _ in range(refine):
        mesh = mesh.refined()
    return replace(
        problem,
        mesh=mesh,
        gamma=gamma,
        reynolds=problem.speed * problem.length / viscosity,
        reynolds_definition=f"speed {problem.speed:.4g} × length {problem.length:.4g} / ν",
        stabilization_gain=STABILIZATIONS[stabilization],
        identity=identity,
    )


def at_reynolds(problem: Problem, reynolds: float) -> Problem:
    """With the viscosity that gives this Re for the same speed and length."""
    require_positive("Re", reynolds)
    viscosity = problem.speed * problem.length / reynolds
    return replace(
        problem, viscosity=viscosity, reynolds=reynolds, identity={**problem.identity, "viscosity": viscosity}
    )


def node_count_after(mesh: Mesh, degree: int, refine: int) -> int:
    """Without refining. With each edge cut into m parts, the nodes number a polynomial in m (Ehrhart)."""
    if not isinstance(refine, Integral) or not 0 <= refine <= _MOST_REFINEMENTS:
        raise InputError(f"refine must be a whole number from 0 to {_MOST_REFINEMENTS}, not {refine}.")
    dim, m = mesh.dim, degree * 2 ** int(refine)
    if m <= 2:
        return space_on(mesh, m).node_count
    volume = sum(
        global_sum(mesh.comm, len(b)) / (math.factorial(dim) if b.shape.is_simplex else 1)
        for b in mesh.blocks
    )
    surface = global_sum(mesh.comm, len(mesh.facets)) / (
        2 if dim == 3 and mesh.blocks[0].shape.is_simplex else 1
    )

    def leading(parts: int) -> float:
        return volume * parts**dim + surface / 2 * parts ** (dim - 1)

    one, two = (space_on(mesh, k).node_count - leading(k) for k in (1, 2))
    return round(leading(m) + one + (two - one) * (m - 1))


def _describe(value: Any) -> str:
    if isinstance(value, Condition):
        parts = [_describe(part) for part in vars(value).values() if part is not None]
        return " ".join([type(value).__name__.lower(), *parts])
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_describe, value))}]"
    if value is None or isinstance(value, Expression):
        return str(value)
    return "function" if callable(value) else str(value if isinstance(value, str) else float(value))
