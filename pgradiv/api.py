"""The functions of the public interface. docs/python.md explains them. All ranks call each together."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.cases.case import Case
from pgradiv.cases.family import CaseFamily
from pgradiv.cases.sweep_values import read_rows, rows_from
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.jobs import check as checking
from pgradiv.jobs import loading
from pgradiv.jobs.accuracy import run_to_accuracy
from pgradiv.jobs.design import run_design
from pgradiv.jobs.evolution import OnStep
from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.reynolds_sweep import run_sweep
from pgradiv.jobs.run import Result, run, run_to_onset
from pgradiv.jobs.sweep import run_rows
from pgradiv.mesh import saved
from pgradiv.mesh.base import Mesh
from pgradiv.output.folder import Folder
from pgradiv.output.results import write_results
from pgradiv.problem.catalogue import specify
from pgradiv.problem.design import Design
from pgradiv.problem.evaluation import Vector, evaluate_vector, parsed
from pgradiv.problem.problem import Problem, Time
from pgradiv.results import estimate as estimating
from pgradiv.results.solution import Solution
from pgradiv.runtime import timing
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import on_root, shared_errors
from pgradiv.runtime.petsc import Array, Comm, as_mpi_comm
from pgradiv.runtime.settings import Settings, require_mode_count
from pgradiv.setup import family as families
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
Varied = Callable[..., Problem] | str | os.PathLike  # a function of keyword parameters, or a case file


def save_mesh(mesh: Mesh, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write what `read_mesh` gave as an .h5 file, of which each rank reads only its share."""
    saved.write(mesh, Path(path), overwrite)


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


def sweep_over(
    problem: Varied,
    over: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | str | os.PathLike,
    *,
    initial: Start = None,
    jobs: int = 1,
    part: tuple[int, int] = (1, 1),
    derivatives: Sequence[str] = (),
    comm: Comm = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """A run for each point of a grid, or each row of a list or a CSV file. Returns the rows of sweep.csv."""
    comm, job = as_mpi_comm(comm), _job(derivatives=_names(derivatives), **options)
    rows = (
        on_root(comm, lambda: read_rows(Path(over)))
        if isinstance(over, str | os.PathLike)
        else rows_from(over)
    )
    return run_rows(_varied(problem, {}, comm), rows, job, comm, _initial(initial), jobs, part)


def derivatives(
    problem: Varied,
    by: Sequence[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    of: Sequence[str] = (),
    initial: Start = None,
    comm: Comm = None,
    **options: Any,
) -> Solution:
    """Solve `at` these values.

    The results gain their `derivatives` by these parameters, or by all in `at`.
    """
    if not (names := _names(by or [*(at or ())])):
        raise InputError("name the parameters, in `by` or with their values in `at`.")
    family = _varied(problem, at or {}, as_mpi_comm(comm))
    job = _job(family=family, derivatives=names, of=_names(of), **options)
    source = family.source_at({}) if isinstance(family, CaseFamily) else None
    made = family.fresh({}, loading.kept_mesh(source, job, as_mpi_comm(comm)), is_movable=True)
    return _solution(run(made, job, _initial(initial)), made, job)


def optimize(
    problem: Varied,
    design: Design | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    initial: Start = None,
    comm: Comm = None,
    **options: Any,
) -> Solution:
    """Return the flow of the best design. `results["design"]` tells which that is, and whether it will do."""
    family, job = _varied(problem, start or {}, as_mpi_comm(comm)), _job(**options)
    if (design := design or (family.design() if isinstance(family, CaseFamily) else None)) is None:
        raise InputError("a function of the parameters needs a Design.")
    result = run_design(family, design, job, _initial(initial))
    return result.solution or _solution(result, family.fresh(result.summary["design"]["parameters"]), job)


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


def _varied(problem: Varied, values: Mapping[str, Any], comm: Comm) -> families.Family:
    if isinstance(problem, str | os.PathLike):
        plain = CaseFamily(Case(Path(problem), comm, {}), comm, {})
        return CaseFamily(
            plain.case.at({key: plain.as_written(key, x) for key, x in values.items()}), comm, {}
        )
    if not callable(problem):
        raise InputError("give a case file's name, or a function that makes the problem of its parameters.")
    return families.Family(problem, values)


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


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
