"""Refining until the reported numbers are as accurate as was asked."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.problem.problem import Problem
from pgradiv.results.comparisons import Comparison, comparison_bytes
from pgradiv.results.estimate import Estimate, estimate, judged_places, mesh_row
from pgradiv.results.nesting import Place
from pgradiv.results.sizes import for_the_mesher, wanted_sizes
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.memory import available_bytes, release_memory
from pgradiv.runtime.settings import Settings
from pgradiv.setup.variants import refined, remeshed
from pgradiv.solvers.progress import Observer
from pgradiv.studies.steady import DEFAULT_RTOL, solve_flow
from pgradiv.studies.transfer import as_guess

# Of the largest of its kind, the least that a number is judged against: one that its bar tells from 0, such
# as a small lift, and one that may be 0, as by symmetry.
_SMALL, _MAYBE_ZERO = 0.002, 0.02
_TIGHTEST_RTOL = 1e-10
_USABLE_MEMORY = 0.7
_MIN_GROWTH, _MAX_GROWTH = 0.9, 30  # of the cells, from one mesh to the next
_MAX_MESHES_AT_THE_LIMIT = 2  # meshes that the memory has limited: further ones would only move cells about
_MAX_MESHES = 12
_MAX_FAILURES = 3  # meshes in a row on which the flow does not converge


def refine_until(
    equations: Equations,
    target: float,
    settings: Settings,
    observer: Observer,
    guess: Array | None = None,
    rows: list[dict[str, Any]] | None = None,
) -> Iterator[Solution]:
    """Yield ever better solutions, with the study so far in their results.

    `rows` are from before a resumed run.
    """
    if not 1e-8 <= target < 1:
        raise InputError(f"the accuracy must lie between 1e-8 and 1, such as 0.1% or 1e-3, not {target:g}.")
    settings = replace(
        settings, rtol=min(settings.rtol or DEFAULT_RTOL, max(target * _SMALL, _TIGHTEST_RTOL))
    )
    rows, failures, at_limit, is_adapted = list(rows or []), 0, 0, bool(rows)
    best: tuple[Solution, list[dict[str, Any]]] | None = None  # with the rows up to it
    while True:
        solution = Solution(
            equations, solve_flow(equations, settings, observer.without_steps(), guess), settings
        )
        failures = 0 if solution.converged else failures + 1
        sizes, growth, excess, ending = None, 2.0**equations.dim, {}, None
        affordable = _affordable_growth(equations)
        if solution.converged:
            found = estimate(solution, observer.without_steps(), is_adapted)
            compared = [
                row["mesh"] for row in solution.more_results.pop("meshes") if row["mesh"] != "reported"
            ]
            solution.more_results["accuracy"] = {"compared": compared}
            places = judged_places(solution, found)
            excess = {
                p: _relative_bar(found, p) / target for p in places if p not in found.singular | found.peaks
            }
            rows.append(_row(solution, found, places, target * max(excess.values(), default=0)))
            if max(excess.values(), default=0) <= 1:
                ending = "a number is singular" if len(excess) < len(places) else "reached"
            elif equations.problem.origin.remesh is not None:
                assert found.best.solution is not None and found.best.enriched is not None
                sizes, growth = wanted_sizes(
                    solution, found.best.solution, found.best.enriched, excess, affordable
                )
        if ending is None and (at_limit >= _MAX_MESHES_AT_THE_LIMIT or not _fits(equations, growth)):
            ending = "the next mesh would not fit in memory"
        elif ending is None and (len(rows) >= _MAX_MESHES or failures >= _MAX_FAILURES):
            ending = "the flow does not converge" if failures else "the errors do not fall"
        if solution.converged and (
            best is None or not _is_worse(rows[-1], best[1][-1]) or ending == "reached"
        ):
            best = solution, list(rows)
        # Each result replaces the last one, so a worse one is passed over.
        if ending is not None or (best is not None and best[0] is solution):
            kept, meshes = best or (solution, rows)
            study = {"target": target, "reached": ending == "reached", "ending": ending, "meshes": meshes}
            kept.more_results["accuracy"] = kept.more_results.get("accuracy", {}) | study
            yield kept
        if ending is not None:
            return
        at_limit += sizes is not None and growth == affordable < _MAX_GROWTH
        equations, guess, is_adapted = _finer(equations.problem, sizes), None, is_adapted or sizes is not None
        if solution.converged and (rich := found.best.solution) is not None:
            guess = as_guess(equations, rich.space, rich.equations.layout, rich.state)
            del found, rich
        del solution
        release_memory(equations.comm)


def _relative_bar(found: Estimate, place: Place) -> float:
    if (bar := found.bars[place]) is None:
        return np.inf
    return bar / found.relative_to(place, _SMALL if abs(found.results[place].value) > bar else _MAYBE_ZERO)


def _is_worse(row: dict[str, Any], other: dict[str, Any]) -> bool:
    return other["error"] is not None and (row["error"] is None or row["error"] > other["error"])


def _fits(equations: Equations, growth: float) -> bool:
    return comparison_bytes(equations, growth) <= _USABLE_MEMORY * available_bytes(equations.comm)


def _affordable_growth(equations: Equations) -> float:
    growth = _MIN_GROWTH
    while growth < _MAX_GROWTH and _fits(equations, 1.1 * growth):
        growth *= 1.1
    return growth


def _finer(problem: Problem, sizes: Array | None) -> Equations:
    if sizes is not None:
        other = remeshed(problem, sizes=for_the_mesher(problem.mesh.comm, sizes))
        if other.mesh.cell_count != problem.mesh.cell_count:  # a structured geometry ignores sizes
            return Equations(other)
    return Equations(refined(problem))


def _row(solution: Solution, found: Estimate, places: list[Place], error: float) -> dict[str, Any]:
    row = mesh_row(solution, Comparison.of_plain(solution), [found.results[p] for p in places], found.bars)
    return {key: value for key, value in row.items() if key != "mesh"} | {
        "error": float(error) if np.isfinite(error) else None
    }
