"""The scalars that are solved in a known flow: those that do not act on it, and those that enter solids."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.graph import Entries
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.parallel import global_max, global_sum
from pgradiv.solvers.transport import TransportSolver

_MAX_NEWTON_STEPS, _BACKTRACKS = 30, 8
_STEADY_RTOL, _STEP_RTOL = 1e-7, 1e-5  # the last update of Newton's method, over the scalar's range
_MAX_PSEUDO_STEPS, _FIRST_PSEUDO_STEP, _LAST_PSEUDO_STEP = 80, 0.1, 1e4  # those two in the flow's own time
_SLACK = 1e5  # of the linear solver's tolerance, where it only corrects a predictor or a Newton iterate
_IMBALANCE = 0.01  # of what a periodic cell's sources bring: less is an error of the mesh


class PassiveScalars:
    def __init__(self, equations: Equations, is_frozen: bool = False) -> None:
        """In a frozen flow all scalars are passive."""
        self._equations, problem = equations, equations.problem
        self.places = equations.coupled.layout.places_in(equations.layout)  # of the flow's own solve
        acting = () if is_frozen else problem.acting_scalars
        names = [name for name in problem.scalars if name not in acting or problem.is_conjugate(name)]
        self._groups = [_Group(equations, group) for group in problem.reacting_groups(names)]
        self.fields = [equations.layout.scalars[name] for name in names]
        self.are_plain = all(problem.is_plain(name) for name in names)

    def completed(self, flow: Flow, coupled: Array | None = None) -> Flow:
        """`flow`, with this state of the coupled fields, and the scalars that it carries."""
        if (result := self.try_completed(flow, coupled)) is None:
            raise SolverError(
                "Newton's method did not converge for the scalars. Check that their sources and "
                "diffusivities are finite, and that a steady state exists, or run it in time."
            )
        return result

    def try_completed(self, flow: Flow, coupled: Array | None = None) -> Flow | None:
        state = flow.state.copy()
        if coupled is not None:
            state[:, self.places] = coupled
        result: Flow | None = self._equations.with_solid(replace(flow, state=state))
        for group in self._groups:
            result = result and group.solved(result)
        return result

    def steady_response(self, names: list[str], flow: Flow, rates: list[Array]) -> list[Array]:
        """For each part, find the steady change of these scalars that gives off what their `rates` store."""
        changes = [0 * part for part in rates]
        for group in (group for group in self._groups if set(group.names) & set(names)):
            for change, own in zip(changes, group.steady_response(flow, rates)):
                change[:, group.fields] = own
        return changes

    def with_given_values(self, flow: Flow) -> Flow:
        for group in self._groups:
            flow = group.with_given_values(flow)
        return flow

    def join(self, rows: list[Array]) -> None:
        """Make each part's residual that of these scalars' whole equations, in place."""
        for group in self._groups:
            group.join(rows)

    def responses(self, flow: Flow, rows: list[Array]) -> list[Array]:
        """Solve these scalars' linearised equations, for right sides like those that `join` leaves."""
        changes = [0 * part for part in rows]
        for group in self._groups:
            for change, own in zip(changes, group.response(flow, rows)):
                change[:, group.fields] = own
        return changes

    def destroy(self) -> None:
        for group in self._groups:
            group.solver.destroy()


class _Group:
    """Scalars that depend on each other, over the fluid and the solids together."""

    def __init__(self, equations: Equations, names: list[str]) -> None:
        problem = equations.problem
        self._equations, self.names = equations, names
        self.fields = [equations.layout.scalars[name] for name in names]
        self._parts = equations.parts if any(map(problem.is_conjugate, names)) else [equations]
        self._junction = junction = equations.junction_of(len(self._parts))
        self._is_linear = not any(problem.dependencies(name) & set(names) for name in names)
        held, living = (
            [np.column_stack([mask(part, name) for name in names]) for part in self._parts]
            for mask in (Equations.is_held, Equations.lives_at)
        )
        # At a detached node the junction's value is the solid's, and the fluid keeps its given one. Their
        # equations are still summed there, so that the node neither gains nor loses heat.
        self._is_detached = np.column_stack([equations.is_detached(name) for name in names])
        self._held = [held[0] & ~self._is_detached, *held[1:]]
        self._is_free = (junction.summed(living) > 0) & (junction.summed(self._held) == 0)
        self._floating = [i for i, name in enumerate(names) if name in problem.derived.floating_scalars]
        self.solver = TransportSolver(junction, self._is_free)
        self._pinned_solver = TransportSolver(junction, self._is_free & ~self._pins())
        self._responds_about: Flow | None = None

    def solved(self, flow: Flow) -> Flow | None:
        flow = self.with_given_values(flow)
        result = self._newton(flow)
        return result if result is not None or flow.anchor is not None else self._by_pseudo_time(flow)

    def steady_response(self, flow: Flow, rates: list[Array]) -> list[Array]:
        stored = []
        for part, own, rate in zip(self._parts, self._flows(flow), rates):
            sample, local = part.sample(own), part.space.halo.extend(rate)
            rows = np.zeros(local.shape)
            for row, column, entries, factor in (block for term in part.terms for block in term.mass(sample)):
                rows[:, row] += factor * (part.space.graph.local_matrix(entries) @ local[:, column])
            stored.append(part.space.halo.reduce(rows[:, self.fields]))
        self.solver.set_up(self._matrix(flow))
        changes = self._junction.spread(
            self.solver.solve(self._is_free * self._junction.summed(stored), _SLACK)
        )
        return [~self._is_detached * changes[0], *changes[1:]]

    def join(self, rows: list[Array]) -> None:
        whole = self._is_free * self._junction.summed(
            [part[:, self.fields] for part in rows[: len(self._parts)]]
        )
        for column in self._floating:
            own = self._volumes * self._is_free[:, column]
            whole[:, column] -= own * np.divide(
                *global_sum(self._equations.comm, [whole[:, column].sum(), own.sum()])
            )
        for part, own in zip(rows, [*self._junction.spread(whole), 0]):
            part[:, self.fields] = own

    def response(self, flow: Flow, rows: list[Array]) -> list[Array]:
        parts = [part[:, self.fields] for part in rows[: len(self._parts)]]
        right_side = self._junction.summed(parts) / self._junction.summed(
            [np.ones_like(own) for own in parts]
        )
        is_set_up, self._responds_about = self._responds_about is flow and not self._floating, flow
        changes = self._junction.spread(self._update(None if is_set_up else flow, -right_side))
        return [~self._is_detached * changes[0], *changes[1:]]

    @property
    def _volumes(self) -> Array:
        return self._junction.summed([part.space.node_volumes for part in self._parts])

    def _newton(self, flow: Flow) -> Flow | None:
        comm, tolerance = self._equations.comm, _STEADY_RTOL if flow.anchor is None else _STEP_RTOL
        flow = replace(flow, newton=False)
        residual = self._residual(flow)
        for _ in range(_MAX_NEWTON_STEPS):
            if not np.isfinite(global_max(comm, np.abs(residual))):
                return None
            update = self._update(flow, residual)
            moved = self._moved(flow, update)
            sizes = self._sizes(moved)
            size = global_max(comm, np.abs(update) / sizes)
            if self._is_linear and not np.isfinite(size):
                raise SolverError(f"the linear solver did not converge for the scalar {self.names[0]}.")
            if self._is_linear or size < tolerance:
                return replace(moved, newton=True)
            # Shorten the step until the update that would follow it, with the same matrix, is smaller.
            before = self._norm(update / sizes)
            for length in 0.5 ** np.arange(_BACKTRACKS):
                moved = self._moved(flow, length * update)
                residual = self._residual(moved)
                is_finite = np.isfinite(global_max(comm, np.abs(residual)))
                if (
                    is_finite
                    and self._norm((following := self._update(None, residual)) / sizes)
                    < (1 - length / 4) * before
                ):
                    break
            else:
                return None
            if global_max(comm, np.abs(following) / sizes) < tolerance:
                return replace(self._moved(moved, following), newton=True)
            flow = moved
        return None

    def _by_pseudo_time(self, flow: Flow) -> Flow | None:
        """Ever longer steps of Euler's method, which follow a reaction through its ignition."""
        problem, step = self._equations.problem, _FIRST_PSEUDO_STEP
        for _ in range(_MAX_PSEUDO_STEPS):
            parameters = replace(flow.parameters, mass_shift=problem.speed / problem.length / step)
            solid = flow.solid and replace(flow.solid, parameters=parameters, anchor=flow.solid.state)
            reached = self._newton(replace(flow, parameters=parameters, anchor=flow.state, solid=solid))
            if reached is not None:
                solid = flow.solid and reached.solid and replace(flow.solid, state=reached.solid.state)
                flow = replace(flow, state=reached.state, solid=solid)
                if step > _LAST_PSEUDO_STEP and (result := self._newton(flow)) is not None:
                    return result
            step *= 0.2 if reached is None else 3
        return None

    def _flows(self, flow: Flow) -> list[Flow]:
        return flow.parts[: len(self._parts)]

    def with_given_values(self, flow: Flow) -> Flow:
        """A value that is given on one side of the contact holds on the other too."""
        if len(self._parts) == 1:
            return flow
        weights = [~self._is_detached + 1e100 * self._held[0], 1e-100 + 1e100 * self._held[1]]
        values = [part.state[:, self.fields] * weight for part, weight in zip(self._flows(flow), weights)]
        return self._with_values(
            flow, self._junction.spread(self._junction.summed(values) / self._junction.summed(weights))
        )

    def _moved(self, flow: Flow, update: Array) -> Flow:
        changes = zip(self._flows(flow), self._junction.spread(update))
        return self._with_values(flow, [part.state[:, self.fields] + change for part, change in changes])

    def _with_values(self, flow: Flow, values: list[Array]) -> Flow:
        parts = [replace(part, state=part.state.copy()) for part in self._flows(flow)]
        values = [np.where(self._is_detached, flow.state[:, self.fields], values[0]), *values[1:]]
        for part, own in zip(parts, values):
            part.state[:, self.fields] = own
        return replace(parts[0], solid=parts[1] if len(parts) > 1 else flow.solid)

    def _residual(self, flow: Flow) -> Array:
        with np.errstate(all="ignore"):
            rows = [
                part.full_residual(own, only_scalars=True)[:, self.fields]
                for part, own in zip(self._parts, self._flows(flow))
            ]
            return np.where(self._is_free, self._junction.summed(rows), 0)

    def _update(self, about: Flow | None, residual: Array) -> Array:
        """With the matrix about this flow, or else with the last one."""
        if about is not None:
            self._is_floating = bool(self._floating) and about.anchor is None
            self._slack = 1.0 if about.anchor is None and self._is_linear else _SLACK
            (self._pinned_solver if self._is_floating else self.solver).set_up(self._matrix(about))
        if not self._is_floating:
            return -self.solver.solve(residual, self._slack)
        comm, volumes = self._equations.comm, self._volumes
        for column in self._floating:
            rows, own = residual[:, column], volumes * self._is_free[:, column]
            net, gross, volume = global_sum(comm, np.array([rows.sum(), np.abs(rows).sum(), own.sum()]))
            if about is not None and self._is_linear and abs(net) > _IMBALANCE * gross / 2:
                self._refuse_imbalance(self.names[column], -net)
            rows -= net / volume * own
        update = -self._pinned_solver.solve(residual)
        self._pinned_solver.destroy()
        for column in self._floating:  # its mean stays as it is
            own = volumes * self._is_free[:, column]
            update[:, column] -= np.divide(
                *global_sum(comm, np.array([own @ update[:, column], own.sum()]))
            ) * (own != 0)
        return update

    def _matrix(self, flow: Flow) -> Entries:
        by_part = [
            part.linearisation(own, False, self.fields) for part, own in zip(self._parts, self._flows(flow))
        ]
        if len(self._parts) > 1:
            space = self._equations.space
            is_detached = dict(zip(self.fields, space.halo.extend(self._is_detached).T))
            for (_, column), values in by_part[0].items():
                values[is_detached[column][space.graph.columns]] = 0
        keys = dict.fromkeys(key for entries in by_part for key in entries)
        return {
            (self.fields.index(row), self.fields.index(column)): self._junction.summed_entries(
                [entries.get((row, column)) for entries in by_part]
            )
            for row, column in keys
        }

    def _pins(self) -> Array:
        """One node for each scalar that has no level of its own."""
        pins = np.zeros(self._is_free.shape, dtype=bool)
        pins[:, self._floating] = (self._junction.natural_index == 0)[:, None]
        return pins

    def _sizes(self, flow: Flow) -> Array:
        sizes = self._equations.scalar_sizes(np.vstack([part.state for part in self._flows(flow)]))
        return sizes[np.subtract(self.fields, self._equations.layout.components)]

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(global_sum(self._equations.comm, (values**2).sum())))

    def _refuse_imbalance(self, name: str, net: float) -> None:
        raise InputError(
            f"scalar.{name} gains {net * self._equations.problem.scalars[name].unit:.6g} in unit time, "
            "and no boundary fixes its value, so it has no steady state. Balance its fluxes by a source "
            "of the other sign."
        )
