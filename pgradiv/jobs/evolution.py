"""Following a run in time: its history, its snapshots and its checks."""

import math
import time
from collections.abc import Callable
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.jobs.job import Job
from pgradiv.jobs.snapshots import complete_from_snapshots
from pgradiv.jobs.watch import Watch
from pgradiv.output.folder import Folder
from pgradiv.output.forecast import Forecast
from pgradiv.output.series import History, Series
from pgradiv.output.stored import StoredState, past_datasets
from pgradiv.output.stored_report import stale_places
from pgradiv.output.xdmf import Drawing
from pgradiv.results.averages import Averages, change_averaged_report, is_averaged, sampled_results
from pgradiv.results.balances.ledger import Ledger
from pgradiv.results.checks.every import Checks
from pgradiv.results.history import result_columns, with_changed_report
from pgradiv.results.readings import Readings
from pgradiv.results.reporter import Reporter
from pgradiv.results.solution import Solution
from pgradiv.runtime.errors import Interrupted
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.solvers.plan import plan_for
from pgradiv.studies.bdf import MAX_STATES, Past
from pgradiv.studies.cycles import (
    first_time,
    has_ended,
    is_at_cycle_end,
    is_leading_in,
    repeats,
    whole_cycles,
)
from pgradiv.studies.evolution import evolve, last_flow
from pgradiv.studies.first_state import first_past
from pgradiv.studies.steady import Outcome

OnStep = Callable[[Solution], Any] | None
_SNAPSHOTS = 50, 20  # in a run, and in a cycle, unless the case says how often
_QUIET_SECONDS = 5  # between progress lines


class TimeWatch(Watch):
    has_series = True

    def __init__(self, equations: Equations, job: Job, folder: Folder | None, on_step: OnStep) -> None:
        super().__init__(equations, job, folder)
        assert equations.problem.time is not None
        self.past: Past | None = None
        self._files: tuple[History, Series] | tuple[()] = ()
        self._time, self._on_step = equations.problem.time, on_step
        self._reporter, self._last_line = Reporter(equations), -math.inf

    def is_finished(self, stored: StoredState) -> bool:
        if self.past is not None and is_averaged(self.final):
            Averages(self.final, self._reporter, self.past).begin()  # which refuses what it has not averaged
        return self.past is not None and has_ended(self._time, self.past) and super().is_finished(stored)

    def solve(self, guess: Flow | None, stored: StoredState | None) -> Solution:
        equations, settings, path = self.final, self.job.settings, self.job.output
        past = self.past or first_past(equations, settings, self, guess)
        self._checks = Checks(equations, past.findings, lambda _: self._readings)
        self._checks.start_from(past)
        self._ledger = Ledger(equations, settings, past.findings.setdefault("balances", {}))
        self._averages = Averages(equations, self._reporter, past) if is_averaged(equations) else None
        if self._averages is not None:
            self._averages.begin()
        else:  # any earlier ones would now have a gap
            past.averaging, past.arrays = {}, {}
        if self.past is None:
            # Before an earlier run's history goes, so that --resume cannot take that run for this one.
            self.past = past
            self.checkpoint()
            if past.time > 0:
                self.note(
                    f"Starting at t = {past.time:.6g}, so that the first cycle's end leads in to the next."
                )
        else:
            self.note(f"Resuming from the checkpoint in {path}, at t = {past.time:.6g}.")
        self._plan = plan_for(equations.coupled, settings)
        self._history = History(self.comm, path, past.step_count)
        if stored is not None and past.step_count:
            self._follow_report(past, stored)
        self._likely_end = 2 * self._time.span if first_time(equations.problem) else self._time.horizon
        self._forecast, self._reached = Forecast(self._likely_end), past.time
        if path is not None:
            drawing = Drawing(self._reporter.shown_spaces, list(equations.problem.zones))
            self._files = self._history, Series(drawing, path, past.snapshots)
            if past.snapshots == 0:
                self._snapshot(past, last_flow(equations, past))
        try:
            outcome = evolve(equations, settings, self, past, self._after_step)
        except Interrupted:
            self.stop()
            raise
        self.try_checkpoint(outcome.converged)
        solution = Solution(equations, outcome, settings)
        solution.add_past(past, self._history.columns())
        warnings = self._checks.warnings(outcome.flow, past)
        warnings += complete_from_snapshots(solution, path) if path else ()
        solution.more_results["warnings"] = warnings + solution.results["warnings"]
        return solution

    def _follow_report(self, past: Past, stored: StoredState) -> None:
        """Fit the history and the averages to today's results, which a report or a release may change."""
        readings = Readings(self._reporter, last_flow(self.final, past))
        stale = stale_places(self.stored_report(stored), self.final.problem)
        change_averaged_report(past, sampled_results(readings), stale)
        if not self.has_same_report(stored):
            self.note(
                f"The report has changed. Its new numbers are in the history from t = {past.time:.6g} on."
            )
            self._history.replace(with_changed_report(self._history.columns(), readings.results, stale))
            self.checkpoint()

    def _datasets(self, converged: bool) -> dict[str, Array]:
        assert self.past is not None
        for file in self._files:  # a checkpoint counts on what they hold
            file.flush()
        return past_datasets(self.final, self.job.settings, self.past, converged)

    def _take_up(self, stored: StoredState) -> None:
        self.past = stored.read_past(self.final)

    def _after_step(self, flow: Flow, past: Past) -> None:
        self._readings = readings = Readings(self._reporter, flow)
        # A lead-in's start is ours, and rough.
        for warning in () if is_leading_in(self.final.problem, past) else self._checks.after_step(flow, past):
            self.note(f"Warning: {warning}")
        if self._ledger.is_due(past.step_count):
            self._ledger.enter(readings)
        before, self._reached, compared = self._reached, past.time, len(past.cycle_changes)
        if self._averages is not None:
            self._averages.after_step(readings, before)
        self._history.append(
            {"time": past.time, **result_columns(readings.results), **self._late_quantities(readings, past)}
        )
        if len(past.cycle_changes) > compared:
            change = f"{100 * past.cycle_changes[-1]:.2g}%"
            count = whole_cycles(self._time, past.time)
            self.note(
                f"  In cycle {count} a solid or a zone still warms or cools."
                + " Skipping to where that ends." * (past.states[0] is not flow.state)
                if past.averaging.get("is_storing") and not repeats(self._time, past)
                else f"  Cycle {count} differs from the one before by {change}."
            )
        is_last = has_ended(self._time, past)
        for moment in self._snapshot_times(before, past.time, is_last) if self._files else ():
            count = 3 if self._time.step else MAX_STATES
            self._snapshot(past, flow if moment == past.time else past.flow_at(moment, flow, count))
        self._progress(past, past.time - before)
        self.checkpoint_if_due()
        if self._on_step is not None:
            present = Solution(self.final, Outcome(flow, True, [], self._plan), self.job.settings)
            with shared_errors(self.comm, may_communicate=True):
                self._on_step(present)
        if self.should_stop() and not is_last:
            raise Interrupted

    def _late_quantities(self, readings: Readings, past: Past) -> dict[str, float]:
        """Those over time have a value only where a cycle or the run ends."""
        asked, is_due = (
            self.final.problem.quantities,
            is_at_cycle_end(self._time, past.time) or has_ended(self._time, past),
        )
        if self._averages is None or not is_due or not any(step.is_averaged for step in asked.steps.values()):
            return {}
        values = self._averages.with_quantities(readings).get("quantities", {})
        return {name: x for name, x in values.items() if asked.steps[asked.named[name]].is_averaged}

    def _snapshot_times(self, before: float, now: float, is_last: bool) -> list[float]:
        interval = self._time.write_every or self._time.span / _SNAPSHOTS[self._time.period is not None]
        first, last = (math.floor(t / interval + ROUNDING) for t in (before, now))
        due = [min(index * interval, now) for index in range(first + 1, last + 1)]
        if self._time.step and self._time.write_every is None:  # the steps themselves, and each at most once
            due = [now] * bool(due)
        is_end_due = is_last and not any(abs(t - now) < ROUNDING * interval for t in due)
        return due + [now] * is_end_due

    def _snapshot(self, past: Past, flow: Flow) -> None:
        assert self._files
        readings = Readings(self._reporter, flow)
        fields = self._reporter.fields(flow, readings.pressure, readings.wall_shear_stress, is_snapshot=True)
        fields = self._reporter.with_solids(fields, self._reporter.solid_scalars(flow))
        self._files[1].append(flow.parameters.time, fields)
        past.snapshots += 1

    def _progress(self, past: Past, step: float) -> None:
        now, left = time.monotonic(), self._forecast.seconds_left(past.time, step)
        left = left if past.time <= self._likely_end else None  # no one knows when it will settle
        share = past.averaging.get("settling", {}).get("share")
        left = None if self._time.averages_until_settled else left
        if self.job.verbosity > 1 or now - self._last_line > _QUIET_SECONDS or has_ended(self._time, past):
            self._last_line = now
            self.note(
                f"  step {past.step_count:,}: t = {past.time:.6g}, Δt = {step:.3g}"
                + f", {past.step_costs[-1][0]} linear iterations" * (not self.final.problem.is_frozen)
                + ("" if share is None else f", means to {100 * share:.2g}%")
                + ("" if left is None else f", {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left")
            )
