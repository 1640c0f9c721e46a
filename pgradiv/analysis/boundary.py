"""Integrals over a problem's boundaries."""

from collections.abc import Callable

import numpy as np

from pgradiv.equations.stress import transposed_traction
from pgradiv.equations.system import Equations
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.parallel import global_sum
from pgradiv.problems.conditions import Outflow, Periodic
from pgradiv.runtime import Array

Integrand = Callable[[Sides], Array | float]


class Patch:
    """Some boundary facets, and how a reaction at a node that they share with others is divided.

    Each side gets the integral of its own estimate of the traction. What is left of the reaction is
    shared by area, so that the boundaries' sums add up to the whole.
    """

    def __init__(self, space: Space, chosen: Array, is_held: Array) -> None:
        """`is_held` marks the facets that have reactions."""
        self._space, self.is_on = space, space.nodes_on(chosen & is_held)[: space.owned_count]
        touches = space.halo.extend(self.is_on)[space.facet_nodes].any(axis=1)
        self.held, self.free = space.sides(chosen & is_held), space.sides(chosen & ~is_held)
        self._neighbours = space.sides(touches & is_held & ~chosen)
        own, others = (
            moments(space, runs, lambda s: 1.0, squared=True) for runs in (self.held, self._neighbours)
        )
        self._share = np.divide(
            own, own + others, out=1.0 * self.is_on, where=self.is_on & (own + others > 0)
        )

    def part_of(self, reactions: Array, estimate: Integrand, takes_all: bool = False) -> Array:
        """(owned node, component). With `takes_all`, what is left of a shared reaction is all ours."""
        width = reactions.shape[1]
        own, others = (moments(self._space, runs, estimate, width) for runs in (self.held, self._neighbours))
        return own + (self.is_on if takes_all else self._share)[:, None] * (reactions - own - others)


class Surfaces:
    """The patches of one problem's boundaries, which a run in time uses at every step."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space, self._patches = equations, equations.space, dict[tuple, Patch]()
        self._is_held = ~equations.problem.facets_with(Outflow | Periodic, self.space.mesh)
        self._tables: dict[Sides, Array] = {}

    def patch(self, name: str, held: tuple[str, ...] | None = None) -> Patch:
        """`held` are the boundaries with reactions, if those are not the velocity's."""
        if (name, held) not in self._patches:
            groups = self.space.mesh.groups
            is_held = (
                self._is_held
                if held is None
                else np.any([groups[name] & False, *map(groups.get, held)], axis=0)
            )
            self._patches[name, held] = Patch(self.space, groups[name], is_held)
        return self._patches[name, held]

    def patch_of(self, chosen: Array) -> Patch:
        return Patch(self.space, chosen, self._is_held)

    def transposed_table(self, sides: Sides) -> Array:
        if sides not in self._tables:
            self._tables[sides] = transposed_traction(sides, self.equations.layout.components)
        return self._tables[sides]

    def flow_through(self, name: str, local_velocity: Array) -> tuple[float, float]:
        """The volume that leaves, and the volume that enters."""
        totals, patch = np.zeros(2), self.patch(name)
        for sides in patch.held + patch.free:
            flux = sides.normal_component(local_velocity) * sides.cells.dx
            totals += [flux.clip(min=0).sum(), -flux.clip(max=0).sum()]
        leaving, entering = global_sum(self.space.comm, totals)
        return float(leaving), float(entering)

    def mean(self, name: str, local: Array) -> float:
        """Over the area. The axis has none, so there it is over the length."""
        totals, patch = np.zeros((2, 2)), self.patch(name)
        for cells in (sides.cells for sides in patch.held + patch.free):
            values = cells.values(cells.gather(local))
            totals += [[(values * dx).sum(), dx.sum()] for dx in (cells.dx, cells.planar_dx)]
        by_area, by_length = global_sum(self.space.comm, totals)
        return float(
            np.divide(
                *by_area if by_area[1] > 1e-9 * self.equations.problem.length * by_length[1] else by_length
            )
        )


def moments(
    space: Space, runs: list[Sides], integrand: Integrand, width: int | None = None, squared: bool = False
) -> Array:
    """The integrals over these facets against each owned node's basis function, or its square."""
    parts = ((s.cells.nodes, (integrand(s) * s.cells.dx) @ s.cells.basis ** (1 + squared)) for s in runs)
    return space.halo.reduce(space.sum_at_nodes(parts, width))
