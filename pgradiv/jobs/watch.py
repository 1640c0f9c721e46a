"""Following a steady solve: its log, its checkpoints, and the signals that stop it."""

import time
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.jobs.job import Job
from pgradiv.jobs.loading import load
from pgradiv.output import migrations
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, REPORT, SOLUTION, SUMMARY, Folder
from pgradiv.output.log import Log
from pgradiv.output.results import add_pictures, write_checkpoint, write_results
from pgradiv.output.stored import StoredState, identity_of, state_datasets, stored_in
from pgradiv.output.stored_report import as_record, stored_report
from pgradiv.output.summary import stored_summary, summarize
from pgradiv.problem.identity import differences
from pgradiv.results.solution import Solution
from pgradiv.runtime import signals, timing
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, Interrupted, SolverError
from pgradiv.runtime.parallel import global_any
from pgradiv.setup.fingerprints import has_functions
from pgradiv.solvers.plan import plan_for
from pgradiv.solvers.progress import Iterate, Step
from pgradiv.studies.steady import Outcome, solve_flow


class Watch(Log):
    """Prints each step, and keeps the last for a checkpoint."""

    has_series = False  # whether it writes a history and snapshots as the run goes

    def __init__(self, equations: Equations, job: Job, folder: Folder | None) -> None:
        super().__init__(equations, job.verbosity)
        self.job, self.folder = job, folder
        self.latest: Iterate | None = None
        self.final_steps: list[Step] = []
        self.is_superseded = False  # whether the folder's state can only start the solve
        self._last_checkpoint = time.monotonic()

    def resume(self) -> StoredState | None:
        """Takes up the folder's state. With `overwrite`, one that cannot be resumed is passed over."""
        assert self.folder is not None
        identity = identity_of(self.final, self.job.settings)
        try:
            if (stored := stored_in(self.comm, self.folder.path, CHECKPOINT, SOLUTION)) is None:
                return None
            if migrations.is_superseded(stored, identity):
                self.note(f"{stored.path} {migrations.SUPERSEDED}")
                self.is_superseded = stored.coarsenings is not None
                return None
            excused = migrations.excused_keys(stored, self.final.problem)
            if found := differences(stored.identity, identity, excused) or stored.other_data(
                self.final.problem
            ):
                raise InputError(
                    f"cannot resume {stored.path}, which is of another problem: {'; '.join(found.values())}. "
                    "Use the same options, or start from it with --initial and another --output."
                )
            if corrected := migrations.corrections_since(stored, self.final):
                if self.job.overwrite:
                    return None
                self.job.warn(
                    self.comm,
                    f"{stored.path} is from an earlier release, and since then these were corrected: "
                    f"{'; '.join(corrected)}. Add --overwrite to solve it again.",
                )
            if "fingerprints" not in stored.record and has_functions(self.final.problem):
                self.job.warn(self.comm, f"{stored.path} {migrations.UNCHECKED_FUNCTIONS}")
            self._take_up(stored)
        except InputError:
            if self.job.overwrite:
                return None
            raise
        return stored

    def is_finished(self, stored: StoredState) -> bool:
        is_whole = self.folder is not None and self.folder.holds(SUMMARY) and self.folder.holds(DESCRIPTION)
        return stored.converged and stored.path.name == SOLUTION and is_whole

    def stored_report(self, stored: StoredState) -> dict[str, Any]:
        summary = {} if "report" in stored.record else stored_summary(self.comm, stored.path.parent)
        return stored_report(stored.record, summary, self.final.problem)

    def holds_same_data(self) -> bool:
        """Tell whether the folder's solution has this problem's functions and its report."""
        stored = stored_in(self.comm, self.folder.path, SOLUTION) if self.folder else None
        return (
            stored is not None and not stored.other_data(self.final.problem) and self.has_same_report(stored)
        )

    def has_same_report(self, stored: StoredState) -> bool:
        problem = self.final.problem
        return problem.origin.is_built_in or self.stored_report(stored) == as_record(problem)

    def solve(self, guess: Flow | None, stored: StoredState | None) -> Solution:
        equations, settings, latest = self.final, self.job.settings, self.latest
        if latest is not None and stored is not None:
            size = f"{latest.equations.unknowns:,} unknowns"
            self.note(f"Resuming from the checkpoint in {stored.path.parent}, on the mesh with {size}.")
            if stored.converged and latest.equations is equations:
                flow, plan = latest.as_flow(), plan_for(equations, settings)
                return Solution(equations, Outcome(flow, True, self.final_steps, plan), settings)
            if latest.equations is equations:
                places = equations.coupled.layout.places_in(equations.layout)
                latest = Iterate(equations.coupled, latest.state[:, places], latest.nu)
        try:
            if self.should_stop():
                raise Interrupted
            outcome = solve_flow(
                equations, settings, self, guess and guess.state, latest, tuple(self.final_steps)
            )
        except Interrupted:
            self.stop()
            raise
        return self.secured(Solution(equations, outcome, settings))

    def secured(self, solution: Solution) -> Solution:
        """Whatever happens in the analysis, the flow is safe after this."""
        self.final, outcome = solution.equations, solution.outcome
        self.latest = Iterate.of(self.final, outcome.flow)
        self.final_steps = outcome.steps
        self.try_checkpoint(outcome.converged)
        return solution

    def write(self, solution: Solution, plot: bool) -> dict[str, Any]:
        """Returns the summary. It is empty if neither a folder nor the log needs it."""
        if self.folder is None:
            return summarize(solution, {}) | {"seconds": timing.report()} if self.job.verbosity else {}
        steps = self.history or solution.outcome.steps
        return write_results(
            self.folder,
            solution,
            self.job.recorded,
            plot,
            steps,
            report=plot and self.job.report,
            has_series=self.has_series,
        )

    def shown_again(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Print a finished run's results and draw any pictures, in the units that are asked for now."""
        if self.job.plot and self.folder is not None:
            solution = load(self.folder.path, self.final.problem)
            summary = add_pictures(
                self.folder, solution, summary, self.job.report or self.folder.holds(REPORT)
            )
        self.results(summary, None)
        return summary

    def stop(self) -> None:
        if self.folder is not None:
            self.checkpoint()
            self.note(f"Stopped, with a checkpoint in {self.folder.path}. Add --resume to carry on.")

    def step(self, step: Step, iterate: Iterate) -> None:
        self.latest = iterate
        if iterate.equations.space is self.final.space:
            self.final_steps.append(step)
        self.checkpoint_if_due()
        super().step(step, iterate)
        if self.should_stop():
            raise Interrupted

    def should_stop(self) -> bool:
        return (self.folder is not None or self.job.is_stoppable) and global_any(
            self.comm, signals.were_received()
        )

    def checkpoint_if_due(self) -> None:
        is_due = time.monotonic() - self._last_checkpoint >= self.job.checkpoint_interval
        if self.folder is not None and self.comm.bcast(is_due):
            self.try_checkpoint()

    def try_checkpoint(self, converged: bool = False) -> None:
        try:
            self.checkpoint(converged)
        except SolverError as error:
            self.note(f"Warning: no checkpoint, as we {error}")

    def checkpoint(self, converged: bool = False) -> None:
        if self.folder is not None:
            self._last_checkpoint = time.monotonic()
            write_checkpoint(self.folder, self.final.problem, self._datasets(converged))

    def _datasets(self, converged: bool) -> dict[str, Array]:
        return state_datasets(self.final, self.job.settings, self.latest, self.final_steps, converged)

    def _take_up(self, stored: StoredState) -> None:
        self.latest, self.final_steps = stored.read_iterate(self.final), list(stored.steps)
