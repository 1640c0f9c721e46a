"""What holds a scalar c where fluid enters through an open boundary that gives it no value.

Nothing else would: diffusion is far too weak, and the scalar would grow without bound. With the entering
speed e = max(−a·n, 0) and the test function d, the term is one of

    (e (c − c₀), d)          where `entering` gives c₀;
    (e T ∂c/∂t, d)           in time: for a long time T, fluid comes back with the value that it left with;
    (e L² ∇c, ∇d)            in a steady flow, along the boundary: it takes the values that leave beside it.
"""

from collections.abc import Iterator
from functools import cached_property, partial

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
            parts = {sides: rest for _, sides, *rest in self._parts(name, flow)}
            keys = {sides: key for key, sides in self._runs[name]}

            def by_scalar(sides: Sides, name: str = name, parts: dict = parts, keys: dict = keys) -> Array:
                entering = parts[sides][0] * self._carried(name, sides, flow)
                weight = self._weight(name, keys[sides], flow)
                if weight is not None:
                    return sides.cells.mass(weight * entering)
                return sides.stiffness(self.problem.length**2 * entering)

            def by_wind(sides: Sides, b: int, parts: dict = parts) -> Array:
                entering, tested = parts[sides]
                change = -1.0 * (entering > 0) * sides.normal[b] * sides.cells.dx
                return np.einsum("fp,fpi,pj->fij", change, tested, sides.cells.basis)

            yield Block(field, field, self.space.sum_sides(list(parts), by_scalar))
            for b in range(self.space.dim) if flow.newton else ():
                yield Block(field, b, self.space.sum_sides(list(parts), partial(by_wind, b=b)))

    def _weight(self, name: str, key: str, flow: Sample) -> float | None:
        """Of c itself. None for the form with gradients."""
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

    def _carried(self, name: str, sides: Sides, flow: Sample) -> Array:
        """Return the entering fluid's capacity, which the linearisation holds fixed."""
        if name not in self.problem.derived.carriers:
            return np.ones((1, 1))
        return material_on(self.problem, self.space, name, "carried", sides, flow)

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
