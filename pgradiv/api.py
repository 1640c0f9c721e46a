"""The functions of the public interface. docs/python.md explains them. All ranks call each together."""

import os
from array import array
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv import timing
from pgradiv.analysis import estimate as estimating
from pgradiv.analysis.accuracy import refine_until
from pgradiv.analysis.checks import Checks
from pgradiv.analysis.history import history_row, time_results
from pgradiv.analysis.report import Reporter
from pgradiv.analysis.solution import Solution
from pgradiv.definition.builtin import build
from pgradiv.definition.variants import at_reynolds
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError
from pgradiv.linear.blocks import Blocks, copy_blocks
from pgradiv.linear.levels import MeshLevel
from pgradiv.linear.operators import NestedOperator
from pgradiv.linear.plan import check_back_ends, check_resources, plan_for
from pgradiv.memory import require_least_memory
from pgradiv.output.folder import Folder
from pgradiv.output.log import Log
from pgradiv.output.results import write_results
from pgradiv.output.stored import past_datasets, state_datasets
from pgradiv.parallel import shared_errors
from pgradiv.problems.catalogue import specify
from pgradiv.problems.evaluation import Vector, evaluate_vector, parsed
from pgradiv.problems.problem import Problem, Time
from pgradiv.runtime import Array, Comm, as_mpi_comm
from pgradiv.settings import Settings
from pgradiv.studies.bdf import Past
from pgradiv.studies.critical import find_onset
from pgradiv.studies.evolution import evolve, first_past
from pgradiv.studies.progress import Iterate, Observer
from pgradiv.studies.stability import Spectrum, least_stable
from pgradiv.studies.steady import Outcome, solve_flow, solve_linear
from pgradiv.studies.transfer import as_guess, values_on

Wind = Vector | Solution | None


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
    spec, comm = specify(name, Re, h, degree, gamma, length, stretch), as_mpi_comm(comm)
    require_least_memory(comm, spec.unknowns, len(spec.breaks), degree)
    return build(spec, comm, time)


def solve(
    problem: Problem,
    *,
    initial: Solution | None = None,
    verbose: bool = False,
    on_step: Callable[[Solution], Any] | None = None,
    **settings: Any,
) -> Solution:
    """Solve Navier–Stokes, in time if the problem has one. A run that does not converge gives its last
    iterate, with `converged` false."""
    equations, chosen = _prepare(problem, settings)
    guess = (
        None
        if initial is None
        else as_guess(equations, initial.space, initial.equations.layout, initial.state)
    )
    observer = Log(equations, verbose=True) if verbose else Observer()
    if problem.time is None:
        return Solution(equations, solve_flow(equations, chosen, observer, guess), chosen)
    past = first_past(equations, chosen, observer, guess)
    reporter, plan = Reporter(equations), plan_for(equations, chosen)
    columns: dict[str, array] = defaultdict(lambda: array("d"))

    checks = Checks(equations, past.findings)
    checks.start_from(past.states[0])

    def record(flow: Flow, past: Past) -> None:
        checks.after_step(flow, past)
        for name, value in history_row(past.time, reporter.numbers_of(flow)).items():
            columns[name].append(value)
        if on_step is not None:
            present = Solution(equations, Outcome(flow, True, [], plan), chosen)
            with shared_errors(equations.comm, may_communicate=True):
                on_step(present)

    solution = Solution(equations, evolve(equations, chosen, observer, past, record), chosen)
    solution.history, solution.past = {name: np.array(values) for name, values in columns.items()}, past
    solution.more_results["warnings"] = checks.warnings(solution.outcome.flow, past)
    solution.more_results["time"] = time_results(problem, solution.history, past.step_count)
    return solution


def stability(solution: Solution, modes: int = 4) -> Spectrum:
    """The least stable modes of a steady flow. The solution's results and files gain them too."""
    if (
        solution.problem.time is not None
        or not solution.converged
        or not isinstance(modes, Integral)
        or modes < 1
    ):
        raise InputError("stability needs a converged steady flow, and 1 or more modes.")
    spectrum = least_stable(
        solution.equations, solution.outcome.flow, int(modes), solution.settings, Observer()
    )
    solution.add_spectrum(spectrum)
    return spectrum


def critical(
    problem: Problem, low: float, high: float, *, verbose: bool = False, **settings: Any
) -> Solution:
    """The flow at the Reynolds number between these where it loses stability."""
    equations, chosen = _prepare(problem, settings)
    if problem.time is not None:
        raise InputError("the onset is that of a steady flow, so leave out the time.")
    observer = Log(equations) if verbose else Observer()
    onset = find_onset(
        lambda reynolds: Equations(at_reynolds(problem, reynolds)), low, high, 1, chosen, observer
    )
    return Solution.at_onset(*onset, chosen)


def estimate(solution: Solution) -> dict[str, Any]:
    """Error bars, shaped like a steady flow's results. Its results and files gain them too."""
    if solution.problem.time is not None or not solution.converged or solution.outcome.flow.wind is not None:
        raise InputError("an estimate needs a converged steady Navier–Stokes flow.")
    estimating.estimate(solution, Observer())
    return solution.results["errors"]


def solve_to(problem: Problem, accuracy: float, **settings: Any) -> Solution:
    """Refine until the results are that accurate. `results["accuracy"]["reached"]` says if they are."""
    equations, chosen = _prepare(problem, settings)
    if problem.time is not None:
        raise InputError("the accuracy is that of a steady flow, so leave out the time.")
    return deque(refine_until(equations, accuracy, chosen, Observer()), maxlen=1).pop()


def solve_oseen(
    problem: Problem, wind: Wind = None, force: Vector | None = None, **settings: Any
) -> Solution:
    """Solve the linear problem for a given wind, or Stokes without one. `force` replaces the problem's."""
    equations, chosen = _prepare(
        problem if force is None else replace(problem, force=parsed(force, problem.mesh.dim, False)), settings
    )
    return Solution(equations, solve_linear(equations, chosen, _nodal_wind(equations, wind)), chosen)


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
    solution: Solution, folder: str | os.PathLike, *, overwrite: bool = False, plot: bool = False
) -> None:
    """Write the files that the command writes."""
    with Folder(solution.space.comm, Path(folder), may_be_taken=overwrite) as claimed:
        equations, outcome = solution.equations, solution.outcome
        if solution.past is not None:
            state = past_datasets(equations, solution.settings, solution.past, 0, outcome.converged)
        else:
            iterate = Iterate(equations, outcome.state, outcome.flow.parameters.nu)
            state = state_datasets(equations, solution.settings, iterate, outcome.steps, outcome.converged)
        write_results(claimed, solution, state, plot, {}, outcome.steps)


def _prepare(problem: Problem, settings: dict[str, Any]) -> tuple[Equations, Settings]:
    timing.restart()
    chosen, equations = Settings(**settings), Equations(problem)
    check_back_ends(chosen)
    check_resources(equations.comm, plan_for(equations.coupled, chosen))
    return equations, chosen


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
