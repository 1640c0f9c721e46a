"""Working out the user's quantities for one flow."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pgradiv.equations.terms.thinning import Strain
from pgradiv.fem.quadrature import AT_NODES
from pgradiv.problem.formulas import AVERAGED, LOADS, OVER_TIME, Quantities, Step
from pgradiv.problem.regions import Region
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import extent_of, global_sum
from pgradiv.runtime.petsc import ROUNDING, Comm
from pgradiv.setup.domains import Run, domain_of
from pgradiv.setup.quantities import flow_fields_of, spaces_of

if TYPE_CHECKING:
    from pgradiv.results.readings import Readings

THROUGH = "u·n"
_BINS, _PASSES = 6, 7  # of the search that closes in on a percentile


class OverTime(NamedTuple):
    """What a run has averaged: by a step's source its mean and its extremes, and the nodal fields."""

    numbers: Mapping[str, list[float]]
    fields: Mapping[str, Array]


def missing_over_time(quantities: Quantities, over_time: OverTime) -> list[Step]:
    steps = quantities.steps.values()
    return [step for step in steps if step.operation in OVER_TIME and step.source not in over_time.numbers]


class Reductions:
    """A step that is taken over time is NaN, unless that is given or the flow is steady."""

    def __init__(
        self, readings: "Readings", quantities: Quantities, over_time: OverTime | None = None
    ) -> None:
        self._readings, self._quantities, self._over_time = readings, quantities, over_time
        self._problem, self._space = readings.problem, readings.space
        self._sampled: dict[tuple[str, int, bool], Array] = {}
        self._values: dict[str, float] = {}
        self._nodal: dict[tuple[str, bool, bool], Array] = {}

    def named(self) -> dict[str, float]:
        return {name: self.value(key) for name, key in self._quantities.named.items()}

    def timed(self) -> dict[str, float]:
        """Return the present value of each formula that is reduced over time, by its step's source."""
        steps = self._quantities.steps.values()
        return {step.source: float(self._formula(step)) for step in steps if step.operation in OVER_TIME}

    def value(self, key: str) -> float:
        if key not in self._values:
            self._values[key] = float(
                self._computed(self._quantities.steps[key], self._quantities.places.get(key))
            )
        return self._values[key]

    def field_on(self, name: str, run: Run, in_solid: bool = False, is_extreme: bool = False) -> Array:
        """Return a field at a run's quadrature points, once it has been fetched."""
        key = name, id(run), is_extreme and name in self._problem.scalars
        if key not in self._sampled:
            self._sampled[key] = self._field_on(name, run, in_solid, is_extreme)
        return self._sampled[key]

    def _field_on(self, name: str, run: Run, in_solid: bool, is_extreme: bool) -> Array:
        if name == THROUGH:
            velocity = run.cells.values(run.cells.gather(self._velocity[:, : self._space.dim]))
            return (velocity * run.normal).sum(axis=0)
        cells, readings = run.cells, self._readings
        if (key := (name, in_solid, is_extreme)) in self._nodal:
            values = cells.values(cells.gather(self._nodal[key]))
            return (
                values
                if name in self._problem.scalars or name not in ("shear", *AVERAGED)
                else values.clip(0)
            )
        if name == "speed":
            return np.linalg.norm(cells.values(cells.gather(self._velocity)), axis=0)
        if name == "vorticity":
            return _vorticity(cells, self._velocity)
        strain, nu = Strain(cells, self._velocity), readings.flow.parameters.nu
        if name == "dissipation" and self._problem.thinning is not None:
            nu = strain.viscosity(self._problem, nu, self._state)
        return strain.rate if name == "shear_rate" else self._problem.density * nu * strain.rate**2

    def _computed(self, step: Step, region: Region | None) -> Any:
        operation, comm, is_steady = step.operation, self._space.comm, self._problem.time is None
        if step.is_averaged and not is_steady and self._over_time is None:
            return math.nan
        if operation in OVER_TIME and self._over_time is not None:
            return self._over_time.numbers.get(step.source, [math.nan] * 3)[
                ("time_mean", "time_min", "time_max").index(operation)
            ]
        if region is None:
            return self._formula(step)
        if operation in LOADS or operation == "transfer":
            return self._readings.of_boundary(operation, (region.boundary or "")[0], step.detail)
        if operation in ("minimum", "maximum"):
            values = [f.ravel() for rule in (2, AT_NODES) for _, f in self._samples(step, region, rule, True)]
            values = np.concatenate([np.zeros(0), *values])
            return extent_of(comm, values[~np.isnan(values), None])[int(operation == "maximum"), 0]
        if operation == "percentile":
            rows = [_spread(f, run.cells.dx) for run, f in self._samples(step, region, 2, True)]
            return _percentile(comm, np.hstack([np.zeros((3, 0)), *rows]), step.detail)
        sums = np.zeros(4)  # of f and of 1: as they are, and weighted by the flow
        for run, f in self._samples(step, region, 2):
            sums[:2] += np.vdot(f, run.cells.dx), run.cells.dx.sum()
            if operation in ("flux", "flow_mean"):
                weights = self.field_on(THROUGH, run) * run.cells.dx
                weights = weights if operation == "flux" else np.abs(weights)
                sums[2:] += np.vdot(f, weights), weights.sum()
        total, size, carried, rate = global_sum(comm, sums)
        has_flow = rate > ROUNDING * self._problem.speed * size
        return {"integral": total, "flux": carried}.get(
            operation, carried / rate if has_flow else total / size
        )

    def _formula(self, step: Step) -> Any:
        assert step.expression is not None
        return step.expression(
            t=self._readings.flow.parameters.time,
            fields={key: self.value(key) for key in step.expression.fields},
        )

    def _samples(
        self, step: Step, region: Region, rule: int, is_extreme: bool = False
    ) -> Iterator[tuple[Run, Array]]:
        """Yield the integrand on each run. A solid counts only where it has all that the integrand needs."""
        expression, problem = step.expression, self._problem
        assert expression is not None
        known = {key: self.value(key) for key in expression.fields if key in self._quantities.steps}
        names = [name for name in expression.fields if name not in known]
        for space in spaces_of(problem, region):
            in_solid = space is not self._space
            if in_solid and flow_fields_of(problem, step):
                continue
            self.fetch(names, in_solid, is_extreme)
            for run in domain_of(space, region).runs(rule):
                fields = known | {name: self.field_on(name, run, in_solid, is_extreme) for name in names}
                points = (
                    run.cells.positions() if expression.variables - {"t"} else np.zeros((space.dim, 1, 1))
                )
                values = np.broadcast_to(
                    expression(*points, t=self._readings.flow.parameters.time, fields=fields),
                    run.cells.dx.shape,
                )
                yield run, values

    def fetch(self, names: list[str], in_solid: bool = False, is_extreme: bool = False) -> None:
        """Fetch the ghosts' values on every rank, also on one that holds none of the region."""
        _ = self._state
        for name in names:
            is_nodal = name in self._problem.scalars or name not in (
                "speed",
                "shear_rate",
                "dissipation",
                "vorticity",
            )
            if is_nodal and (key := (name, in_solid, is_extreme)) not in self._nodal:
                self._nodal[key] = self._readings.equations.parts[in_solid].space.halo.extend(
                    self._owned(*key)
                )

    def _owned(self, name: str, in_solid: bool, is_extreme: bool) -> Array:
        readings, problem = self._readings, self._problem
        if name in problem.scalars:
            if in_solid:
                return readings.reporter.solid_scalars(readings.flow)[name]
            # Integrals are of the solved field, as the fluxes are. Extremes are of the one that is shown.
            return (readings.reporter.scalars if is_extreme else readings.reporter.solved_scalars)(
                readings.flow
            )[name]
        if name in AVERAGED:
            return (
                self._over_time.fields[name]
                if self._over_time and name in self._over_time.fields
                else np.nan * readings.pressure
            )
        if name == "shear":
            return np.linalg.norm(readings.wall_shear_stress, axis=1)
        return readings.pressure if name == "pressure" else readings.velocity[:, "uvw".index(name)]

    @cached_property
    def _state(self) -> Array:
        return np.asfortranarray(self._space.halo.extend(self._readings.flow.state))

    @property
    def _velocity(self) -> Array:
        return self._state[:, self._readings.equations.layout.velocity]


def _vorticity(cells: Any, velocity: Array) -> Array:
    """Return it with its sign where it has one component, and else its size."""
    gathered = cells.gather(velocity)
    slopes = cells.gradients(gathered)
    parts = [slopes[0, 1] - slopes[1, 0]]
    if cells.dim == 3:
        parts += [slopes[1, 2] - slopes[2, 1], slopes[2, 0] - slopes[0, 2]]
    elif len(gathered) == 3:  # On the axis, the swirl over the radius is its slope.
        turning = np.where(
            cells.radius > 1e-100,
            cells.values(gathered[SWIRL]) / cells.radius.clip(1e-100),
            slopes[RADIAL, SWIRL],
        )
        parts += [slopes[0, SWIRL], slopes[RADIAL, SWIRL] + turning]
    return parts[0] if len(parts) == 1 else np.sqrt(sum(part**2 for part in parts))


def _spread(values: Array, weights: Array) -> Array:
    """Let each sample stand for a range of values, as it stands for a part of its cell.

    Otherwise a percentile would jump from one row of quadrature points to the next.
    """
    reach = np.ptp(values, axis=1, keepdims=True) / 4
    return np.array([values - reach, values + reach, weights]).reshape(3, -1)


def _percentile(comm: Comm, samples: Array, percent: float) -> float:
    """Find the value under which lies that share of the region's size. No rank needs the others' samples."""
    faulty, size = global_sum(comm, np.array([(~np.isfinite(samples)).sum(), samples[2].sum()]))
    if faulty:
        return math.nan
    low, high = extent_of(comm, samples[:2].mean(axis=0)[:, None])[:, 0]
    if not (0 < percent < 100 and low < high):
        return high if percent else low
    wanted, passed = percent / 100 * size, 0.0
    for _ in range(_PASSES):
        (starts, stops, weights), edges = samples, np.linspace(low, high, _BINS + 1)
        widths = np.maximum(stops - starts, 1e-9 * (high - low) + 1e-300)
        below = global_sum(comm, passed + ((edges[:, None] - starts) / widths).clip(0, 1) @ weights)
        chosen = np.clip(np.searchsorted(below, wanted) - 1, 0, _BINS - 1)
        low, high = edges[chosen : chosen + 2]
        passed += weights[stops < low].sum()
        samples = samples[:, (stops >= low) & (starts < high)]
    return float(np.interp(wanted, below, edges))
