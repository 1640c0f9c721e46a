"""Following a solve: its log, its checkpoints, and the signals that stop it."""

import argparse
import time
from itertools import islice

from pgradiv import signals
from pgradiv.analysis.solution import Solution
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, Interrupted, SolverError
from pgradiv.linear.coarser import coarsenings
from pgradiv.linear.plan import plan_for
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, SOLUTION, SUMMARY, Folder
from pgradiv.output.log import Log
from pgradiv.output.results import write_checkpoint
from pgradiv.output.stored import StoredState, identity_of, state_datasets
from pgradiv.runtime import MPI, Array
from pgradiv.studies.progress import Iterate, Step
from pgradiv.studies.steady import Outcome, solve_flow


class Watch(Log):
    """Prints each step, and keeps the last for a checkpoint."""

    def __init__(self, folder: Folder, equations: Equations, options: argparse.Namespace) -> None:
        super().__init__(equations, options.verbose)
        self.folder, self.options = folder, options
        self.latest: Iterate | None = None
        self.final_steps: list[Step] = []
        self.is_superseded = False  # whether the folder's state can only start the solve
        self._last_checkpoint = time.monotonic()

    def resume(self) -> StoredState | None:
        """With --overwrite too, what cannot be resumed is replaced."""
        folder, identity = self.folder, identity_of(self.final, self.options.settings)
        name = CHECKPOINT if folder.holds(CHECKPOINT) else SOLUTION if folder.holds(SOLUTION) else None
        if name is None:
            return None
        try:
            stored = StoredState(self.comm, folder.path / name)
            if stored.is_superseded(identity):
                self.note(
                    f"{stored.path} is from before gravity and inner walls were mended: solving on from it."
                )
                self.is_superseded = stored.level is not None
                return None
            span = self.final.problem.time
            is_resampled = bool(self.final.problem.derived.pulse_times) and not stored.knows_pulses
            if stored.end is not None and span and (stored.end != span.end or is_resampled):
                identity["gamma"] = stored.identity["gamma"]  # it comes from the data up to the end
            if differences := stored.differences(identity):
                raise InputError(
                    f"cannot resume {stored.path}, which is of another problem: {'; '.join(differences)}. "
                    "Use the same options, or start from it with --initial and another --output."
                )
            self._take_up(stored)
        except InputError:
            if self.options.overwrite:
                return None
            raise
        return stored

    def is_finished(self, stored: StoredState) -> bool:
        is_whole = self.folder.holds(SUMMARY) and self.folder.holds(DESCRIPTION)
        return stored.converged and stored.path.name == SOLUTION and is_whole

    def solve(self, guess: Array | None, stored: StoredState | None) -> Solution:
        equations, settings, latest = self.final, self.options.settings, self.latest
        if latest is not None:
            size = f"{latest.equations.unknowns:,} unknowns"
            self.note(f"Resuming from the checkpoint in {self.folder.path}, on the mesh with {size}.")
            if stored is not None and stored.converged and latest.equations is equations:
                flow = Flow(latest.state, equations.parameters)
                return Solution(
                    equations, Outcome(flow, True, self.final_steps, plan_for(equations, settings)), settings
                )
            if latest.equations is equations:
                places = equations.coupled.layout.places_in(equations.layout)
                latest = Iterate(equations.coupled, latest.state[:, places], latest.nu)
        try:
            if self.should_stop():
                raise Interrupted
            outcome = solve_flow(equations, settings, self, guess, latest, tuple(self.final_steps))
        except Interrupted:
            self.stop()
            raise
        return self.secured(Solution(equations, outcome, settings))

    def secured(self, solution: Solution) -> Solution:
        """Whatever happens in the analysis, the flow is safe after this."""
        self.final, outcome = solution.equations, solution.outcome
        self.latest, self.final_steps = (
            Iterate(self.final, outcome.state, outcome.flow.parameters.nu),
            outcome.steps,
        )
        self.try_checkpoint(outcome.converged)
        return solution

    def stop(self) -> None:
        self.checkpoint()
        self.note(f"Stopped by a signal, with a checkpoint in {self.folder.path}. Add --resume to carry on.")

    def step(self, step: Step, iterate: Iterate) -> None:
        self.latest = iterate
        if iterate.equations.space is self.final.space:
            self.final_steps.append(step)
        if self.is_checkpoint_due():
            self.try_checkpoint()
        super().step(step, iterate)
        if self.should_stop():
            raise Interrupted

    def should_stop(self) -> bool:
        return self.comm.allreduce(signals.were_received(), MPI.LOR)

    def is_checkpoint_due(self) -> bool:
        return self.comm.bcast(time.monotonic() - self._last_checkpoint >= self.options.checkpoint_interval)

    def try_checkpoint(self, converged: bool = False) -> None:
        try:
            self.checkpoint(converged)
        except SolverError as error:
            self.note(f"Warning: no checkpoint, as we {error}")

    def checkpoint(self, converged: bool = False) -> None:
        self._store(self.datasets(converged))

    def datasets(self, converged: bool) -> dict[str, Array]:
        return state_datasets(self.final, self.options.settings, self.latest, self.final_steps, converged)

    def _store(self, datasets: dict[str, Array]) -> None:
        self._last_checkpoint = time.monotonic()
        write_checkpoint(self.folder, self.final.problem, datasets)

    def _take_up(self, stored: StoredState) -> None:
        if stored.level is not None:
            equations = next(islice(coarsenings(self.final.coupled), stored.level, None))
            state = stored.read(equations.space)
            equations = (
                self.final
                if stored.level == 0 and stored.layout_of(state) == self.final.layout
                else equations
            )
            self.latest = Iterate(equations, equations.from_physical(state), stored.nu)
        self.final_steps = list(stored.steps)
