"""Roughly how a number depends on the flow, which tells an adjoint what matters for it.

A goal is two states. The number changes like the full residual tested with the first, which is a motion of
the boundary, less the state tested with the second.
"""

from collections.abc import Iterator

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.fem.fragments import Fragments
from pgradiv.fem.interpolation import between
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.formulas import LOADS, OVER_REGIONS, Quantities, Step
from pgradiv.problem.regions import Region
from pgradiv.results.nesting import Place
from pgradiv.results.reductions import THROUGH, Reductions
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import extent_of, global_sum
from pgradiv.setup.domains import Run, domain_of
from pgradiv.setup.quantities import one_more

Goal = tuple[Array, Array]
_KNOWN = {"pressure", "shear", "speed", "u", "v", "w"}
_FORMULAS = {"mean_pressures": "mean(pressure, {})", "fluxes": "flux(1, {})", "walls": "mean(shear, {})"}
_NUDGE = 1e-5, 0.03  # of a field's size. The second is so large that a threshold gets a slope too.
_NEAR = 0.15  # of the integrand's range: the samples so near to an extreme or a percentile stand for it


def body_motion(equations: Equations, place: Place) -> Array:
    """Return the state by which the reactions sum to a component of a force or a torque."""
    (kind, name, axis), space = place, equations.space
    direction, points = np.eye(3)[int(axis)], space.coordinates[: space.owned_count]
    if kind == "torques":
        arms = np.pad(points, ((0, 0), (0, 3 - space.dim))) - equations.problem.report.centre
        direction = np.cross(direction, arms)
    motion, is_on = 0 * equations.rest(), space.nodes_on(space.mesh.groups[str(name)])[: len(points)]
    motion[:, equations.layout.velocity] = is_on[:, None] * direction[..., : equations.layout.components]
    return motion


def goal_of(solution: Solution, place: Place) -> Goal | None:
    """Return None for a number that needs a scalar or a gradient, or that is no quantity of the flow."""
    coupled, asked, name = solution.equations.coupled, solution.problem.quantities, str(place[-1])
    if place[0] in ("forces", "torques"):
        is_outflow = isinstance(
            solution.problem.conditions.get(str(place[1])), Outflow
        )  # It has no reactions.
        return None if is_outflow else (body_motion(coupled, place), 0 * coupled.rest())
    if place[0] in _FORMULAS and place[-1] != "max" and str(place[1]).isidentifier():
        asked = one_more(solution.problem, _FORMULAS[str(place[0])].format(place[1]), {})
        name = [*asked.named][-1]
    elif place[0] != "quantities":
        return None
    read = {field for step in asked.steps_of(name) if step.expression for field in step.expression.fields}
    if not read - set(asked.steps) <= _KNOWN or any(
        step.operation == "transfer" for step in asked.steps_of(name)
    ):
        return None
    return _Slopes(solution, asked).goal(asked.named[name])


class _Slopes:
    def __init__(self, solution: Solution, asked: Quantities) -> None:
        self._solution, self._asked, self._space = solution, asked, solution.space
        self._reductions, self._coupled = Reductions(solution.readings, asked), solution.equations.coupled

    def goal(self, last: str) -> Goal:
        """Hand each step's weight on to the steps that it reads, from the last one back."""
        weights, density = dict.fromkeys(self._asked.steps, 0.0) | {last: 1.0}, self._solution.problem.density
        motion, by_field = (
            0 * self._coupled.rest(),
            {name: np.zeros(self._space.local_count) for name in _KNOWN},
        )
        for key, step in reversed([*self._asked.steps.items()]):
            if not weights[key]:
                continue
            if step.operation in LOADS:
                kind, axis = step.operation.split("_")
                place = f"{kind}s", (self._asked.places[key].boundary or "")[0], "xyz".index(axis)
                motion += weights[key] * density * body_motion(self._coupled, place)
            elif step.operation in OVER_REGIONS:
                for name, run, slope in self._over_region(key, step, self._asked.places[key]):
                    by_field[name] += weights[key] * _moments(run, slope, self._space.local_count)
            elif step.expression is not None:
                values = {other: self._reductions.value(other) for other in step.expression.fields}
                for other, value in values.items():
                    nudge = 1e-6 * abs(value) or 1e-30
                    moved = step.expression(fields=values | {other: value + nudge})
                    weights[other] += weights[key] * float(moved - self._reductions.value(key)) / nudge
        return self._as_states(motion, {name: self._space.halo.reduce(own) for name, own in by_field.items()})

    def _over_region(self, key: str, step: Step, region: Region) -> Iterator[tuple[str, Run, Array]]:
        """Yield the step's slope by each field at each quadrature point, per unit of the region's size."""
        reductions, expression, comm = self._reductions, step.expression, self._space.comm
        assert expression is not None
        names = [name for name in expression.fields if name in _KNOWN]
        known = {other: reductions.value(other) for other in expression.fields if other not in names}
        reductions.fetch(names)
        runs, value = domain_of(self._space, region).runs(), reductions.value(key)
        fields = [known | {name: reductions.field_on(name, run) for name in names} for run in runs]

        def integrand(run: Run, own: dict) -> Array:
            return expression(*run.cells.positions(), fields=own) + 0 * run.cells.dx

        def extent(parts: list[Array]) -> Array:
            return extent_of(comm, np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])[:, None])

        samples = [*map(integrand, runs, fields)]
        if is_carried := step.operation in ("flux", "flow_mean"):
            shares = [reductions.field_on(THROUGH, run) for run in runs]
        else:
            reach = np.inf if step.operation in ("mean", "integral") else _NEAR * np.ptp(extent(samples))
            shares = [1.0 * (np.abs(own - value) <= reach) for own in samples]
        total = global_sum(comm, float(sum(np.vdot(share, run.cells.dx) for share, run in zip(shares, runs))))
        total = 1 if step.operation in ("integral", "flux") else total or 1
        for name in names:
            nudge = _NUDGE[expression.has_jumps] * np.abs(extent([own[name] for own in fields])).max() or 1
            for run, own, share in zip(runs, fields, shares):
                behind, ahead = (integrand(run, own | {name: own[name] + sign * nudge}) for sign in (-1, 1))
                yield name, run, np.nan_to_num(share * (ahead - behind) / (2 * nudge * total))
        for run, own in zip(runs, samples) if is_carried else ():
            for name, normal in zip("uvw", run.normal if run.normal is not None else ()):
                yield name, run, (own - value * (step.operation == "flow_mean")) * normal / total

    def _as_states(self, motion: Array, by_field: dict[str, Array]) -> Goal:
        solution, layout, space = self._solution, self._coupled.layout, self._space
        derivative, density = 0 * motion, solution.problem.density
        derivative[:, layout.pressure] = solution.reporter.on_solved_pressure(by_field["pressure"])
        along = np.transpose([by_field[name] for name in "uvw"[: layout.components]])
        derivative[:, layout.velocity] = along + by_field["speed"][:, None] * _directions(solution.velocity)
        # The stress is the reaction per unit area, so its weight moves the wall along the stress.
        to_nodes, patch = between(space.linear, space), solution.reporter.surfaces.walls.patch
        areas = np.zeros(space.local_count)
        areas[patch.integration_weights[0]] = patch.integration_weights[1][0]
        areas = to_nodes.transposed(space.halo.reduce(areas))
        weights = to_nodes(
            np.divide(to_nodes.transposed(by_field["shear"]), areas, out=0 * areas, where=areas > 0)
        )
        motion[:, layout.velocity] += density * weights[:, None] * _directions(solution.wall_shear_stress)
        return motion, derivative


def _moments(run: Run, field: Array, count: int) -> Array:
    if isinstance(run.cells, Fragments):
        return run.cells.moments(field)
    return np.bincount(run.cells.nodes.ravel(), run.cells.against_basis(field).ravel(), count)


def _directions(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
