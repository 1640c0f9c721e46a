"""(Φ, v·n) on the outflows with level = "mean", where Φ is the pressure's own variation across the outlet.

Buoyancy and swirl need a pressure that varies across an outlet, and a uniform one would distort the flow. Φ
has zero mean, and its gradient along the outlet is the nearest to the force f that acts along it:

    (∇Φ, ∇q) = (f, ∇q) on the outlet, with f = b c − (u·∇)u and only the parts along the outlet.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import FarCoupling, Term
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

    def variation(self, state: Array) -> Array:
        """Return Φ as a local array, from a local state."""
        return self.response(self.load_slopes(state, state, newton=False), state)

    def response(self, slopes: list[Array], state: Array) -> Array:
        loads = [np.einsum("fikj,fjk->fi", own, state[sides.nodes]) for sides, own in zip(self.runs, slopes)]
        values = self._solve(self._summed(loads))
        local = np.zeros(self._space.local_count)
        local[self._nodes] = (values - self._means(values * self._areas))[self._places[self._nodes]]
        return local

    def add_load(self, pressure: Array, residual: Array) -> None:
        for sides in self.runs:
            load = sides.cells.against_basis(sides.cells.values(sides.cells.gather(pressure)) * sides.normal)
            sides.cells.add_at_nodes(residual[:, : self._space.dim], load)

    def add_transposed(self, slopes: list[Array], state: Array, product: Array) -> None:
        """Apply the transposes of `add_load` and then of `response`."""
        fluxes = (s.cells.against_basis(s.normal_component(state)) for s in self.runs)
        loads = self._summed([own[:, s.cells.element.side_nodes] for s, own in zip(self.runs, fluxes)])
        values = self._solve(loads - self._areas * self._means(loads))
        for sides, own in zip(self.runs, slopes):
            np.add.at(product, sides.nodes, np.einsum("fikj,fi->fjk", own, values[self._places[sides.nodes]]))

    def load_slopes(self, state: Array, wind: Array, newton: bool) -> list[Array]:
        """Return for each run how (f, ∇φ_i) changes with field k at node j, as (facet, i, k, j).

        The part of f across the outlet does no harm, as only its product with gradients along it counts.
        """
        problem, dim, result = self._problem, self._space.dim, []
        for sides, slopes in zip(self.runs, self._slopes):
            basis, tests = (
                sides.cells.basis[:, sides.cells.element.side_nodes],
                slopes * sides.cells.dx[..., None],
            )
            values, winds = (
                sides.interpolated(np.moveaxis(part[sides.nodes], 2, 0)) for part in (state, wind)
            )
            by_value = np.zeros((dim, *values.shape))  # of the force along each direction, by field
            for name, field in problem.layout.scalars.items():
                if problem.scalars[name].is_buoyant:
                    by_value[:, field].T[:] = problem.scalars[name].buoyancy
            if problem.derived.has_swirl:
                by_value[RADIAL, SWIRL] = (winds[SWIRL] + newton * values[SWIRL]) / sides.cells.radius
            if dim == 3 and newton:  # Along a line, as in 2D, no fluid can turn.
                by_value[:, :dim] -= np.einsum("bfpj,fja->abfp", slopes, state[sides.nodes, :dim])
            result.append(np.einsum("afpi,akfp->fikp", tests, by_value) @ basis)
            if dim == 3:
                along = np.einsum("bfp,bfpj->fpj", winds[:dim], slopes)
                result[-1][:, :, :dim] -= tests.transpose(1, 3, 0, 2) @ along[:, None]
        return result

    def _means(self, loads: Array) -> Array:
        return (np.bincount(self._parts, loads) / np.bincount(self._parts, self._areas))[self._parts]

    def _summed(self, by_run: list[Array]) -> Array:
        total = np.zeros(self._count)
        for sides, values in zip(self.runs, by_run):
            total += np.bincount(self._places[sides.nodes].ravel(), values.ravel(), self._count)
        return global_sum(self._space.comm, total)


class MeanLevel(Term):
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
            slopes = outlet.load_slopes(flow.state, flow.wind, newton=False)
            outlet.add_load(outlet.response(slopes, flow.state), residual)

    def far_couplings(self, flow: Sample) -> Iterator[FarCoupling]:
        for outlet in self.outlets.values():
            yield partial(_product, outlet, outlet.load_slopes(flow.state, flow.wind, flow.newton))

    @cached_property
    def outlets(self) -> dict[str, Outlet]:
        names = [name for name, outflow in self.problem.boundaries(Outflow) if outflow.level == "mean"]
        return {name: Outlet(self.problem, self.space, name) for name in names}


def _product(outlet: Outlet, slopes: list[Array], direction: Array, is_transposed: bool) -> Array:
    product = np.zeros_like(direction)
    if is_transposed:
        outlet.add_transposed(slopes, direction, product)
    else:
        outlet.add_load(outlet.response(slopes, direction), product)
    return product
