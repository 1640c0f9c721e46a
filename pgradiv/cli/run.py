"""One flow into one folder: resuming, solving under checkpoints, and writing."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pgradiv.analysis.solution import Solution
from pgradiv.cli.initial import read_guess
from pgradiv.cli.request import Request
from pgradiv.cli.watch import Watch
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, Interrupted
from pgradiv.linear.plan import plan_for
from pgradiv.output.folder import DESCRIPTION, SOLUTION, SUMMARY, Folder
from pgradiv.output.results import write_results
from pgradiv.parallel import on_root
from pgradiv.runtime import Array
from pgradiv.studies.progress import Iterate
from pgradiv.studies.steady import STEP_LIMIT, Outcome, solve_flow


def run(request: Request, equations: Equations, path: Path, initial: Path | None) -> dict[str, Any]:
    """Returns the summary. Raises Interrupted once a signal's checkpoint is written."""
    options = request.options
    with Folder(equations.comm, path, options.overwrite or options.resume) as folder:
        watch = Watch(folder, equations, options)
        stored = watch.resume() if options.resume else None
        if stored is not None and stored.converged and stored.path.name == SOLUTION and watch.is_complete():
            watch.note(f"{path} holds this flow, converged: nothing to do.")
            return on_root(folder.comm, lambda: _read_summary(path))
        initial = path if watch.is_superseded else initial
        guess = (
            read_guess(request, equations, initial) if initial is not None and watch.latest is None else None
        )
        watch.header()
        solution = Solution(
            equations, _solve(watch, guess, stored is not None and stored.converged), options.settings
        )
        recorded = {key: getattr(options, key) for key in ("case", "initial", "plot", "petsc", "command")}
        summary = write_results(folder, solution, options.plot, recorded, watch.history)
    watch.note(_verdict(solution, summary, options))
    watch.results(summary)
    watch.note(
        f"Wrote {', '.join(summary['files'])} in {path}\n"
        f"Open {path / DESCRIPTION} in ParaView, with its XDMF Reader."
    )
    return summary


def _solve(watch: Watch, guess: Array | None, is_solved: bool) -> Outcome:
    equations, settings, path = watch.final, watch.options.settings, watch.folder.path
    if watch.latest is not None:
        unknowns = watch.latest.equations.unknowns
        watch.note(f"Resuming from the checkpoint in {path}, on the mesh with {unknowns:,} unknowns.")
        if is_solved:
            flow = Flow(watch.latest.state, equations.parameters)
            return Outcome(flow, True, watch.final_steps, plan_for(equations, settings))
    try:
        if watch.should_stop():
            raise Interrupted
        outcome = solve_flow(equations, settings, watch, guess, watch.latest, tuple(watch.final_steps))
    except Interrupted:
        watch.checkpoint()
        watch.note(f"Stopped by a signal, with a checkpoint in {path}. Add --resume to carry on.")
        raise
    # Whatever happens in the analysis, the flow is then safe.
    watch.latest, watch.final_steps = (
        Iterate(equations, outcome.state, outcome.flow.parameters.nu),
        outcome.steps,
    )
    watch.try_checkpoint(outcome.converged)
    return outcome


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
        ["--resume with a larger --max-iterations"]
        if options.max_iterations or len(counts) >= STEP_LIMIT
        else []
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
