"""(Φ, v·n) on the outflows with level = "mean", where Φ is the pressure's own variation across the outlet.

Buoyancy and swirl need a pressure that varies across an outlet, and a uniform one would distort the flow. Φ
has zero mean, and its gradient along the outlet is the nearest to the force f that acts along it:

    (∇Φ, ∇q) = (f, ∇q) on the outlet, with f = b c − (u·∇)u and only the parts along the outlet.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import gather_everywhere, global_sum


class Outlet:
    """Every rank factors the outlet's Laplacian, which is small."""

    def __init__(self, problem: Problem, space: Space, name: str) -> None:
        from scipy.sparse.linalg import splu  # which is slow to import

        self._problem, self._space, self.runs = problem, space, space.sides(space.mesh.groups[name])
        self._slopes = [s.surface_gradients()[..., s.cells.element.side_nodes] for s in self.runs]
        self._nodes = np.flatnonzero(space.nodes_on(space.mesh.groups[name]))
        numbers = np.unique(gather_everywhere(space.comm, space.numbering.global_index[self._nodes]))
        self._places = np.searchsorted(numbers, space.numbering.global_index)  # of the outlet's local nodes
        mine, self._count = scipy.sparse.csr_matrix((len(numbers),) * 2), len(numbers)
        for sides, slopes in zip(self.runs, self._slopes):
            places, width = self._places[sides.nodes], sides.nodes.shape[1]
            matrices = np.einsum("afpi,afpj,fp->fij", slopes, slopes, sides.cells.dx)
            pairs = np.repeat(places, width), np.tile(places, width).ravel()
            mine += scipy.sparse.csr_matrix((matrices.ravel(), pairs), mine.shape)
        laplacian = space.comm.allreduce(mine)
        self._areas = self._summed(
            [s.cells.against_basis(1.0)[:, s.cells.element.side_nodes] for s in self.runs]
        )
        # Each separate part of the outlet has its own mean, and is pinned at one node.
        self._parts = connected_components(laplacian, directed=False)[1]
        pins = np.zeros(self._count)
        pins[np.unique(self._parts, return_index=True)[1]] = laplacian.diagonal().mean()
        self._solve = splu((laplacian + scipy.sparse.diags(pins)).tocsc()).solve

    def variation(self, state: Array, wind: Array | None = None) -> Array:
        """Φ, from a local state and as a local array."""
        forces = (
            self._force(s, slopes, state, state if wind is None else wind)
            for s, slopes in zip(self.runs, self._slopes)
        )
        loads = [
            np.einsum("afpi,afp->fi", slopes, force * sides.cells.dx)
            for sides, slopes, force in zip(self.runs, self._slopes, forces)
        ]
        values = self._solve(self._summed(loads))
        values -= (np.bincount(self._parts, values * self._areas) / np.bincount(self._parts, self._areas))[
            self._parts
        ]
        local = np.zeros(self._space.local_count)
        local[self._nodes] = values[self._places[self._nodes]]
        return local

    def _force(self, sides: Sides, slopes: Array, state: Array, wind: Array) -> Array:
        """Its part across the outlet does no harm, as only its product with gradients along it counts."""
        problem, dim, normal = self._problem, self._space.dim, sides.normal
        values, winds = (sides.interpolated(np.moveaxis(part[sides.nodes], 2, 0)) for part in (state, wind))
        force = np.zeros(normal.shape)
        for name, field in problem.layout.scalars.items():
            if problem.scalars[name].is_buoyant:
                force += np.multiply.outer(problem.scalars[name].buoyancy, values[field])
        if problem.derived.has_swirl:
            force[RADIAL] += winds[SWIRL] * values[SWIRL] / sides.cells.radius
        if dim == 3:  # along a line, as in 2D, no fluid can turn
            force -= np.einsum(
                "bfp,bfpj,fja->afp", winds[:dim], slopes, state[sides.nodes, :dim], optimize=True
            )
        return force

    def _summed(self, by_run: list[Array]) -> Array:
        total = np.zeros(self._count)
        for sides, values in zip(self.runs, by_run):
            total += np.bincount(self._places[sides.nodes].ravel(), values.ravel(), self._count)
        return global_sum(self._space.comm, total)


class MeanLevel(Term):
    has_far_coupling = True

    @staticmethod
    def is_in(problem: Problem) -> bool:
        can_vary = (
            problem.mesh.dim == 3
            or problem.derived.has_swirl
            or any(s.is_buoyant for s in problem.scalars.values())
        )
        return can_vary and any(outflow.level == "mean" for _, outflow in problem.boundaries(Outflow))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for outlet in self.outlets.values():
            self._add_load(outlet, outlet.variation(flow.state, flow.wind), residual)

    def add_far_coupling(self, flow: Sample, direction: Array, product: Array) -> None:
        for outlet in self.outlets.values():
            change = outlet.variation(direction, flow.wind)
            if flow.newton:  # the second call takes out the buoyancy, which has no wind in it
                change += outlet.variation(flow.state, direction) - outlet.variation(
                    flow.state, 0 * direction
                )
            self._add_load(outlet, change, product)

    def _add_load(self, outlet: Outlet, pressure: Array, residual: Array) -> None:
        for sides in outlet.runs:
            cells = sides.cells
            load = cells.against_basis(cells.values(cells.gather(pressure)) * sides.normal)
            cells.add_at_nodes(residual[:, : self.space.dim], load)

    @cached_property
    def outlets(self) -> dict[str, Outlet]:
        names = [name for name, outflow in self.problem.boundaries(Outflow) if outflow.level == "mean"]
        return {name: Outlet(self.problem, self.space, name) for name in names}
