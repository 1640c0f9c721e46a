"""Users' own problems, from a mesh and boundary conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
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
from pgradiv.problems import checks, scalar_setup, scales
from pgradiv.problems.boundaries import Boundaries
from pgradiv.problems.catalogue import PAPER_GAMMA, require_discretization, require_positive
from pgradiv.problems.conditions import Condition
from pgradiv.problems.data import Datum, Vector
from pgradiv.problems.given import Given, has_swirl
from pgradiv.problems.identity import describe
from pgradiv.problems.problem import Problem, Report, Time
from pgradiv.problems.pulses import with_pulses
from pgradiv.problems.rheology import Law
from pgradiv.problems.scalars import Scalar
from pgradiv.problems.slip import has_curved_slip
from pgradiv.problems.velocities import GivenVelocities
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
    viscosity: float | Law,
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
    drag: Datum | str | None = None,
    axisymmetric: bool = False,
    time: Time | None = None,
    scalars: Mapping[str, Scalar] | None = None,
) -> Problem:
    """The problem that a case file with the same keys describes. docs/cases.md explains them."""
    law = viscosity if callable(viscosity) else None
    nu = 1.0 if callable(viscosity) else viscosity  # a law's typical value follows from the scales
    for what, value in {"viscosity": nu, "density": density, "speed": speed, "length": length}.items():
        if value is not None:
            require_positive(what, value)
    require_discretization(degree, gamma)
    stabilization = stabilization or ("strong" if degree == 1 else "paper")
    if stabilization not in STABILIZATIONS:
        raise InputError(
            f"there is no stabilization '{stabilization}'. {suggest(stabilization, STABILIZATIONS)}"
        )
    given = Given(mesh.dim, time)
    matched = Boundaries(mesh, {key: given.condition(key, c) for key, c in boundaries.items()}, axisymmetric)
    report = _spelled(report or Report(), matched)
    mesh = matched.grouped()
    unknowns = Layout(mesh.dim).size * node_count_after(mesh, degree, refine)
    require_least_memory(mesh.comm, unknowns, mesh.dim, degree)

    # The scales come from the mesh as it was given, so that refining it leaves γ as it is.
    space = space_on(mesh, degree)
    problem = Problem(name, mesh, degree, nu, 0.0, matched.conditions, given.datum(force, "force"), density)
    problem = replace(problem, report=report, drag=given.datum(drag, "drag", may_vary=False), time=given.time)
    problem = replace(problem, has_swirl=has_swirl(problem), has_curved_slip=has_curved_slip(problem, space))
    problem = replace(
        problem, scalars=scalar_setup.checked_scalars(scalars or {}, matched.conditions, given, mesh.dim)
    )
    problem = scales.with_scales(with_pulses(problem, space), space, law, speed, length)
    scalar_setup.require_levels(problem, space)
    checks.check_report(report, space)
    notes = list(checks.notes_on_strays(matched.strays, space))
    notes += [
        f"'{group}' has facets inside the flow, which are a thin baffle." for group in mesh.traits.baffles
    ]
    notes += [f"The fluid is in {len(space.pieces)} separate pieces."] * (len(space.pieces) > 1)
    notes += mesh.traits.remarks.notes
    gamma = PAPER_GAMMA * problem.speed * problem.length if gamma is None else gamma
    optional: dict[str, Any] = {
        "drag": problem.drag,
        "axisymmetric": axisymmetric or None,
        "baffles": mesh.traits.baffles or None,
    }
    optional |= {"viscosity.law": law, **{f"scalar.{key}": scalar for key, scalar in problem.scalars.items()}}
    optional |= {"time.initial": given.time and given.time.initial}
    identity = {
        **{"problem": "case", "mesh": mesh.fingerprint, "refine": refine, "degree": degree},
        **{
            "viscosity": problem.viscosity,
            "gamma": gamma,
            "density": density,
            "stabilization": stabilization,
        },
        "force": describe(problem.force),
        **{f"boundary.{key}": describe(condition) for key, condition in matched.conditions.items()},
        **{key: describe(value) for key, value in optional.items() if value is not None},
    }
    for _ in range(refine):
        mesh = mesh.refined()
    problem = replace(
        problem,
        mesh=mesh,
        gamma=gamma,
        reynolds=problem.speed * problem.length / problem.viscosity,
        reynolds_definition=f"speed {problem.speed:.4g} × length {problem.length:.4g} / ν",
        stabilization_gain=STABILIZATIONS[stabilization],
        identity=identity,
    )
    return replace(problem, notes=(*notes, *_notes_on_fluxes(problem)))


def _spelled(report: Report, matched: Boundaries) -> Report:
    for key in ("forces", "fluxes", "separation", "torques"):
        if (names := getattr(report, key)) is not None:
            spelled: Any = matched.named([names] if isinstance(names, str) else names, f"report.{key}")
            report = replace(report, **{key: spelled})
    return report


def _notes_on_fluxes(problem: Problem) -> list[str]:
    """On the final mesh, since that decides what is really imposed."""
    velocities = GivenVelocities(problem, space_on(problem.mesh, problem.degree))
    samples = [velocities.at(time) for time in (problem.sample_times if velocities.varies else [0.0])]
    for fault in (fault for imposed in samples for fault in imposed.faults):
        raise InputError(fault)
    inlets = [name for imposed in samples for name in imposed.inlets]
    scalar_setup.require_inflow_values(problem, inlets)
    return next((imposed.notes for imposed in samples if imposed.notes), [])


def at_reynolds(problem: Problem, reynolds: float) -> Problem:
    """With the viscosity that gives this Re for the same speed and length."""
    require_positive("Re", reynolds)
    viscosity = (
        problem.viscosity * problem.reynolds / reynolds
        if problem.is_built_in
        else problem.speed * problem.length / reynolds
    )
    changed = {"Re": reynolds} if problem.is_built_in else {"viscosity": viscosity}
    return replace(problem, viscosity=viscosity, reynolds=reynolds, identity={**problem.identity, **changed})


def refined(problem: Problem) -> Problem:
    """On cells of half the size."""
    identity = dict(problem.identity)
    identity |= (
        {"h": str(Fraction(identity["h"]) / 2)} if problem.is_built_in else {"refine": identity["refine"] + 1}
    )
    return replace(problem, mesh=problem.mesh.refined(), identity=identity, keeps_block_triangular=False)


def node_count_after(mesh: Mesh, degree: int, refine: int) -> int:
    """Without refining. With each edge cut into m parts, the nodes number a polynomial in m (Ehrhart)."""
    if not isinstance(refine, Integral) or not 0 <= refine <= _MOST_REFINEMENTS:
        raise InputError(f"refine must be a whole number from 0 to {_MOST_REFINEMENTS}, not {refine}.")
    dim, m = mesh.dim, degree * 2 ** int(refine)
    if m <= 2:
        return space_on(mesh, m).node_count
    volume = sum(global_sum(mesh.comm, len(block)) * block.shape.volume for block in mesh.blocks)
    is_open = np.ones(len(mesh.facets), dtype=bool)
    for seam in mesh.traits.seams:
        is_open &= ~(mesh.groups[seam.source] | mesh.groups[seam.image])
    surface = global_sum(
        mesh.comm, np.where(mesh.facets.corner_counts(mesh.blocks) == 3, 0.5, 1)[is_open].sum()
    )

    def leading(parts: int) -> float:
        return volume * parts**dim + surface / 2 * parts ** (dim - 1)

    one, two = (space_on(mesh, k).node_count - leading(k) for k in (1, 2))
    return round(leading(m) + one + (two - one) * (m - 1))
