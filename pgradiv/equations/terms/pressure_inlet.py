"""e L² (∇u_t, ∇v_t) along each outflow that serves as an inlet, where u_t is the velocity along it.

The natural condition leaves the direction of entering fluid open. Beyond a Reynolds number of about 100 a
fine mesh then finds profiles that no real inlet has, and Newton's method stalls. This term keeps u_t uniform,
and so 0 between walls. It takes no pressure from the flow. e is the mean entering speed, less twice the mean
leaving one, and L is the flow's length.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, FarCoupling, Term
from pgradiv.equations.terms.open_boundaries import damped_outflows
from pgradiv.fem.normals import Crossings, node_normals
from pgradiv.fem.sides import Sides
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum

INLET_SHARE = 0.5  # an outflow through which less leaves than this share of what enters is an inlet


class PressureInlet(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return not problem.origin.is_built_in and any(
            c.backflow is None for _, c in problem.boundaries(Outflow)
        )

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, weight in self._weights(flow):
            residual += weight * self._load(name, flow)

    def far_couplings(self, flow: Sample) -> Iterator[FarCoupling]:
        """e depends on the velocity over the whole inlet."""
        for name, _ in self._weights(flow) if flow.newton else ():
            slopes, area = np.zeros(flow.state.shape), self._crossings.areas[name]
            for sides in self._tables(name):
                share = np.where(sides.normal_component(flow.wind) > 0, 1 / INLET_SHARE, 1)
                sides.cells.add_at_nodes(
                    slopes[:, : self.space.dim], sides.cells.against_basis(share * sides.normal)
                )
            yield partial(
                self._outer_product, (self._load(name, flow), -(self.problem.length**2) / area * slopes)
            )

    def _outer_product(self, pair: tuple[Array, Array], direction: Array, is_transposed: bool) -> Array:
        left, right = pair[:: -1 if is_transposed else 1]
        return global_sum(self.space.comm, np.vdot(right, direction)) * left

    def _load(self, name: str, flow: Sample) -> Array:
        load, dim = np.zeros(flow.state.shape), self.space.dim
        for sides, (stiffness, along) in self._tables(name).items():
            tangential = np.einsum("fjab,fjb->fja", along, flow.state[sides.cells.nodes, :dim])
            sides.cells.add_at_nodes(load[:, :dim], np.einsum("fiab,fib->afi", along, stiffness @ tangential))
        return load

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, weight in self._weights(flow):
            tables = self._tables(name)
            for a, b in np.ndindex(self.space.dim, self.space.dim):
                matrices = {
                    sides: stiffness * (along[:, :, a] @ along[:, :, b].transpose(0, 2, 1))
                    for sides, (stiffness, along) in tables.items()
                }
                yield Block(a, b, self.space.sum_sides(list(tables), matrices.__getitem__), weight)

    def _weights(self, flow: Sample) -> Iterator[tuple[str, float]]:
        """Each inlet, with its e L²."""
        damped = damped_outflows(self.problem, flow.parameters)
        if set(self._crossings.areas) <= set(damped):
            return
        for name, (leaving, entering) in self._crossings(flow.wind).items():
            speed = (entering - leaving / INLET_SHARE) / self._crossings.areas[name]
            if speed > 0 and name not in damped:
                yield name, speed * self.problem.length**2

    @cached_property
    def _crossings(self) -> Crossings:
        return Crossings(self.space, [n for n, c in self.problem.boundaries(Outflow) if c.backflow is None])

    def _tables(self, name: str) -> dict[Sides, tuple[Array, Array]]:
        """For each run of facets: the stiffness along them, and each node's projector onto its tangents."""
        if name not in self._made:
            runs = self.space.sides(self.space.mesh.groups[name])
            normals = node_normals(self.space, runs)
            along = np.eye(self.space.dim) - normals[:, :, None] * normals[:, None, :]
            self._made[name] = {sides: (sides.stiffness(), along[sides.cells.nodes]) for sides in runs}
        return self._made[name]

    @cached_property
    def _made(self) -> dict[str, dict[Sides, tuple[Array, Array]]]:
        return {}
