"""One flow into one folder: resuming, solving under checkpoints, and writing."""

import argparse
import json
import time
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from pgradiv.analysis.solution import Solution
from pgradiv.cli import signals
from pgradiv.cli.initial import read_guess
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, Interrupted, SolverError
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, SOLUTION, SUMMARY, Folder
from pgradiv.output.log import Log
from pgradiv.output.results import write_checkpoint, write_results
from pgradiv.output.stored import StoredState, identity_of
from pgradiv.parallel import on_root
from pgradiv.runtime import MPI
from pgradiv.studies.progress import Iterate, Step
from pgradiv.studies.steady import solve_flow


def run(
    equations: Equations, options: argparse.Namespace, path: Path, initial: Path | None
) -> dict[str, Any]:
    """Returns the summary. Raises Interrupted once a signal's checkpoint is written."""
    with Folder(equations.comm, path, options.overwrite or options.resume) as folder:
        watch = _Watch(folder, equations, options)
        stored = watch.resume() if options.resume else None
        if stored is not None and stored.converged:
            watch.note(f"{path} holds this flow, converged: nothing to do.")
            return on_root(folder.comm, lambda: _read_summary(path))
        guess = read_guess(equations, initial) if initial is not None and watch.latest is None else None
        watch.header()
        if watch.latest is not None:
            unknowns = watch.latest.equations.unknowns
            watch.note(f"Resuming from the checkpoint in {path}, on the mesh with {unknowns:,} unknowns.")
        try:
            if watch.should_stop():
                raise Interrupted
            outcome = solve_flow(
                equations, options.settings, watch, guess, watch.latest, tuple(watch.final_steps)
            )
        except Interrupted:
            watch.checkpoint()
            watch.note(f"Stopped by a signal, with a checkpoint in {path}. Add --resume to carry on.")
            raise
        solution = Solution(equations, outcome, options.settings)
        recorded = {key: getattr(options, key) for key in ("case", "initial", "plot", "petsc", "command")}
        summary = write_results(folder, solution, options.plot, recorded, watch.history)
    watch.note(_verdict(solution, summary, options))
    watch.results(summary)
    watch.note(
        f"Wrote {', '.join(summary['files'])} in {path}\n"
        f"Open {path / DESCRIPTION} in ParaView, with its XDMF Reader."
    )
    return summary


class _Watch(Log):
    """Prints each step, and keeps the last for a checkpoint."""

    def __init__(self, folder: Folder, equations: Equations, options: argparse.Namespace) -> None:
        super().__init__(equations, options.verbose)
        self._folder, self._options = folder, options
        self.latest: Iterate | None = None
        self.final_steps: list[Step] = []
        self._last_checkpoint = time.monotonic()

    def resume(self) -> StoredState | None:
        """With --overwrite too, what cannot be resumed is replaced."""
        folder = self._folder
        name = CHECKPOINT if folder.holds(CHECKPOINT) else SOLUTION if folder.holds(SOLUTION) else None
        if name is None:
            return None
        try:
            stored = StoredState(self.comm, folder.path / name)
            if differences := stored.differences(identity_of(self.final, self._options.settings)):
                raise InputError(
                    f"cannot resume {stored.path}, which is of another problem: {'; '.join(differences)}. "
                    "Use the same options, or start from it with --initial and another --output."
                )
            if stored.level is not None:
                equations = next(islice(self.final.levels(), stored.level, None))
                self.latest = Iterate(equations, stored.read(equations.space), stored.nu)
        except InputError:
            if self._options.overwrite:
                return None
            raise
        self.final_steps = list(stored.steps)
        stored.converged &= folder.holds(SUMMARY) and folder.holds(DESCRIPTION)
        return stored

    def step(self, step: Step, iterate: Iterate) -> None:
        self.latest = iterate
        if iterate.equations is self.final:
            self.final_steps.append(step)
        if self.comm.bcast(time.monotonic() - self._last_checkpoint >= self._options.checkpoint_interval):
            try:
                self.checkpoint()
            except SolverError as error:
                self.note(f"Warning: no checkpoint, as we {error}")
        super().step(step, iterate)
        if self.should_stop():
            raise Interrupted

    def should_stop(self) -> bool:
        return self.comm.allreduce(signals.were_received(), MPI.LOR)

    def checkpoint(self) -> None:
        self._last_checkpoint = time.monotonic()
        write_checkpoint(self._folder, self.final, self._options.settings, self.latest, self.final_steps)


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        return json.loads((path / SUMMARY).read_text(encoding="utf-8"))
    except ValueError:
        raise InputError(f"{path / SUMMARY} is damaged. Remove it, and --resume writes it again.") from None


def _verdict(solution: Solution, summary: dict[str, Any], options: argparse.Namespace) -> str:
    counts: Sequence[int] = solution.linear_iterations
    steps = f"{len(counts)} step{'s' * (len(counts) != 1)}"
    effort = f"{steps} on the final mesh ({sum(counts) / max(len(counts), 1):.1f} linear iterations each)"
    if solution.converged:
        cost = f"{summary['seconds']['total']:.1f} s, {summary['peak_memory_mb']:,.0f} MB"
        return f"Converged in {effort}. {cost}."
    problem = solution.problem
    remedies = (
        ["--resume with a larger --max-iterations"] if options.max_iterations or len(counts) >= 400 else []
    )
    remedies += ["--nonlinear auto, without --paper"] if options.paper or options.nonlinear != "auto" else []
    remedies += ["the default linear solver"] if options.petsc or options.velocity_solver else []
    remedies += ["a larger --rtol"] if (options.rtol or 1) < 1e-10 else []
    remedies += ["a finer mesh", "a sweep up from a lower Re (the flow may have no steady state at this one)"]
    reached = problem.reynolds * problem.viscosity / solution.outcome.flow.parameters.nu
    return (
        f"Did not converge in {effort}. The last iterate, for Re = {reached:.4g}, "
        "is kept and marked as not converged.\n"
        f"Try {'; or '.join(remedies)}."
    )
