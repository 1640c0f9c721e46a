"""The terms that replace ν (∇u, ∇v) where ν depends on the shear rate sqrt(2 S:S)."""

from collections.abc import Iterator
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement, product

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import field_values, slopes_of
from pgradiv.equations.stress import transposed_traction
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.cells import Cells
from pgradiv.fem.sides import Sides
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import shared_errors


class Strain:
    """The strain rate at quadrature points. A velocity's "slots" are its derivatives and, revolved, u/r."""

    def __init__(self, cells: Cells, velocity: Array) -> None:
        self._cells, gathered = cells, cells.gather(velocity)
        slots = cells.gradients(gathered)
        if cells.radius is not None:
            slots = np.array(
                [*np.broadcast_arrays(*slots, cells.values(gathered) / cells.radius.clip(1e-100))]
            )
        self.form = _strain_form(cells.dim, velocity.shape[1], cells.radius is not None)
        # (slot, component, …): S(u):S(v) is this times v's slots.
        self.dual = np.tensordot(self.form, slots, axes=2)
        self.rate = np.sqrt(2 * (self.dual * slots).sum(axis=(0, 1)).clip(0))

    def viscosity(self, problem: Problem, nu: float, state: Array) -> Array:
        assert problem.thinning is not None
        return nu * problem.thinning(self.rate, self._fields(problem, state))

    def slope(self, problem: Problem, nu: float, state: Array) -> Array:
        """ν′ over the rate."""
        assert problem.thinning is not None
        return nu * problem.thinning.slope(self.rate, self._fields(problem, state))

    def scalar_slopes(self, problem: Problem, nu: float, state: Array) -> dict[int, Array]:
        """By field."""
        thinning = problem.thinning
        assert thinning is not None
        return slopes_of(
            problem, lambda values: nu * thinning(self.rate, values), self._fields(problem, state)
        )

    def _fields(self, problem: Problem, state: Array) -> dict[str, Array]:
        assert problem.thinning is not None
        return field_values(problem, tuple(problem.thinning.typical_fields), self._cells, state)


@cache
def _strain_form(dim: int, components: int, is_revolved: bool) -> Array:
    """(slot, component, slot, component): S(u):S(v) from the slots of both."""
    gradient = np.zeros((3, 3, dim + is_revolved, components))
    for slot, a in np.ndindex(dim, components):
        gradient[slot, a, slot, a] = 1
    if is_revolved:
        gradient[SWIRL, SWIRL, dim, RADIAL] = 1
        gradient[SWIRL, RADIAL, dim, SWIRL:] = -1
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    return np.tensordot(strain, strain, axes=((0, 1), (0, 1)))


class _LawTerm(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.thinning is not None

    def _sampled(
        self, flow: Sample, runs: list[Cells], with_slope: bool = False
    ) -> list[tuple[Cells, Strain, Array, Array]]:
        strains = [Strain(cells, flow.state[:, self.layout.velocity]) for cells in runs]
        nu = flow.parameters.nu
        with shared_errors(self.space.comm):
            return [
                (
                    cells,
                    s,
                    s.viscosity(self.problem, nu, flow.state),
                    s.slope(self.problem, nu, flow.state) if with_slope else 0 * s.rate,
                )
                for cells, s in zip(runs, strains)
            ]


class VaryingViscosity(_LawTerm):
    """(2ν S(u), S(v))"""

    def add_residual(self, flow: Sample, residual: Array) -> None:
        parts = []
        for cells, strain, nu, _ in self._sampled(flow, self.space.cells):
            stress = 2 * nu * strain.dual
            hoop = 0 if cells.radius is None else cells.against_basis(stress[cells.dim] / cells.radius)
            parts.append((cells.nodes, cells.against_gradients(stress) + hoop))
        residual[:, self.layout.velocity] += self.space.sum_at_nodes(parts)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        """(2ν S(δu), S(v)), and for Newton (4 ν′/rate S(u):S(δu), S(u):S(v))."""
        runs, graph = self._sampled(flow, self.space.cells, flow.newton), self.space.graph

        def matrices(a: int, b: int) -> Iterator[Array]:
            for cells, strain, nu, slope in runs:
                by_rate = 4 * slope * strain.dual[:, None, a] * strain.dual[:, b]
                yield cells.slot_products(2 * nu * strain.form[:, a, :, b, None, None] + by_rate)

        for a, b in combinations_with_replacement(self.components, 2):
            yield Block(a, b, entries := graph.sum_cells(matrices(a, b)))
            yield from [Block(b, a, graph.transposed(entries))] if a != b else []
        slopes = [s.scalar_slopes(self.problem, flow.parameters.nu, flow.state) for _, s, _, _ in runs]
        for column, a in product(slopes[0] if flow.newton else (), self.components):
            tested = (c.along(2 * by[column] * s.dual[:, a] * c.dx) for (c, s, _, _), by in zip(runs, slopes))
            yield Block(
                a,
                column,
                graph.sum_cells(t.transpose(0, 2, 1) @ run[0].basis for t, run in zip(tested, runs)),
            )

    def viscosities(self, flow: Sample) -> list[Array]:
        return [nu for _, _, nu, _ in self._sampled(flow, self.space.cells)]


class OutflowStress(_LawTerm):
    """−(ν (∇uᵀn − n div u), v) on the outflows, which lets developed flow still leave undisturbed"""

    def add_residual(self, flow: Sample, residual: Array) -> None:
        velocity = flow.state[:, self.layout.velocity]
        for sides, (cells, _, nu, _) in zip(
            self._outflows, self._sampled(flow, [s.cells for s in self._outflows])
        ):
            traction = np.einsum("abfpj,bfj->afp", self._outflows[sides], cells.gather(velocity))
            cells.add_at_nodes(residual[:, self.layout.velocity], -cells.against_basis(nu * traction))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        at_outflows = dict(
            zip(self._outflows, self._sampled(flow, [s.cells for s in self._outflows], flow.newton))
        )

        def on_outflow(sides: Sides, a: int, b: int) -> Array:
            (cells, strain, nu, slope), table = at_outflows[sides], self._outflows[sides]
            traction = np.einsum("bfpj,bfj->fp", table[a], cells.gather(flow.state[:, self.layout.velocity]))
            by_rate = (2 * slope * traction)[..., None] * cells.along(strain.dual[:, b])
            return cells.basis.T @ (cells.dx[..., None] * (nu[..., None] * table[a, b] + by_rate))

        for a, b in np.ndindex(len(self.components), len(self.components)):
            yield Block(a, b, self.space.sum_sides(list(self._outflows), partial(on_outflow, a=a, b=b)), -1)

        def by_scalar(sides: Sides, a: int, column: int) -> Array:
            cells, strain, _, _ = at_outflows[sides]
            traction = np.einsum(
                "bfpj,bfj->fp", self._outflows[sides][a], cells.gather(flow.state[:, self.layout.velocity])
            )
            return cells.mass(
                strain.scalar_slopes(self.problem, flow.parameters.nu, flow.state)[column] * traction
            )

        assert self.problem.thinning is not None
        for name, a in product(self.problem.thinning.typical_fields if flow.newton else (), self.components):
            column = self.layout.scalars[name]
            yield Block(
                a,
                column,
                self.space.sum_sides(list(self._outflows), partial(by_scalar, a=a, column=column)),
                -1,
            )

    @cached_property
    def _outflows(self) -> dict[Sides, Array]:
        runs = self.space.sides(self.problem.facets_with(Outflow, self.space.mesh))
        return {sides: transposed_traction(sides, self.layout.components) for sides in runs}
