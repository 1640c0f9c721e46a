"""The built-in problems: their grids and boundary conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pgradiv.mesh.base import Groups
from pgradiv.mesh.grid import Grid, Segment
from pgradiv.problem.catalogue import CATALOGUE, Specification
from pgradiv.problem.conditions import Condition, Outflow, Velocity, Wall
from pgradiv.problem.identity import describe
from pgradiv.problem.problem import Derived, Origin, Problem, Time
from pgradiv.runtime.memory import require_least_memory
from pgradiv.runtime.petsc import Array, Comm
from pgradiv.runtime.timing import phase
from pgradiv.setup.arguments import Arguments


@dataclass
class _Layout:
    # Each boundary's condition and sides of the box. The one without sides gets what is left.
    boundaries: dict[str, tuple[Condition, tuple[str, ...]]]
    solid: Callable[[Array], Array] | None = None
    features: tuple[str, ...] = ()

    def groups(self, centres: Array, sides: Groups) -> Groups:
        taken = np.any([sides[side] for _, names in self.boundaries.values() for side in names], axis=0)
        return {
            name: np.any([sides[side] for side in names], axis=0) if names else ~taken
            for name, (_, names) in self.boundaries.items()
        }


def kovasznay_flow(reynolds: float, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return u, v and, up to a constant, p of Kovasznay (1948)."""
    rate = reynolds / 2 - math.hypot(reynolds / 2, 2 * math.pi)
    decay, angle = np.exp(rate * x), 2 * math.pi * y
    return 1 - decay * np.cos(angle), rate / (2 * math.pi) * decay * np.sin(angle), -(decay**2) / 2


def _layout(name: str, reynolds: float) -> _Layout:
    if name == "step":
        return _Layout(
            {
                "inlet": (Velocity(lambda x, y: (4 * y * (1 - y), 0)), ("xmin",)),
                "outlet": (Outflow(), ("xmax",)),
                "bottom": (Wall(), ("ymin",)),
                "top": (Wall(), ("ymax",)),
                "step": (Wall(), ()),
            },
            solid=lambda centres: (centres < 0).all(axis=1),
            features=("reattachment",),
        )
    if name == "channel":
        inflow = Velocity(lambda x, y: (1 - y**2, 0))
        return _Layout(
            {"inlet": (inflow, ("xmin",)), "outlet": (Outflow(), ("xmax",)), "walls": (Wall(), ())}
        )
    if name == "kovasznay":
        exact = partial(kovasznay_flow, reynolds)
        return _Layout({"sides": (Velocity(lambda x, y: exact(x, y)[:2]), ("xmin", "xmax", "ymin", "ymax"))})
    lid = Velocity((1, 0) if name == "cavity" else (1, 0, 0))
    features = ("primary_vortex",) if name == "cavity" else ()
    return _Layout({"lid": (lid, ("ymax",)), "walls": (Wall(), ())}, features=features)


def _axes(spec: Specification) -> list[list[Segment]]:
    def segment(axis: int, start: float, stop: float) -> Segment:
        cells = spec.cells_between(start, stop)
        if axis == 0 and spec.name == "channel":
            return Segment(start, stop, cells)
        # Along the step the cells shrink towards its edge, and elsewhere towards both ends.
        fine_ends = (start == 0, stop == 0) if axis == 0 and spec.name == "step" else (True, True)
        return Segment(start, stop, cells, spec.stretch, fine_ends)

    return [[segment(axis, *ends) for ends in zip(line, line[1:])] for axis, line in enumerate(spec.breaks)]


def conditions_of(name: str, reynolds: float) -> dict[str, Condition]:
    return {key: condition for key, (condition, _) in _layout(name, reynolds).boundaries.items()}


@phase("mesh")
def build(spec: Specification, comm: Comm, time: Time | None = None) -> Problem:
    require_least_memory(comm, spec.unknowns, len(spec.breaks), spec.degree)
    time = Arguments(len(spec.breaks), time).time
    entry, layout = CATALOGUE[spec.name], _layout(spec.name, spec.reynolds)
    identity = {"problem": spec.name, "Re": spec.reynolds, "h": str(spec.h)}
    identity |= {key: getattr(spec, key) for key in ("degree", "gamma", "length", "stretch")}
    return Problem(
        name=spec.name,
        mesh=Grid(comm, _axes(spec), layout.solid, (layout.groups,)),
        degree=spec.degree,
        viscosity=entry.viscosity_times_reynolds / spec.reynolds,
        gamma=spec.gamma,
        conditions=conditions_of(spec.name, spec.reynolds),
        time=time,
        derived=Derived(reynolds=spec.reynolds),
        origin=Origin(
            identity | ({} if time is None else {"time.initial": describe(time.initial)}),
            entry.reynolds_definition,
            is_built_in=True,
            keeps_block_triangular=len(spec.breaks) == 2 and spec.h >= entry.h,
            features=layout.features,
        ),
    )
