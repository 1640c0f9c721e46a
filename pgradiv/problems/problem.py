"""A flow problem. The built-in problems, case files and the Python API all make this one object."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pgradiv.errors import InputError, format_point
from pgradiv.fem.space import Space
from pgradiv.mesh.base import Mesh
from pgradiv.parallel import shared_errors
from pgradiv.runtime import Array

# A number, or a function of the coordinate arrays x, y and, in 3D, z.
Scalar = float | Callable[..., Any]
# One of those for each direction, or one function that gives all directions.
Vector = Sequence[Scalar] | Callable[..., Any]

FLAT = 1e-6  # normals are the same if the eigenvalues of their products are this far apart: about 0.1°


@dataclass(frozen=True)
class Wall:
    """No slip."""

    where: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Velocity:
    """A given velocity. Where it meets a wall, the wall holds."""

    value: Vector
    where: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Outflow:
    """The natural condition ν ∂u/∂n + (γ div u − p) n = −pressure n."""

    pressure: Scalar = 0.0
    where: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Slip:
    """No flow through a flat boundary and no shear along it: a slip wall or a plane of symmetry."""

    where: Callable[..., Any] | None = None


Condition = Wall | Velocity | Outflow | Slip


@dataclass(frozen=True)
class Line:
    """Evenly spaced samples from `start` to `end`."""

    start: Sequence[float]
    end: Sequence[float]
    points: int = 101

    def coordinates(self) -> Array:
        return np.linspace(self.start, self.end, self.points)


@dataclass(frozen=True)
class Report:
    """What to measure. Forces, fluxes and separation name boundaries; None stands for all."""

    forces: Sequence[str] | None = None
    fluxes: Sequence[str] | None = None
    probes: Sequence[Sequence[float]] = ()
    lines: Mapping[str, Line] = field(default_factory=dict)
    separation: Sequence[str] = ()


@dataclass(frozen=True)
class Problem:
    """Made by `builtin`, `define` or `load_case`. Every facet is in the group of exactly one condition."""

    name: str
    mesh: Mesh
    degree: int
    viscosity: float
    gamma: float
    conditions: Mapping[str, Condition]
    force: Vector | None = None  # per unit mass
    density: float = 1.0
    report: Report = Report()
    # The flow's own units, in which tolerances are measured.
    speed: float = 1.0
    length: float = 1.0
    reynolds: float = math.nan
    reynolds_definition: str = ""
    # C is this many times the paper's s/(ν+γ), but at most s/ν.
    stabilization_gain: float = 1.0
    # Further results that suit this flow: "primary_vortex", "reattachment".
    features: tuple[str, ...] = ()
    keeps_block_triangular: bool = False  # whether `--solver auto` is the paper's P̂, however slow
    # Everything that fixes the discrete solution, for telling whether a checkpoint belongs to it.
    identity: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_enclosed(self) -> bool:
        """Whether the pressure is fixed only up to a constant."""
        return not any(isinstance(condition, Outflow) for condition in self.conditions.values())

    def facets_with(self, kind: type, mesh: Mesh) -> Array:
        """A mask of the facets with this kind of condition, on the problem's mesh or a coarser one."""
        masks = [
            mesh.groups[name] for name, condition in self.conditions.items() if isinstance(condition, kind)
        ]
        return np.any([np.zeros(len(mesh.facets), dtype=bool), *masks], axis=0)


def given_velocities(problem: Problem, space: Space) -> tuple[Array, Array]:
    """A mask of the local nodes whose velocity is given, and the values. Walls come first, then as listed."""
    is_given = space.nodes_on(problem.facets_with(Wall, space.mesh))
    values = np.zeros((space.local_count, space.dim))
    for name, condition in problem.conditions.items():
        if isinstance(condition, Velocity):
            nodes = space.nodes_on(space.mesh.groups[name]) & ~is_given
            with shared_errors(space.comm):
                values[nodes] = evaluate_vector(
                    condition.value, space.coordinates[nodes].T, f"boundary.{name}.velocity"
                ).T
            is_given |= nodes
    return is_given, values


def normal_products(space: Space, chosen: Array) -> Array:
    """At each local node, the sum of n nᵀ over the chosen facets that touch it."""
    products = np.zeros((space.local_count, space.dim, space.dim))
    for sides in space.sides(chosen):
        mean = np.einsum("afp,bfp->fab", sides.normal, sides.normal) / sides.normal.shape[2]
        np.add.at(products, space.facet_nodes[sides.facets], mean[:, None])
    return space.halo.combine(products)


def evaluate_scalar(value: Scalar, points: Array, what: str) -> Array:
    """`value` at points given as (direction, ...)."""
    with np.errstate(all="ignore"):
        result = value(*points) if callable(value) else value
    try:
        values = np.broadcast_to(np.asarray(result, dtype=float), points.shape[1:])
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, or give one number for each point.") from None
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{what} gives {values[bad][0]} at {format_point(points[:, bad][:, 0])}. "
            "Make it finite everywhere that it applies."
        )
    return values


def evaluate_vector(value: Vector, points: Array, what: str) -> Array:
    """(direction, ...)."""
    with np.errstate(all="ignore"):
        components = value(*points) if callable(value) else value
    if not hasattr(components, "__len__") or len(components) != len(points):
        raise InputError(f"{what} needs {len(points)} components, one for each direction of the mesh.")
    return np.array([evaluate_scalar(component, points, what) for component in components])
