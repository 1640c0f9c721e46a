"""The functions of the public interface. docs/python.md explains them. All ranks call each together."""

import os
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from pgradiv import timing
from pgradiv.analysis.solution import Solution
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.linear.blocks import Blocks, copy_blocks
from pgradiv.linear.levels import MeshLevel
from pgradiv.linear.operators import NestedOperator
from pgradiv.linear.plan import check_back_ends, check_resources, plan_for
from pgradiv.memory import require_least_memory
from pgradiv.output.folder import Folder
from pgradiv.output.log import Log
from pgradiv.output.results import write_results
from pgradiv.parallel import shared_errors
from pgradiv.problems.builtin import build
from pgradiv.problems.catalogue import specify
from pgradiv.problems.data import Vector, evaluate_vector, parsed
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array, Comm, as_mpi_comm
from pgradiv.settings import Settings
from pgradiv.studies.progress import Observer
from pgradiv.studies.steady import solve_flow, solve_linear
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
    comm: Comm = None,
) -> Problem:
    """A built-in problem, with the command's options and defaults."""
    spec, comm = specify(name, Re, h, degree, gamma, length, stretch), as_mpi_comm(comm)
    require_least_memory(comm, spec.unknowns, len(spec.breaks), degree)
    return build(spec, comm)


def solve(
    problem: Problem, *, initial: Solution | None = None, verbose: bool = False, **settings: Any
) -> Solution:
    """Solve Navier–Stokes. A run that does not converge gives its last iterate, with `converged` false."""
    equations, chosen = _prepare(problem, settings)
    guess = None if initial is None else as_guess(equations, initial.space, initial.state)
    observer = Log(equations, verbose=True) if verbose else Observer()
    return Solution(equations, solve_flow(equations, chosen, observer, guess), chosen)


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
        write_results(claimed, solution, plot, {}, solution.outcome.steps)


def _prepare(problem: Problem, settings: dict[str, Any]) -> tuple[Equations, Settings]:
    timing.restart()
    chosen, equations = Settings(**settings), Equations(problem)
    check_back_ends(chosen)
    check_resources(equations.comm, plan_for(equations, chosen))
    return equations, chosen


def _nodal_wind(equations: Equations, wind: Wind) -> Array:
    space = equations.space
    if isinstance(wind, Solution):
        return values_on(space, wind.space, wind.velocity)
    points = space.coordinates[: space.owned_count]
    with shared_errors(space.comm):
        given = parsed([0] * space.dim if wind is None else wind, space.dim, False)
        return evaluate_vector(given, points.T, "the wind", 0, equations.layout.components).T
