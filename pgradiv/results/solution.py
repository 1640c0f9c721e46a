"""A solved flow, and everything that is reported about it."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import Interpolation, at_points, unfold
from pgradiv.fem.space import Space
from pgradiv.problem.formulas import Quantities
from pgradiv.problem.regions import Region
from pgradiv.results.averages import Averages, is_averaged
from pgradiv.results.balances.ledger import Ledger
from pgradiv.results.checks.every import Checks
from pgradiv.results.history import time_results
from pgradiv.results.readings import Readings
from pgradiv.results.reductions import OverTime, Reductions, missing_over_time
from pgradiv.results.reporter import Reporter, sampled
from pgradiv.results.settling import Settling
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, suggest
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.settings import Settings
from pgradiv.runtime.timing import phase
from pgradiv.setup.quantities import one_more
from pgradiv.studies.bdf import Past
from pgradiv.studies.critical import Trial
from pgradiv.studies.stability import Spectrum
from pgradiv.studies.steady import Outcome


class Solution:
    """Arrays hold this rank's nodes, at `coordinates`. All ranks must ask for the same things in turn.

    docs/python.md lists the attributes that are public.
    """

    def __init__(self, equations: Equations, outcome: Outcome, settings: Settings) -> None:
        outcome = replace(outcome, flow=equations.with_solid(outcome.flow))
        self.equations, self.outcome, self.settings = equations, outcome, settings
        self.problem, self.space = equations.problem, equations.space
        self.converged, self.time = outcome.converged, outcome.flow.parameters.time
        self.linear_iterations = [step.linear_iterations for step in outcome.steps]
        self.coordinates = self.space.coordinates[: self.space.owned_count]
        self.velocity = outcome.state[:, equations.layout.velocity]
        self.state = equations.physical(outcome.flow)  # with the real pressure, over the density
        self.pressure_raw = self.problem.density * self.state[:, equations.layout.pressure]
        self.reporter = Reporter(equations)
        self.scalars = self.reporter.scalars(outcome.flow)
        self.solid_fields = self.reporter.solid_scalars(outcome.flow)  # at the solids' own nodes
        # What further studies add.
        self.history: dict[str, Array] = {}
        self.past: Past | None = None
        self.first_guess: Flow | None = None  # the other run's flow that a run in time has started from
        self.over_time: OverTime | None = None
        # In a run's folder, this finds from the snapshots what the run itself did not follow in time.
        self.from_snapshots: Callable[[Solution, Quantities], dict[str, list[float]]] | None = None
        self.averages: dict[str, Array] = {}
        self.spectrum: Spectrum | None = None
        self.more_results: dict[str, Any] = {}
        self.more_fields: dict[str, Array] = {}
        self.write_more: Callable[[Path], None] | None = (
            None  # Rank 0 calls it with the folder that is written.
        )

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.reporter, self.equations.with_lumped(self.outcome.flow), is_final=True)

    @cached_property
    def pressure(self) -> Array:
        return self.readings.pressure

    @cached_property
    def wall_shear_stress(self) -> Array:
        return self.readings.wall_shear_stress

    @property
    def fields(self) -> dict[str, Array]:
        """Return what the output holds, by name. A periodic boundary has its nodes on both sides here."""
        return self._own_fields | {
            name: unfold(self.space, values) for name, values in self.more_fields.items()
        }

    @cached_property
    @phase("analysis")
    def _own_fields(self) -> dict[str, Array]:
        space, result = (
            self.space,
            self.reporter.fields(self.outcome.flow, self.pressure, self.wall_shear_stress),
        )
        if space.degree == 2:
            result["pressure_raw"] = unfold(space, self.pressure_raw)
        if space.dim == 2:
            result["streamfunction"] = self.readings.streamfunction
        return result

    def evaluate(self, points: ArrayLike) -> tuple[Array, Array]:
        """Return the velocity, (point, direction), and the pressure, or NaN outside the domain.

        Each rank gives its own points, which may lie anywhere, or none.
        """
        *velocity, pressure = self.sample(np.column_stack([self.velocity, self.pressure]), points).T
        return np.transpose(velocity), pressure

    def evaluate_scalar(self, name: str, points: ArrayLike) -> Array:
        if name not in self.scalars:
            raise InputError(f"there is no scalar '{name}'. {suggest(name, self.scalars)}")
        parts = [self.scalars[name], *([self.solid_fields[name]] if self.solid_fields else [])]
        return sampled([self._located(part.space, points) for part in self.equations.parts], parts)

    def sample(self, nodal: Array, points: ArrayLike, unfolded: bool = False) -> Array:
        """`unfolded` is for one of `fields`."""
        return sampled([self._located(self.space.unfolded if unfolded else self.space, points)], [nodal])

    def _located(self, space: Space, points: ArrayLike) -> Interpolation:
        dim, given = self.space.dim, np.asarray(points, dtype=float)
        with shared_errors(self.space.comm):
            if given.size and (given.ndim > 2 or given.shape[-1:] != (dim,)):
                raise InputError(
                    f"points need {dim} coordinates each, and these have the shape {given.shape}."
                )
        return at_points(space, given.reshape(-1, dim))

    @property
    def results(self) -> dict[str, Any]:
        """Return the physical part of summary.json."""
        return self._own_results | self.more_results

    @classmethod
    def at_onset(cls, trial: Trial, eigenvalue: complex, settings: Settings) -> "Solution":
        solution = cls(trial.equations, trial.outcome, settings)
        solution.add_spectrum(trial.spectrum)
        solution.more_results["critical"] = {"Re": trial.reynolds, "omega": float(eigenvalue.imag)}
        return solution

    def add_past(self, past: Past, history: dict[str, Array]) -> None:
        """Add the history and the averages of a run in time."""
        self.past, self.history = past, history
        self.more_results["time"] = time_results(self.problem, self.readings.results, history, past)
        if is_averaged(self.equations):
            averages, (timed, fields) = Averages(self.equations, self.reporter, past).results()
            count = self.space.owned_count
            self.averages = {name: values[:count] for name, values in fields.items()}
            self.solid_fields |= {
                key: np.where(np.isnan(own), np.nan, fields[key][count:])
                for name, own in self.solid_fields.items()
                if (key := f"mean_{name}") in fields and key not in self.scalars
            }
            self.more_fields |= self.averages
            self.more_results |= {"averages": averages} if averages else {}
            self.add_over_time(timed)
            if averages and self.problem.time and self.problem.time.averages_until_settled:
                self.more_results["scatter"] = Settling(self.problem, past).errors(averages)

    def add_over_time(self, timed: Mapping[str, list[float]]) -> None:
        """Complete the quantities that need the whole of the averaged time."""
        self.over_time, asked = OverTime(timed, self.averages), self.problem.quantities
        if asked.named and "averages" in self.more_results:
            self.more_results["quantities"] = values = Reductions(
                self.readings, asked, self.over_time
            ).named()
            late = {name: values[name] for name, key in asked.named.items() if asked.steps[key].is_averaged}
            self.more_results["averages"]["quantities"] |= late

    def quantity(self, formula: str, regions: Mapping[str, Region] | None = None) -> float:
        """Work out one more formula for this flow. It may use the problem's regions and quantities."""
        asked = one_more(self.problem, formula, regions or {})
        over_time = self.over_time
        if over_time is not None and missing_over_time(asked, over_time):
            found = {} if self.from_snapshots is None else self.from_snapshots(self, asked)
            over_time = OverTime(found | dict(over_time.numbers), over_time.fields)
            if missing_over_time(asked, over_time):
                raise InputError(
                    "this run did not follow that formula in time, and its snapshots do not give it. "
                    "Make it a quantity of the problem."
                )
            if self.space.comm.rank == 0:
                warnings.warn(
                    f"{formula} comes from the snapshots, which can miss a brief peak.", stacklevel=2
                )
        return Reductions(self.readings, asked, over_time).value([*asked.named.values()][-1])

    def add_spectrum(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        self.more_results |= {
            "eigenvalues": [[value.real, value.imag] for value in spectrum.eigenvalues.tolist()],
            "stable": spectrum.stable,
            "stability": {
                "wanted": spectrum.wanted,
                "frequency_range": spectrum.frequency_range,
                "residuals": spectrum.residuals,
            },
        }

    @cached_property
    @phase("analysis")
    def _own_results(self) -> dict[str, Any]:
        problem, flow = self.problem, self.readings.flow
        findings = deepcopy(self.past.findings.get("balances", {})) if self.past else {}
        ledger = Ledger(self.equations, self.settings, findings)
        if problem.time is None or flow.anchor is not None:  # A run's first state solves no equation.
            ledger.enter(self.readings)
        is_checked = problem.time is None and self.converged  # A run in time brings its own warnings.
        found = (
            Checks(self.equations, {}, lambda _: self.readings).warnings(self.outcome.flow)
            if is_checked
            else []
        )
        found += ledger.warnings() if self.converged else ()
        return self.readings.results | {"balances": ledger.results(), "warnings": found}
