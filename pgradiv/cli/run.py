"""One flow into one folder: resuming, solving under checkpoints, and writing."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pgradiv.analysis.estimate import estimate
from pgradiv.analysis.solution import Solution
from pgradiv.cli.evolution import TimeWatch
from pgradiv.cli.initial import read_guess
from pgradiv.cli.request import Request
from pgradiv.cli.watch import Watch
from pgradiv.equations.system import Equations
from pgradiv.output.folder import SUMMARY, Folder
from pgradiv.output.results import write_results
from pgradiv.output.stored import is_same_value
from pgradiv.output.summary import read_summary
from pgradiv.studies.critical import find_onset
from pgradiv.studies.stability import least_stable
from pgradiv.studies.steady import STEP_LIMIT


def run(request: Request, equations: Equations, path: Path, initial: Path | None) -> dict[str, Any]:
    """Returns the summary. Raises Interrupted once a signal's checkpoint is written."""
    options = request.options
    with Folder(equations.comm, path, options.overwrite or options.resume) as folder:
        watch = (Watch if equations.problem.time is None else TimeWatch)(folder, equations, options)
        stored = watch.resume() if options.resume and not options.critical else None
        if (
            options.resume
            and folder.holds(SUMMARY)
            and (options.critical or (stored and watch.is_finished(stored)))
        ):
            summary = read_summary(folder.comm, path / SUMMARY)
            if _has_all_that_is_asked(summary, equations, options):
                watch.note(f"{path} holds this flow, converged: nothing to do.")
                return summary
        initial = path if watch.is_superseded else initial
        is_fresh = stored is None or stored.level is None
        guess = read_guess(request, equations, initial) if initial is not None and is_fresh else None
        watch.header()
        solution = _at_onset(request, watch) if options.critical else watch.solve(guess, stored)
        if options.stability and solution.converged and solution.spectrum is None:
            watch.note(f"Searching for the {options.stability} least stable modes.")
            solution.add_spectrum(
                least_stable(equations, solution.outcome.flow, options.stability, options.settings, watch)
            )
        if options.estimate and solution.converged:
            estimate(solution, watch)
        summary = write_results(
            folder,
            solution,
            watch.datasets(solution.converged),
            options.plot,
            request.recorded,
            watch.history,
        )
    watch.note(_verdict(solution, summary, options))
    watch.results(summary)
    watch.files(summary, path)
    return summary


def _at_onset(request: Request, watch: Watch) -> Solution:
    options = request.options
    low, high = options.critical
    onset = find_onset(request.equations, low, high, options.stability or 1, options.settings, watch)
    return watch.secured(Solution.at_onset(*onset, options.settings))


def _has_all_that_is_asked(
    summary: dict[str, Any], equations: Equations, options: argparse.Namespace
) -> bool:
    if options.critical:
        varying = ("Re", "viscosity", "length")
        is_same = all(
            is_same_value(summary["options"].get(key), value)
            for key, value in equations.problem.origin.identity.items()
            if key not in varying
        )
        if not (
            is_same and options.critical[0] <= summary.get("critical", {}).get("Re", 0) <= options.critical[1]
        ):
            return False
    has_modes = summary.get("stability", {}).get("wanted", 0) >= (options.stability or 0)
    return has_modes and ("errors" in summary or not options.estimate)


def _verdict(solution: Solution, summary: dict[str, Any], options: argparse.Namespace) -> str:
    if "time" in summary:
        reached = f"t = {summary['time']['end']:.6g} in {summary['time']['steps']:,} steps"
        if solution.converged:
            seconds, memory = summary["seconds"]["total"], summary["peak_memory_mb"]
            return f"Reached {reached}. {seconds:.1f} s, {memory:,.0f} MB."
        return (
            f"Stopped at {reached}, as the next one did not converge. That state is kept.\n"
            "Try a finer mesh, or --resume with a shorter --time-step or none."
        )
    counts: Sequence[int] = solution.linear_iterations
    steps = f"{len(counts)} step{'s' * (len(counts) != 1)}"
    effort = f"{steps} on the final mesh ({sum(counts) / max(len(counts), 1):.1f} linear iterations each)"
    if solution.converged:
        cost = f"{summary['seconds']['total']:.1f} s, {summary['peak_memory_mb']:,.0f} MB"
        return f"Converged in {effort}. {cost}."
    problem = solution.problem
    remedies = (
        ["--resume with a larger --max-iterations"]
        if len(counts) >= (options.max_iterations or STEP_LIMIT)
        else []
    )
    remedies += ["--nonlinear auto, without --paper"] if options.paper or options.nonlinear != "auto" else []
    remedies += ["the default linear solver"] if options.petsc or options.velocity_solver else []
    remedies += ["a larger --rtol"] if (options.rtol or 1) < 1e-10 else []
    remedies += ["a finer mesh", "a sweep up from a lower Re (the flow may have no steady state at this one)"]
    reynolds = problem.reynolds * problem.viscosity / solution.outcome.flow.parameters.nu
    return (
        f"Did not converge in {effort}. The last iterate, for Re = {reynolds:.4g}, "
        "is kept and marked as not converged.\n"
        f"Try {'; or '.join(remedies)}.\n"
        "If the flow is unsteady, --end-time follows it in time, "
        "and --stability or --critical at lower Re find its onset."
    )
