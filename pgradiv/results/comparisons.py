"""Solving a problem again, more or less accurately, to see how far its results move."""

import time as clock
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import Interpolation, onto_other_mesh
from pgradiv.problem.problem import Problem
from pgradiv.results.averages import Averages, is_averaged
from pgradiv.results.history import result_columns
from pgradiv.results.readings import Readings
from pgradiv.results.reporter import Reporter
from pgradiv.results.sizes import for_the_mesher, size_table
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, Interrupted
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.runtime.settings import Settings
from pgradiv.setup.variants import remeshed
from pgradiv.solvers.plan import check_resources, plan_for
from pgradiv.solvers.progress import Observer
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import is_at_cycle_end, repeats, whole_cycles
from pgradiv.studies.enrichment import (
    Enriched,
    carried,
    enrich,
    enriched_bytes,
    on_another_mesh,
    richer,
    richer_unknowns,
)
from pgradiv.studies.evolution import evolve
from pgradiv.studies.first_state import first_past
from pgradiv.studies.stability import moved_eigenvalues

FINER, COARSER = 0.78, 1.35  # the cells of the other meshes in 3D, over the plain one's
_NODES = {FINER: (1.3, 3.0), COARSER: (0.25, 0.8)}  # what such a mesh must have, over the plain one's
_CHEAP = 100_000, 30_000  # unknowns in the richer space of a 3D flow: steady, and in time
_OVER_PLAIN = 3  # the memory of a run with the finer mesh, over what a plain one's solver takes
_RESTART = 0.5  # of the time before its averages, that a flow gets to forget the mesh that it came from
_QUIET_SECONDS = 10


@dataclass
class Comparison:
    kind: str  # "richer", "finer", "coarser", or "longer steps"
    results: dict[str, Any]
    converged: bool
    cells: int
    unknowns: int
    # How far the velocity, under None, and each scalar have moved, over their own size. In time, their means.
    field_moves: dict[str | None, float]
    eigenvalues: list[complex] = field(default_factory=list)
    enriched: Enriched | None = None  # of a steady flow
    solution: Solution | None = None

    @classmethod
    def of_plain(cls, solution: Solution) -> "Comparison":
        cells = solution.space.mesh.cell_count
        return cls("reported", solution.results, solution.converged, cells, solution.equations.unknowns, {})


def comparisons(solution: Solution, observer: Observer, is_adapted: bool = False) -> list[Comparison]:
    """The most accurate one comes last. A large 3D flow is meshed again, as its richer space costs too much.

    An adapted mesh does not follow its geometry's `mesh_size`.
    """
    equations, found = solution.equations, list[Comparison]()
    is_steady = solution.problem.time is None
    if _is_remeshed(equations):
        for kind, problem in _other_meshes(solution, observer, is_adapted):
            other = Equations(problem)
            check_resources(other.comm, plan_for(other.coupled, Settings()))
            observer.note(f"Estimating the errors on a {kind} mesh, with {other.unknowns:,} unknowns.")
            transfers = [onto_other_mesh(a.space, b.space) for a, b in zip(equations.parts, other.parts)]
            found.append(_compared(kind, solution, other, transfers, observer))
            if kind == "coarser":
                found[-1].enriched = found[-1].solution = None
                del other, problem, transfers
                release_memory(equations.comm)
        if len(found) == 2:
            return found
    if is_steady:
        return [_of_steady("richer", solution, enrich(equations, solution.outcome.flow, observer), observer)]
    # The errors of the mesh and of the steps can cancel, so the steps are also tried alone.
    observer.note("Estimating the errors, with longer steps.")
    longer = Equations(_retimed(solution, solution.problem, 2))
    found = [_compared("longer steps", solution, longer, [np.asarray] * len(equations.parts), observer)]
    rich, transfers = richer(Equations(_retimed(solution, solution.problem, 0.5)))
    check_resources(rich.comm, plan_for(rich.coupled, Settings()))
    observer.note(f"Estimating the errors, with {rich.unknowns:,} unknowns and shorter steps.")
    return [*found, _compared("richer", solution, rich, transfers, observer)]


def comparison_bytes(equations: Equations, growth: float) -> float:
    """Return the memory that the comparisons take, if the mesh first grows by this factor."""
    if not _is_remeshed(equations, growth):
        return enriched_bytes(equations, growth)
    return _OVER_PLAIN * growth * plan_for(equations.coupled, Settings()).expected_bytes


def _is_remeshed(equations: Equations, growth: float = 1.0) -> bool:
    problem = equations.problem
    is_cheap = equations.dim == 2 or growth * richer_unknowns(equations) <= _CHEAP[problem.time is not None]
    return problem.origin.remesh is not None and not is_cheap


def _other_meshes(solution: Solution, observer: Observer, is_adapted: bool) -> Iterator[tuple[str, Problem]]:
    """Yield the coarser problem and then the finer one, but neither if the geometry ignores the sizes."""
    problem, comm, source = solution.problem, solution.space.comm, solution.problem.origin.geometry
    assert source is not None
    refine = problem.origin.identity["refine"]

    def by_factor(factor: float) -> dict[str, Any]:
        return {"mesh_size": factor * source.mesh_size, "coarsening": factor}

    def by_table(factor: float) -> dict[str, Any]:
        rows = np.vstack([size_table(part.space, factor * 2**refine) for part in solution.equations.parts])
        return {"sizes": for_the_mesher(comm, rows), "coarsening": max(factor, 1)}

    observer.note("Meshing the shape twice more.")
    ways = [by_factor, by_table][is_adapted:]
    replace(source, kept=None, **ways[0](FINER)).start_meshing(comm)
    for kind, factor in (("coarser", COARSER), ("finer", FINER)):
        for way in ways:
            try:
                other = remeshed(problem, refine=refine, **way(factor))
            except InputError:  # It may be too coarse for the shape, or for a region.
                if kind == "finer":
                    raise
                continue
            low, high = _NODES[factor]
            if low < Equations(other).unknowns / solution.equations.unknowns < high:
                yield kind, _retimed(solution, replace(other, gamma=problem.gamma), factor)
                break
        else:
            return


def _retimed(plain: Solution, problem: Problem, scale: float) -> Problem:
    """Scale its steps. If the plain flow has settled, give it the times to go on from there."""
    if (time := problem.time) is None or plain.past is None:
        return problem
    step = time.step and scale * time.step
    time = replace(
        time, step=time.period / ceil(time.period / step - ROUNDING) if step and time.period else step
    )
    if time.averages_until_settled:
        time = replace(time, average_from=plain.time + _RESTART * (time.average_from or 0))
    elif time.period and _has_settled(plain):
        time = replace(
            time, end=(whole_cycles(time, plain.time) + 1) * time.period if _has_lead(plain) else None
        )
    return replace(problem, time=time).with_derived(step_scale=scale)


def _has_settled(plain: Solution) -> bool:
    time, past = plain.problem.time, plain.past
    assert time is not None and past is not None
    return time.averages_until_settled or (repeats(time, past) and is_at_cycle_end(time, past.time))


def _has_lead(plain: Solution) -> bool:
    """Tell whether one cycle with a short lead will do. Scalars may take many to adjust."""
    return plain.past is not None and "lead" in plain.past.averaging and not plain.problem.scalars


def _compared(
    kind: str, plain: Solution, other: Equations, transfers: list[Interpolation], observer: Observer
) -> Comparison:
    if plain.past is None:
        start = carried(plain.equations, plain.outcome.flow, other, transfers)
        return _of_steady(kind, plain, on_another_mesh(start, other, transfers[0], observer), observer)
    solution = followed_in_time(
        other, _start_for(plain, other, transfers, observer), plain.settings, observer
    )

    def fields_of(own: Solution) -> Array:
        state = own.state.copy()
        if own.averages:
            state[:, own.equations.layout.velocity] = own.averages["mean_velocity"][
                :, : own.velocity.shape[1]
            ]
            for name, column in own.equations.layout.scalars.items():
                state[:, column] = own.averages[f"mean_{name}"]
        return state

    moves = _field_moves(other, fields_of(solution), transfers[0](fields_of(plain)))
    return Comparison(
        kind, solution.results, solution.converged, other.space.mesh.cell_count, other.unknowns, moves
    )


def _of_steady(kind: str, plain: Solution, enriched: Enriched, observer: Observer) -> Comparison:
    other, outcome = enriched.equations, enriched.outcome
    solution = Solution(other, outcome, plain.settings)
    moves = _field_moves(other, outcome.state, outcome.state - enriched.change)
    values: list[complex] = []
    if plain.spectrum is not None and outcome.converged:
        shapes = [
            enriched.from_plain(m.real) + 1j * enriched.from_plain(m.imag) for m in plain.spectrum.modes
        ]
        values = moved_eigenvalues(other, outcome.flow, shapes, Settings(), observer)
    results, cells = solution.readings.results, other.space.mesh.cell_count
    return Comparison(
        kind, results, outcome.converged, cells, other.unknowns, moves, values, enriched, solution
    )


def _field_moves(equations: Equations, state: Array, plain: Array) -> dict[str | None, float]:
    """A scalar's size is its standard deviation, so that its level does not count."""
    comm, layout, count = equations.comm, equations.layout, equations.space.node_count
    means = global_sum(comm, state.sum(axis=0)) / count
    means[layout.velocity] = 0
    moves, sizes = global_sum(
        comm, np.array([((state - plain) ** 2).sum(axis=0), ((state - means) ** 2).sum(axis=0)])
    )
    sizes += count * (1e-6 * equations.problem.speed * equations.field_scales) ** 2
    columns: dict[str | None, Any] = {None: layout.velocity, **layout.scalars}  # type: ignore[dict-item]
    return {name: float(np.sqrt(np.sum(moves[own]) / np.sum(sizes[own]))) for name, own in columns.items()}


def _start_for(plain: Solution, other: Equations, transfers: list[Interpolation], observer: Observer) -> Past:
    """A flow that has settled need not go through its start again."""
    past, flow = plain.past, plain.outcome.flow
    assert past is not None
    if not _has_settled(plain):
        guess = given = plain.first_guess
        if given is not None:
            guess = replace(
                carried(plain.equations, given, other, transfers), lumped_anchor=given.lumped_anchor
            )
        return first_past(other, plain.settings, observer.without_steps(), guess)
    lumped = past.lumped[0] if past.lumped else {}
    if _has_lead(plain):
        moment, lumped = past.averaging["lead"]
        state = past.arrays["lead"][: len(flow.state)]
        flow = Flow(state, replace(flow.parameters, time=moment), solid=flow.solid)
    start = carried(plain.equations, flow, other, transfers)
    solids = [part.state for part in start.parts[1:]]
    frozen = None if past.frozen is None else other.constraints.impose(transfers[0](past.frozen))
    return Past([flow.parameters.time], [start.state], [lumped], solids, frozen, volumes=dict(past.volumes))


def followed_in_time(equations: Equations, past: Past, settings: Settings, observer: Observer) -> Solution:
    reporter, rows, reached, told = Reporter(equations), [], past.time, clock.monotonic()
    averages = Averages(equations, reporter, past) if is_averaged(equations) else None
    if averages is not None:
        averages.begin()

    def after_step(flow: Flow, past: Past) -> None:
        nonlocal reached, told
        readings = Readings(reporter, flow)
        if averages is not None:
            averages.after_step(readings, reached)
        rows.append({"time": (reached := past.time), **result_columns(readings.results)})
        if clock.monotonic() - told > _QUIET_SECONDS:
            told = clock.monotonic()
            observer.note(f"  step {past.step_count:,}: t = {past.time:.6g}")
        if observer.should_stop():
            raise Interrupted

    solution = Solution(
        equations, evolve(equations, settings, observer.without_steps(), past, after_step), settings
    )
    solution.add_past(past, {key: np.array([row[key] for row in rows]) for key in (rows or [{}])[0]})
    return solution
