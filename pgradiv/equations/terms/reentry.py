"""What holds a scalar c where fluid enters through an open boundary that gives it no value.

Nothing else would: diffusion is far too weak, and the scalar would grow without bound. With the entering
speed e = max(−a·n, 0) and the test function d, the term is one of

    (e (c − c₀), d)          where `entering` gives c₀;
    (e T ∂c/∂t, d)           in time: for a long time T, fluid comes back with the value that it left with;
    (e L² ∇c, ∇d)            in a steady flow, along the boundary: it takes the values that leave beside it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import material_on
from pgradiv.equations.terms.base import Block
from pgradiv.equations.terms.transport import ScalarTerm
from pgradiv.fem.sides import Sides
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Entering, Value
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import shared_errors

_MEMORY = 1000  # T, in units of length over speed


def reentered(problem: Problem, name: str) -> list[str]:
    """The boundaries on which the scalar has this term."""
    given = problem.scalars[name].boundaries
    return [
        key
        for key, condition in problem.conditions.items()
        if isinstance(given.get(key), Entering)
        or (isinstance(condition, Outflow) and not isinstance(given.get(key), Value))
    ]


class Reentry(ScalarTerm):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(reentered(problem, name) for name in problem.scalars)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in self.layout.scalars.items():
            for _, sides, load in self.loads(name, flow):
                sides.cells.add_at_nodes(residual[:, field], load)

    def loads(self, name: str, flow: Sample) -> Iterator[tuple[str, Sides, Array]]:
        """By boundary and run of facets, the residual at each cell's nodes. Its sum leaves through there."""
        for key, sides, entering, tested in self._parts(name, flow):
            yield key, sides, np.einsum("fp,fpi->fi", entering * sides.cells.dx, tested)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            parts, runs = self._parts(name, flow), []
            for key, sides, entering, _ in parts:
                weight, entering = self._weight(name, key, flow), entering * self._carried(name, sides, flow)
                stiffness = self.problem.length**2 * entering
                runs.append(
                    sides.stiffness(stiffness) if weight is None else sides.cells.mass(weight * entering)
                )
            facets = [sides for _, sides, _, _ in parts]
            yield Block(field, field, self.space.sum_sides(facets, dict(zip(facets, runs)).__getitem__))
            for b in range(self.space.dim) if flow.newton else ():
                yield self._by_field(field, b, parts, [-1.0 * (e > 0) * s.normal[b] for _, s, e, _ in parts])
            for column, _ in self.slopes(name, "carried", flow):
                shares = [
                    e * self._carried(name, s, flow, column) / self._carried(name, s, flow)
                    for _, s, e, _ in parts
                ]
                yield self._by_field(field, column, parts, shares)

    def _by_field(self, field: int, column: int, parts: list, slopes: list[Array]) -> Block:
        """Return the block of a field with which e changes by these `slopes`."""
        matrices = {
            sides: np.einsum("fp,fpi,pj->fij", slope * sides.cells.dx, tested, sides.cells.basis)
            for (_, sides, _, tested), slope in zip(parts, slopes)
        }
        return Block(field, column, self.space.sum_sides(list(matrices), matrices.__getitem__))

    def _weight(self, name: str, key: str, flow: Sample) -> float | None:
        """Return the penalty on c, or None if its gradient is penalised instead."""
        if isinstance(self.problem.scalars[name].boundaries.get(key), Entering):
            return 1.0
        if flow.anchor is None:
            return None
        return _MEMORY * self.problem.length / self.problem.speed * flow.parameters.mass_shift

    def _parts(self, name: str, flow: Sample) -> list[tuple[str, Sides, Array, Array]]:
        """Where fluid enters: the boundary, its facets, e, and (facet, point, i), which e multiplies."""
        field, parts = self.layout.scalars[name], []
        with shared_errors(self.space.comm):
            for key, sides in self._runs[name]:
                if (entering := (-sides.normal_component(flow.wind)).clip(min=0)).any():
                    tested = self._carried(name, sides, flow)[..., None] * self._tested(
                        name, key, sides, field, flow
                    )
                    parts.append((key, sides, entering, tested))
        return parts

    def _carried(self, name: str, sides: Sides, flow: Sample, by: int | None = None) -> Array:
        """Return the entering fluid's capacity, or its slope `by` a field."""
        if name not in self.problem.derived.carriers:
            return np.ones((1, 1))
        return material_on(self.problem, self.space, name, "carried", sides, flow, by)

    def _tested(self, name: str, key: str, sides: Sides, field: int, flow: Sample) -> Array:
        cells, weight = sides.cells, self._weight(name, key, flow)
        values, condition = cells.gather(flow.state[:, field]), self.problem.scalars[name].boundaries.get(key)
        if weight is None:
            slopes = sides.surface_gradients()
            return self.problem.length**2 * np.einsum(
                "afp,afpi->fpi", np.einsum("afpj,fj->afp", slopes, values), slopes
            )
        if isinstance(condition, Entering):
            what, time = f"boundary.{key}.{name}", flow.parameters.time
            held = (
                evaluate_scalar(condition.entering, cells.positions(), what, time)
                - self.problem.derived.extents[name].offset
            )
        else:
            assert flow.anchor is not None
            held = cells.values(cells.gather(flow.anchor[:, field]))
        return (weight * (cells.values(values) - held))[..., None] * cells.basis

    @cached_property
    def _runs(self) -> dict[str, list[tuple[str, Sides]]]:
        sides, groups = self.space.sides, self.space.mesh.groups
        return {
            name: [(key, run) for key in reentered(self.problem, name) for run in sides(groups[key])]
            for name in self.problem.scalars
        }
