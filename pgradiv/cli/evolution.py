"""A run in time, into its folder."""

import argparse
import math
import time
from dataclasses import replace

from pgradiv.analysis.checks import Checks
from pgradiv.analysis.history import history_row, time_results
from pgradiv.analysis.report import Reporter
from pgradiv.analysis.solution import Solution
from pgradiv.cli.watch import Watch
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import Interrupted
from pgradiv.output.folder import Folder
from pgradiv.output.forecast import Forecast
from pgradiv.output.series import History, Series
from pgradiv.output.stored import StoredState, past_datasets
from pgradiv.parallel import on_root
from pgradiv.runtime import Array
from pgradiv.studies.bdf import MOST_STATES, Past
from pgradiv.studies.evolution import evolve, first_past

_SNAPSHOTS = 50  # unless the case says how often
_QUIET_SECONDS = 5  # between progress lines


class TimeWatch(Watch):
    def __init__(self, folder: Folder, equations: Equations, options: argparse.Namespace) -> None:
        super().__init__(folder, equations, options)
        assert equations.problem.time is not None
        self.past: Past | None = None
        self._time, self._snapshots = equations.problem.time, 0
        self._reporter, self._last_line = Reporter(equations), -math.inf

    def is_finished(self, stored: StoredState) -> bool:
        return self.past is not None and self.past.time >= self._time.end and super().is_finished(stored)

    def solve(self, guess: Array | None, stored: StoredState | None) -> Solution:
        equations, settings, path = self.final, self.options.settings, self.folder.path
        if self.past is not None:
            self.note(f"Resuming from the checkpoint in {path}, at t = {self.past.time:.6g}.")
        past = self.past or first_past(equations, settings, self, guess)
        self._checks = Checks(equations, past.findings)
        self._checks.start_from(past.states[0])
        # Before an earlier run's history goes, so that --resume cannot take that run for this one.
        if self.past is None:
            self.past = past
            self._store(self.datasets(converged=False))
        self._history = History(self.comm, path, past.step_count)
        self._series = Series(equations.space.unfolded, path, self._snapshots)
        self._forecast, self._reached = Forecast(self._time.end), past.time
        if self._series.count == 0:
            self._snapshot(Flow(past.states[0], replace(equations.parameters, time=past.time)))
        try:
            outcome = evolve(equations, settings, self, past, self._after_step)
        except Interrupted:
            self.stop()
            raise
        self.try_checkpoint(outcome.converged)
        solution = Solution(equations, outcome, settings)
        solution.history = on_root(self.comm, self._history.columns)
        solution.more_results["warnings"] = self._checks.warnings(outcome.flow, past)
        solution.more_results["time"] = time_results(equations.problem, solution.history, past.step_count)
        return solution

    def datasets(self, converged: bool) -> dict[str, Array]:
        assert self.past is not None
        return past_datasets(self.final, self.options.settings, self.past, self._snapshots, converged)

    def checkpoint(self, converged: bool = False) -> None:
        self._history.flush()
        self._series.flush()
        super().checkpoint(converged)

    def _take_up(self, stored: StoredState) -> None:
        self.past, self._snapshots = stored.read_past(self.final)

    def _after_step(self, flow: Flow, past: Past) -> None:
        for warning in self._checks.after_step(flow, past):
            self.note(f"Warning: {warning}")
        self._history.append(history_row(past.time, self._reporter.numbers_of(flow)))
        before, self._reached = self._reached, past.time
        interval = self._time.write_every or self._time.end / _SNAPSHOTS
        first, last = (math.floor(t / interval + 1e-9) for t in (before, past.time))
        due = [min(index * interval, past.time) for index in range(first + 1, last + 1)]
        if self._time.step and self._time.write_every is None:  # the steps themselves, and each at most once
            due = [past.time] * bool(due)
        if past.time >= self._time.end and not any(abs(t - past.time) < 1e-9 * interval for t in due):
            due.append(past.time)
        for moment in due:
            self._snapshot(
                Flow(
                    past.at(moment, 3 if self._time.step else MOST_STATES),
                    replace(flow.parameters, time=moment),
                )
            )
        self._progress(past, past.time - before)
        if self.is_checkpoint_due():
            self.try_checkpoint()
        if self.should_stop() and past.time < self._time.end:
            raise Interrupted

    def _snapshot(self, flow: Flow) -> None:
        fields = self._reporter.fields(flow, self._reporter.pressure(flow), is_snapshot=True)
        self._series.append(flow.parameters.time, fields)
        self._snapshots = self._series.count

    def _progress(self, past: Past, step: float) -> None:
        now, left = time.monotonic(), self._forecast.seconds_left(past.time, step)
        if self.options.verbose or now - self._last_line > _QUIET_SECONDS or past.time >= self._time.end:
            self._last_line = now
            self.note(
                f"  step {past.step_count:,}: t = {past.time:.6g}, Δt = {step:.3g}, "
                f"{past.efforts[-1][0]} linear iterations"
                + ("" if left is None else f", {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left")
            )
