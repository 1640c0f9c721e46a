"""The functions of the public interface. docs/python.md explains them. All ranks call each together."""

import os
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.jobs import check as checking
from pgradiv.jobs import loading
from pgradiv.jobs.accuracy import run_to_accuracy
from pgradiv.jobs.evolution import OnStep
from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.run import Result, run, run_to_onset
from pgradiv.jobs.sweep import run_sweep
from pgradiv.mesh.base import Mesh
from pgradiv.output.folder import Folder
from pgradiv.output.results import write_results
from pgradiv.problem.catalogue import specify
from pgradiv.problem.evaluation import Vector, evaluate_vector, parsed
from pgradiv.problem.problem import Problem, Time
from pgradiv.results import estimate as estimating
from pgradiv.results.solution import Solution
from pgradiv.runtime import timing
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.petsc import Array, Comm, as_mpi_comm
from pgradiv.runtime.settings import Settings, require_mode_count
from pgradiv.setup.builtin import build
from pgradiv.setup.variants import at_reynolds
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.operators import NestedOperator
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.user_blocks import Blocks, copy_blocks
from pgradiv.studies.stability import Spectrum, least_stable
from pgradiv.studies.steady import solve_linear
from pgradiv.studies.transfer import values_on

Wind = Vector | Solution | None
Start = Solution | str | os.PathLike | None
Family = Problem | Callable[[float], Problem]  # a problem whose viscosity varies, or a function of Re


def builtin(
    name: str,
    *,
    Re: float | None = None,
    h: Fraction | float | str | None = None,
    degree: int = 2,
    gamma: float | None = None,
    length: float | None = None,
    stretch: float = 1.0,
    time: Time | None = None,
    comm: Comm = None,
) -> Problem:
    """A built-in problem, with the command's options and defaults."""
    return build(specify(name, Re, h, degree, gamma, length, stretch), as_mpi_comm(comm), time)


def solve(problem: Problem, *, initial: Start = None, on_step: OnStep = None, **options: Any) -> Solution:
    """Solve Navier–Stokes, in time if the problem has one. A run that does not converge gives its last
    iterate, with `converged` false."""
    job = _job(**options)
    return _solution(run(_resumable(problem, job), job, _initial(initial), on_step), problem, job)


def load(folder: str | os.PathLike, problem: Problem) -> Solution:
    """The solution of this problem that a run has stored."""
    return loading.load(Path(folder), problem)


def sweep(problem: Family, Re: Iterable[float], *, initial: Start = None, **options: Any) -> list[dict]:
    """Each Reynolds number into a folder of its own, from the last that converged. Returns the summaries."""
    job = _job(**options)
    return run_sweep(_family(problem, job), [float(value) for value in Re], job, _initial(initial))


def check(problem: Problem | Mesh, **options: Any) -> dict[str, Any]:
    """What `--check` prints. It raises what the run would."""
    job = _job(**options)
    return checking.check(problem, job) if isinstance(problem, Problem) else checking.check_mesh(problem, job)


def stability(solution: Solution, modes: int = 4) -> Spectrum:
    """The least stable modes of a steady flow. The solution's results and files gain them too."""
    require_mode_count(modes, most=None)
    if solution.problem.time is not None or not solution.converged:
        raise InputError("stability needs a converged steady flow.")
    spectrum = least_stable(solution.equations, solution.outcome.flow, modes, solution.settings, Observer())
    solution.add_spectrum(spectrum)
    return spectrum


def critical(problem: Family, low: float, high: float, **options: Any) -> Solution:
    """The flow at the Reynolds number between these where it loses stability."""
    job = _job(**options)
    result = run_to_onset(problem_at := _family(problem, job), low, high, job)
    return result.solution or _solution(result, problem_at(high), job)


def estimate(solution: Solution) -> dict[str, Any]:
    """Error bars, shaped like the flow's results. Its results and files gain them too."""
    is_midway = solution.problem.time is not None and solution.past is None
    if is_midway or not solution.converged or solution.outcome.flow.wind is not None:
        raise InputError("an estimate needs a converged Navier–Stokes flow, or a run in time that has ended.")
    estimating.estimate(solution, Observer())
    return solution.results["errors"]


def solve_to(problem: Problem, accuracy: float, *, initial: Start = None, **options: Any) -> Solution:
    """Refine until the results are that accurate. `results["accuracy"]["reached"]` says if they are."""
    job = _job(**options)
    return _solution(
        run_to_accuracy(_resumable(problem, job), accuracy, job, _initial(initial)), problem, job
    )


def solve_oseen(
    problem: Problem, wind: Wind = None, force: Vector | None = None, **settings: Any
) -> Solution:
    """Solve the linear problem for a given wind, or Stokes without one. `force` replaces the problem's."""
    timing.restart()
    if force is not None:
        problem = replace(problem, force=parsed(force, problem.mesh.dim, False))
    job = Job(settings=Settings(**settings))
    equations = job.equations_of(problem)
    return Solution(
        equations, solve_linear(equations, job.settings, _nodal_wind(equations, wind)), job.settings
    )


def blocks(problem: Problem, wind: Wind = None) -> Blocks:
    """The matrices of the Oseen problem. They are the caller's to destroy."""
    equations = Equations(problem)
    level = MeshLevel(equations, plain=True)
    level.linearise(Flow(equations.rest(), equations.parameters, wind=_nodal_wind(equations, wind)))
    operator = NestedOperator(level, blocked=False)
    copies = copy_blocks(level, operator)
    operator.destroy()
    return copies


def save(
    solution: Solution,
    folder: str | os.PathLike,
    *,
    overwrite: bool = False,
    plot: bool = False,
    report: bool = False,
) -> None:
    """Write the files that the command writes."""
    with Folder(solution.space.comm, Path(folder), may_be_taken=overwrite) as claimed:
        write_results(
            claimed, solution, {}, plot or report, solution.outcome.steps, has_series=False, report=report
        )


def _job(*, output: str | os.PathLike | None = None, verbose: bool = False, **options: Any) -> Job:
    timing.restart()
    settings = Settings(**{f.name: options.pop(f.name) for f in fields(Settings) if f.name in options})
    return Job(
        settings=settings, output=None if output is None else Path(output), verbosity=2 * verbose, **options
    )


def _initial(start: Start) -> Initial:
    return start if start is None or isinstance(start, Solution) else Path(start)


def _resumable(problem: Problem, job: Job) -> Problem:
    return loading.on_kept_mesh(problem, loading.kept_mesh(problem.origin.geometry, job, problem.mesh.comm))


def _family(problem: Family, job: Job) -> Callable[[float], Problem]:
    return partial(at_reynolds, _resumable(problem, job)) if isinstance(problem, Problem) else problem


def _solution(result: Result, problem: Problem, job: Job) -> Solution:
    return result.solution or loading.load(Path(job.output or ""), problem)


def _nodal_wind(equations: Equations, wind: Wind) -> Array:
    space = equations.space
    if equations.problem.scalars or equations.problem.thinning is not None:
        raise InputError("the Oseen problem has no scalars, and a constant viscosity. Use solve.")
    if isinstance(wind, Solution):
        return values_on(space, wind.space, wind.velocity)
    points = space.coordinates[: space.owned_count]
    with shared_errors(space.comm):
        given = parsed([0] * space.dim if wind is None else wind, space.dim, False)
        return evaluate_vector(given, points.T, "the wind", 0, equations.layout.components).T
