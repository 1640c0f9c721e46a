"""The solves of an optimisation: each from the last, on one mesh whose nodes move."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.neighbours import start_from
from pgradiv.jobs.run import run
from pgradiv.problem.design import Design
from pgradiv.results.derivatives import add_derivatives
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.setup.family import Family
from pgradiv.solvers.progress import Observer
from pgradiv.studies.search import Values, misses, worst_miss

Row = dict[str, Any]  # of design.csv


class Trials:
    """`rows` has those of an earlier job too. `on_row` hears of each new one."""

    def __init__(
        self,
        family: Family,
        design: Design,
        job: Job,
        observer: Observer,
        rows: list[Row],
        on_row: Callable[[], None],
    ) -> None:
        self.family, self.design, self.rows, self.names = family, design, rows, [*family.more_quantities]
        self._job = Job(settings=job.settings, stability=0, is_stoppable=job.output is not None)
        self._observer, self._on_row = observer, on_row
        self.last: Solution | None = None  # that has converged
        self.last_values: Values = {}
        self.is_on_own_mesh, self.sizes = True, np.ones(len(self.names))

    def numbers(self, values: Values) -> Array:
        """Solve, unless that is the last flow. A margin is a share of its requirement's size."""
        return self.scaled(self.rows[-1] if values == self.last_values else self.solve(values))

    def slopes(self, values: Values) -> Array:
        self.numbers(values)
        assert self.last is not None
        nearby = self.family.nearby([*values])
        add_derivatives(self.last, self.family, nearby, self.names, self._observer.without_steps())
        found = self.last.more_results.pop("derivatives")
        del self.last.more_results["derivatives_at"]
        return (
            np.array([[found[key]["quantities"][name] for key in values] for name in self.names])
            / self.sizes[:, None]
        )

    def scaled(self, row: Row) -> Array:
        return np.array([row.get(name) for name in self.names], dtype=float) / self.sizes

    def best(self, aim: float, rows: list[Row] | None = None) -> Row:
        """Return the row that comes nearest to the requirements.

        Of those within `aim`, the objective decides.
        """

        def rank(row: Row) -> tuple[float, float]:
            numbers = self.scaled(row)
            gain = np.nan_to_num(numbers[0]) * (bool(self.design.minimize) - bool(self.design.maximize))
            worst = worst_miss(self.design, numbers)
            return float(np.linalg.norm(misses(self.design, numbers))) if aim < worst < np.inf else max(
                worst, aim
            ), gain

        return min((row for row in reversed(rows or self.rows) if "superseded" not in row), key=rank)

    def solve(self, values: Values, is_fresh: bool = False, initial: Initial = None) -> Row:
        """Only the first solve raises what goes wrong. Later ones leave a row without numbers."""
        row: Row = {"solve": len(self.rows) + 1, **values}
        try:
            problem = None if is_fresh or self.last is None else self.family.moved(values)
            if problem is None:
                problem = self.family.fresh(values, is_movable=True)
            start = initial if self.last is None else partial(start_from, self.last)
            is_own = (
                problem.time is not None and not problem.time.period
            )  # Then the start is part of the problem.
            solution = run(problem, self._job, initial if is_own else start).solution
            assert solution is not None
            if not solution.converged:
                raise SolverError("the flow does not converge.")
            quantities = solution.results["quantities"]
            for name in (name for name in self.names if not np.isfinite(quantities[name])):
                raise InputError(f"design: '{self.family.more_quantities[name]}' has no finite value.")
        except (InputError, SolverError) as error:
            if self.last is None:
                raise
            row["status"], self.last_values = f"failed: {error}", {}
        else:
            self.last, self.last_values, self.is_on_own_mesh = solution, values, not self.family.has_moved
            row |= {"status": "converged", "mesh": "fresh" if self.is_on_own_mesh else "moved", **quantities}
            row |= self._right_sides(solution)
        self.rows.append(row)
        self.sizes = self.first_sizes()
        self._on_row()
        release_memory(self.last.space.comm)
        return row

    def _right_sides(self, solution: Solution) -> Row:
        margins = self.names[bool(self.design.objective) :]
        return {
            f"{name}_limit": solution.quantity(own.right)
            for name, own in zip(margins, self.design.requirements)
        }

    def first_sizes(self) -> Array:
        """A requirement's size is its right side's at the start or, where that is 0, its left side's."""
        first = self.rows[0]
        sizes = [abs(first.get(f"{name}_limit", 1.0)) for name in self.names]
        return np.array(
            [
                own if own > ROUNDING * abs(first[n]) else abs(first[n]) or 1
                for n, own in zip(self.names, sizes)
            ]
        )
