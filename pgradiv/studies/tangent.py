"""How a steady flow changes with its problem: the linearised equations of the fluid and the solids together.

The matrices of the solver leave out small slopes, and the coupling of the flow with the solids. So here they
only precondition, and differences of the true residual multiply.
"""

from dataclasses import replace
from types import TracebackType

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import Interrupted, SolverError
from pgradiv.runtime.parallel import global_max, global_sum
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.passive import PassiveScalars

_NUDGE = 1e-6  # of the flow's speed, for the residual's differences
_MAX_ITERATIONS = 40
_USABLE = 1e-3  # the reduction of the residual that still serves, where a kink in a term stalls it


class Tangent:
    """A context. Its arrays have the fluid's rows, and then any solids'."""

    def __init__(self, equations: Equations, flow: Flow, plan: Plan, rtol: float, observer: Observer) -> None:
        self._equations, self._flow, self._rtol, self._observer = equations, replace(flow), rtol, observer
        self._passive, self._count = PassiveScalars(equations), equations.space.owned_count
        self._coupled = Flow(flow.state[:, self._passive.places], flow.parameters)
        self._linear = LinearSolver(equations.coupled, plan, "derivative_", observer)
        self._own_residual = self._residual(equations, self._passive, flow)
        self.solves = 0

    def __enter__(self) -> "Tangent":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._linear.__exit__(kind, error, trace)
        if error is None:
            self._passive.destroy()

    def carried_to(self, other: Equations) -> tuple[Flow, Array]:
        """Give the flow the boundary data of nearby equations. Also return the residual that this adds."""
        shift, passive = self._equations.offsets - other.offsets, PassiveScalars(other)
        fluid, *solids = (
            Flow(part.constraints.impose(own.state + shift), other.parameters)
            for part, own in zip(other.parts, self._flow.parts)
        )
        flow = passive.with_given_values(replace(fluid, solid=next(iter(solids), None)))
        added = self._residual(other, passive, flow) - self._own_residual
        passive.destroy()
        velocity = self._equations.layout.velocity  # A slip wall's normals may have turned.
        self._equations.constraints.project(added[: self._count, velocity], velocity)
        return flow, added

    def changed(self, flow: Flow, change: Array) -> Flow:
        solid = flow.solid and Flow(flow.solid.state + change[self._count :], flow.parameters)
        return Flow(flow.state + change[: self._count], flow.parameters, solid=solid)

    def solve(self, right_side: Array) -> Array:
        """Find the flow's change that adds this to its residual, by generalized conjugate residuals."""
        self.solves += 1
        solution, left, basis = 0 * right_side, right_side, list[tuple[Array, Array]]()
        sizes = [np.sqrt(self._dot(left, left))]
        while sizes[-1] > self._rtol * sizes[0] and len(basis) < _MAX_ITERATIONS:
            if len(sizes) > 3 and _USABLE * sizes[0] > sizes[-1] > sizes[-3] / 2:
                break
            direction = self._preconditioned(
                left, np.clip(0.5 * self._rtol * sizes[0] / sizes[-1], 1e-6, 0.1)
            )
            product = self._times(direction)
            for earlier, its_product in basis:
                share = self._dot(product, its_product)
                direction, product = direction - share * earlier, product - share * its_product
            size = np.sqrt(self._dot(product, product)) or 1
            basis.append((direction / size, product / size))
            share = self._dot(left, product) / size**2
            solution, left = solution + share * direction, left - share * product
            sizes.append(np.sqrt(self._dot(left, left)))
            if self._observer.should_stop():
                raise Interrupted
        if not sizes[-1] <= max(_USABLE, self._rtol) * sizes[0]:
            raise SolverError(
                "the equations for a derivative did not converge. The flow may be where it branches, or "
                "where it ceases to exist. Try other values."
            )
        return solution

    def _preconditioned(self, residual: Array, rtol: float) -> Array:
        """Solve for the flow, and then for the scalars that it carries."""
        coupled, places, change = self._equations.coupled, self._passive.places, 0 * residual
        right_side = coupled.solvable(residual[: self._count, places].copy())
        if coupled.norm(right_side) > 0:
            found = self._linear.solve(self._coupled, right_side, rtol).solution
            change[: self._count, places] = coupled.normalized(coupled.constraints.project(found))
        if self._passive.fields:
            left = self._parted(residual - self._times(change))
            change += np.vstack(self._passive.responses(self._flow, left))
        return change

    def _times(self, direction: Array) -> Array:
        equations = self._equations
        scales, problem = equations.field_scales.copy(), equations.problem
        scales[equations.layout.pressure] += problem.viscosity / problem.length  # as in a creeping flow
        size = global_max(equations.comm, np.abs(direction / scales))
        if size == 0:
            return direction
        nudge = _NUDGE * equations.problem.speed / size
        ahead, behind = (
            self._residual(equations, self._passive, self.changed(self._flow, sign * nudge * direction))
            for sign in (1, -1)
        )
        return (ahead - behind) / (2 * nudge)

    def _residual(self, equations: Equations, passive: PassiveScalars, flow: Flow) -> Array:
        rows = [equations.full_residual(flow)]
        if equations.solid is not None and flow.solid is not None:
            rows.append(equations.solid.full_residual(flow.solid, only_scalars=True))
            rows[1][:, np.setdiff1d(np.arange(equations.layout.size), passive.fields)] = 0
        passive.join(rows)
        joined = rows[0][:, passive.fields]
        rows[0] = equations.solvable(rows[0])
        rows[0][:, passive.fields] = joined
        return np.vstack(rows)

    def _parted(self, rows: Array) -> list[Array]:
        return np.split(rows, [self._count])[: len(self._equations.parts)]

    def _dot(self, *pair: Array) -> float:
        equations = self._equations
        one, other = (
            np.vstack([equations.softened(rows[: self._count]), rows[self._count :]]) * equations.row_scales
            for rows in pair
        )
        return float(global_sum(equations.comm, np.vdot(one, other)))
