"""One flow: resuming it, solving it under checkpoints, and writing its results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from pgradiv.jobs.evolution import OnStep, TimeWatch
from pgradiv.jobs.initial import Initial, guess_from
from pgradiv.jobs.job import Job
from pgradiv.jobs.steadiness import add_steadiness
from pgradiv.jobs.watch import Watch
from pgradiv.output.folder import REPORT
from pgradiv.output.summary import stored_identity, stored_summary
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.results.derivatives import add_derivatives, require_derivable
from pgradiv.results.estimate import estimate
from pgradiv.results.solution import Solution
from pgradiv.runtime.errors import InputError, Interrupted
from pgradiv.runtime.petsc_options import tuning
from pgradiv.setup.family import Nearby
from pgradiv.studies.critical import find_onset, require_range
from pgradiv.studies.stability import least_stable, load_slepc, require_separable
from pgradiv.studies.steady import STEP_LIMIT

_MUCH_READING, _NOTABLE_SECONDS = 0.2, 1  # of a run's time, and at least so long


class Result(NamedTuple):
    summary: dict[str, Any]
    solution: Solution | None = None  # None if the folder held all that was asked already


def run(problem: Problem, job: Job, initial: Initial = None, on_step: OnStep = None) -> Result:
    """Raises Interrupted once a signal's checkpoint is written."""
    equations = job.equations_of(problem)
    if job.stability:
        require_separable(equations)
    if job.derivatives and job.family is not None:
        job = replace(job, of=tuple(require_derivable(job.family, job.derivatives, job.of)))
    with job.folder(equations.comm) as folder:
        is_steady = problem.time is None
        watch = Watch(equations, job, folder) if is_steady else TimeWatch(equations, job, folder, on_step)
        stored = watch.resume() if job.resume else None
        if stored and watch.is_finished(stored):
            if not watch.has_same_report(stored):
                watch.job = _as_before(job, stored_summary(watch.comm, job.output))
            elif summary := _finished(watch):
                return Result(summary)
            elif job.derivatives:
                watch.job = _as_before(job, stored_summary(watch.comm, job.output))
        is_fresh = stored is None or stored.coarsenings is None
        guess = guess_from(job.output if watch.is_superseded else initial, equations) if is_fresh else None
        watch.header()
        nearby = job.family.nearby(job.derivatives) if job.family and job.derivatives else {}
        solution = watch.solve(guess, stored)
        if (job.estimate or nearby) and not is_steady:
            guess = guess or guess_from(initial, equations)
        solution.first_guess = None if is_steady else guess
        return completed(watch, solution, nearby)


def run_to_onset(problem_at: Callable[[float], Problem], low: float, high: float, job: Job) -> Result:
    """The flow at the Reynolds number between these where it loses stability."""
    require_range(low, high)
    load_slepc()
    equations = job.equations_of(problem_at(high))
    if equations.problem.time is not None:
        raise InputError("the onset is that of a steady flow, so leave out the time.")

    def is_this_onset(summary: dict[str, Any]) -> bool:
        ours = equations.problem.origin.identity
        is_other = differences(stored_identity(summary, ours), ours, ignoring=("Re", "viscosity", "length"))
        return (
            not is_other
            and low <= summary.get("critical", {}).get("Re", 0) <= high
            and watch.holds_same_data()
        )

    with job.folder(equations.comm) as folder:
        watch = Watch(equations, job, folder)
        if job.resume and (summary := _finished(watch, is_this_onset)):
            return Result(summary)
        watch.header()
        onset = find_onset(
            lambda Re: job.equations_of(problem_at(Re)), low, high, job.stability or 1, job.settings, watch
        )
        return completed(watch, watch.secured(Solution.at_onset(*onset, job.settings)))


def _as_before(job: Job, summary: dict[str, Any]) -> Job:
    """Also ask for the modes, bars and pictures that the folder has, as its files will be replaced."""
    return replace(
        job,
        stability=job.stability or summary.get("stability", {}).get("wanted"),
        estimate=job.estimate or "errors" in summary,
        report=job.report or REPORT in summary.get("files", ()),
        plot=job.plot or any(name.endswith(".png") for name in summary.get("files", ())),
    )


def _finished(watch: Watch, suits: Callable[[dict[str, Any]], bool] = bool) -> dict[str, Any]:
    """The folder's summary if it has all that is asked, or else nothing."""
    job, summary = watch.job, stored_summary(watch.comm, watch.job.output)
    has_modes = summary.get("stability", {}).get("wanted", 0) >= (job.stability or 0)
    # A parameter's place in the case is not stored, so derivatives are always found afresh.
    has_all = has_modes and ("errors" in summary or not job.estimate) and not job.derivatives
    if not (summary and suits(summary) and has_all):
        return {}
    watch.note(
        f"{job.output} holds this flow, converged: {'only drawing it' if job.plot else 'nothing to do'}."
    )
    return watch.shown_again(summary)


def completed(watch: Watch, solution: Solution, nearby: Mapping[str, Nearby] | None = None) -> Result:
    """Add what else the job asks for, and write it all."""
    job, flow = watch.job, solution.outcome.flow
    try:
        if job.stability and solution.converged and solution.spectrum is None:
            watch.note(f"Searching for the {job.stability} least stable modes.")
            solution.add_spectrum(least_stable(solution.equations, flow, job.stability, job.settings, watch))
        if solution.converged and solution.problem.time is None:
            add_steadiness(solution, watch)
    except Interrupted:
        watch.note(f"Stopped, with the steady flow in {job.output}. Add --resume to search for its modes.")
        raise
    if job.estimate and solution.converged:
        try:
            estimate(solution, watch)
        except Interrupted:
            watch.note(f"Stopped, with the flow in {job.output}. Add --resume to estimate its errors.")
            raise
    if nearby and job.family is not None and solution.converged:
        try:
            add_derivatives(solution, job.family, nearby, job.of, watch)
        except Interrupted:
            watch.note(f"Stopped, with the flow in {job.output}. Add --resume for its derivatives.")
            raise
    if summary := watch.write(solution, job.plot):
        watch.note(_verdict(solution, summary))
        watch.results(summary, job.output)
        _advise_on_reading(watch, summary["seconds"])
    return Result(summary, solution)


def _advise_on_reading(watch: Watch, seconds: Mapping[str, float]) -> None:
    reading = seconds.get("read", 0)
    if reading > max(_MUCH_READING * seconds["total"], _NOTABLE_SECONDS):
        watch.note(
            f"Reading the mesh took {reading / seconds['total']:.0%} of this run, on one rank. Save it once "
            "with --save-mesh FILE.h5, and give that file as the mesh: each rank then reads only its share."
        )


def _verdict(solution: Solution, summary: dict[str, Any]) -> str:
    cost = f"{summary['seconds']['total']:.1f} s, {summary['peak_memory_mb']:,.0f} MB"
    if "time" in summary:
        reached = f"t = {summary['time']['end']:.6g} in {summary['time']['steps']:,} steps"
        if solution.converged:
            return f"Reached {reached}. {cost}."
        return (
            f"Stopped at {reached}, as the next one did not converge. That state is kept.\n"
            "Try a finer mesh, or --resume with a shorter --time-step or none."
        )
    counts, settings, problem = solution.linear_iterations, solution.settings, solution.problem
    steps = f"{len(counts)} step{'s' * (len(counts) != 1)}"
    effort = f"{steps} on the final mesh ({sum(counts) / max(len(counts), 1):.1f} linear iterations each)"
    if solution.converged:
        return f"Converged in {effort}. {cost}."
    is_tuned = tuning("ksp_", "pc_", "fieldsplit_", "mg_") or settings.velocity_solver not in ("", "auto")
    remedies = {
        "--resume with a larger --max-iterations": len(counts) >= (settings.max_iterations or STEP_LIMIT),
        "--nonlinear auto, without --paper": settings.paper or settings.nonlinear != "auto",
        "the default linear solver": is_tuned,
        "a larger --rtol": (settings.rtol or 1) < 1e-10,
        "a finer mesh": True,
        "a sweep up from a lower Re (the flow may have no steady state at this one)": True,
    }
    reynolds = problem.reynolds * problem.viscosity / solution.outcome.flow.parameters.nu
    return (
        f"Did not converge in {effort}. The last iterate, for Re = {reynolds:.4g}, "
        "is kept and marked as not converged.\n"
        f"Try {'; or '.join(remedy for remedy, applies in remedies.items() if applies)}.\n"
        "If the flow is unsteady, --end-time follows it in time, "
        "and --stability or --critical at lower Re find its onset."
    )
