"""An error bar for each result, from how far it moves when the flow is solved again in other ways."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgradiv.equations.boundary.slip import is_curved
from pgradiv.fem.interpolation import at_root_points
from pgradiv.results.checks.jumps import jumps_inside_cells
from pgradiv.results.comparisons import Comparison, comparisons
from pgradiv.results.kinds import Result, largest_by_measure, natural_size, numbers_in, shaped_like
from pgradiv.results.nesting import Place, leaves
from pgradiv.results.singular import is_peak, singular_places
from pgradiv.results.solution import Solution
from pgradiv.results.sources import flow_sources
from pgradiv.runtime.parallel import extent_of
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.runtime.timing import phase
from pgradiv.solvers.progress import Observer
from pgradiv.studies.enrichment import Enriched
from pgradiv.studies.steady import DEFAULT_RTOL

# The bar over a number's move, by the kind of comparison. At first order, as behind a re-entrant corner, the
# error is twice the move in the richer space. docs/validation.md tests these factors.
SAFETY = {"richer": 2.5, "finer": 3.5, "coarser": 1.25, "longer steps": 0.8}
_FIRST_ORDER = 1.5  # On new meshes degree 1 converges at little more than first order, so its factors grow.
_FADING = 0.5, 0.9  # the least and the greatest share of its start that a flow is taken to keep over a cycle
# Two meshes of nearly the same size can agree by chance. So a bar is at least this share of what the whole
# field moves, unless that is so many times the number's own bar, as for a flux that is given.
_OF_THE_FIELD, _MOST_BY_FIELD = 0.3, 6
# A move can be small by chance, so it counts as no less than this share of those like it: of the force's
# other components, of an eigenvalue's other part, or of the field round a probe.
_BY_CHANCE = {"vector": 0.05, "eigenvalue": 0.3, "probe": 0.25}
_OFF_THE_WALL = 1e-3  # the weight of free nodes in a probe's velocity, under which it is on a wall
# The root mean square move of the velocity, over the velocity's. Two rough meshes differ more than a richer
# one.
_IRREGULAR_FLOW = {"richer": 0.1, "finer": 0.2}
_IRREGULAR_NUMBER = 0.5  # a bar, over the largest number of its kind
_PEAK = 0.1  # A peak with a wider bar than this share of itself may have no limit.
_NOTABLE = 0.02  # of the largest number of its kind: a smaller one is not judged, unless it is asked for
_STEP_RTOL = 1e-3  # what a time step's iteration leaves in a result, as the default of `rtol`


@dataclass
class Estimate:
    """Of a steady flow, of the last moment of a run in time, or of its means."""

    results: dict[Place, Result]
    bars: dict[Place, float | None]
    scales: dict[Place, float]  # the size of all the numbers that each can be compared with
    singular: set[Place]
    peaks: set[Place]  # the extremes that have no bar, as they do not converge
    best: Comparison

    def relative_to(self, place: Place, near_zero: float) -> float:
        """Return the number's size, but at least this share of its kind's.

        An offset, as of 1 atm, is left out.
        """
        scale = self.scales[place]
        return float(np.clip(abs(self.results[place].value), near_zero * scale, scale))


@phase("estimate")
def estimate(solution: Solution, observer: Observer, is_adapted: bool = False) -> Estimate:
    """Estimate the errors, and add them to the solution's results and fields."""
    others, results = comparisons(solution, observer, is_adapted), solution.results
    jumps = [key for key, _ in jumps_inside_cells(solution.problem, solution.space)]
    best = others[-1]
    is_regular = (
        all(other.converged for other in others) and best.field_moves[None] <= _IRREGULAR_FLOW[best.kind]
    )
    parts = [_estimated(solution, results, [o.results for o in others], others, is_regular and not jumps)]
    errors = shaped_like(results, parts[0].bars)
    if (means := results.get("averages")) is not None:
        theirs = [other.results.get("averages", {}) for other in others]
        parts.append(found := _estimated(solution, means, theirs, others, is_regular and not jumps))
        scatter = leaves(results.get("scatter", {}))
        found.bars |= {
            p: np.hypot(bar, scatter.get(p) or 0) for p, bar in found.bars.items() if bar is not None
        }
        errors["averages"] = shaped_like(means, found.bars)
        asked = solution.problem.quantities
        for name in (name for name, key in asked.named.items() if asked.steps[key].is_averaged):
            errors["quantities"][name] = errors["averages"]["quantities"][name]
    # Two oscillations end in different phases, which makes their fields differ, and not their frequencies.
    is_comparable = is_regular or (solution.past is not None and all(other.converged for other in others))
    errors |= _of_studies(solution, others) if is_comparable and not jumps else {}
    solution.more_results |= {
        "errors": errors,
        "error_notes": _notes(solution, parts[-1], is_regular, jumps),
        "meshes": _mesh_rows(solution, parts[-1], others),
    }
    if best.enriched is not None:
        solution.more_fields["error"] = flow_sources(best.enriched)
    return parts[0]


def safety(kind: str, degree: int) -> float:
    return SAFETY[kind] * (_FIRST_ORDER if degree == 1 and kind in ("finer", "coarser") else 1)


def judged_places(solution: Solution, found: Estimate) -> list[Place]:
    """List the user's quantities and what the report names, or else the numbers that matter most."""
    results, report = found.results.items(), solution.problem.report
    named = [
        place
        for place, result in results
        if (key := result.kind.asked_by) == "any"
        or (key and result.names["boundary"] in (getattr(report, key) or ()))
    ]
    usual = [place for place, result in results if result.kind.is_judged and place not in found.singular]
    # Symmetry makes many a force 0, and a plain outlet's pressure is given.
    return (
        named
        or [place for place in usual if abs(found.results[place].value) > _NOTABLE * found.scales[place]]
        or usual
    )


def _estimated(
    solution: Solution,
    ours: Mapping[str, Any],
    theirs: list[Mapping[str, Any]],
    others: list[Comparison],
    is_sound: bool,
) -> Estimate:
    values, best, degree = numbers_in(ours), others[-1], solution.problem.degree
    scales, singular = (
        _scales(solution, values),
        singular_places(solution.equations, values.values(), solution.time),
    )
    by_kind = [_moves(ours, values, other) for other in theirs]
    near_probes = (
        _moves_near_probes(solution, best.solution, best.enriched) if best.solution and best.enriched else {}
    )
    rtol = solution.settings.rtol or (DEFAULT_RTOL if solution.past is None else _STEP_RTOL)
    found = Estimate(values, dict.fromkeys(values), scales, singular, set(), best)
    for place in by_kind[-1] if is_sound else ():
        result, scale = values[place], scales[place]
        bar = max(safety(o.kind, degree) * moves.get(place, 0) for o, moves in zip(others, by_kind))
        bar = max(bar, safety(best.kind, degree) * _BY_CHANCE["probe"] * near_probes.get(place, 0))
        if best.kind == "finer":
            names = [result.names["scalar"]] if "scalar" in result.names else _scalars_of(solution, result)
            moved = max(best.field_moves[name] for name in names)
            bar = max(bar, min(_OF_THE_FIELD * moved * min(abs(result.value), scale), _MOST_BY_FIELD * bar))
        bar += 0.1 * rtol * scale  # The iteration stops a tenth under its tolerance.
        bar += _start_left(solution) * min(abs(result.value), scale)
        if is_peak(solution.problem, result) and bar > _PEAK * max(abs(result.value), scale):
            found.peaks.add(place)
        elif place not in singular and (bar <= _IRREGULAR_NUMBER * scale or place[0] == "quantities"):
            found.bars[place] = bar
    return found


def _start_left(solution: Solution) -> float:
    """Return the share of a periodic flow that further cycles would still change, on any mesh alike."""
    if solution.past is None or not (changes := solution.past.cycle_changes):
        return 0.0
    kept = float(np.clip(changes[-1] / (changes[-2:][0] or 1) if len(changes) > 1 else 0, *_FADING))
    return SAFETY["richer"] * changes[-1] * kept / (1 - kept)


def _moves(
    ours: Mapping[str, Any], values: dict[Place, Result], theirs: Mapping[str, Any]
) -> dict[Place, float]:
    other = numbers_in(theirs)
    for name, crossings in ours.get("separation", {}).items():
        if [c["kind"] for c in crossings] != [c["kind"] for c in theirs["separation"][name]]:
            other = {place: value for place, value in other.items() if place[:2] != ("separation", name)}
    moves = {
        place: abs(other[place].value - result.value) for place, result in values.items() if place in other
    }
    vectors = [place for place in moves if values[place].is_component and "number" not in values[place].names]
    return moves | {
        place: max(
            moves[place], _BY_CHANCE["vector"] * max(moves[p] for p in vectors if p[:-1] == place[:-1])
        )
        for place in vectors
    }


def _scalars_of(solution: Solution, result: Result) -> list[str | None]:
    """List the scalars that a quantity reads. None stands for the flow."""
    asked = solution.problem.quantities
    return [
        *(asked.scalars_of(result.label, solution.scalars) if result.place[0] == "quantities" else ())
    ] or [None]


def _of_studies(solution: Solution, others: list[Comparison]) -> dict[str, Any]:
    """Return the bars of the eigenvalues, and of a settled oscillation's frequency."""
    factors, bars = np.array([safety(o.kind, solution.problem.degree) for o in others]), dict[str, Any]()
    if solution.spectrum is not None:
        moves = factors[:, None] * (
            np.array([other.eigenvalues for other in others]) - solution.spectrum.eigenvalues
        )
        parts = np.maximum(np.abs([moves.real, moves.imag]), _BY_CHANCE["eigenvalue"] * np.abs(moves))
        bars["eigenvalues"] = [
            [None if np.isnan(x) else x for x in row] for row in parts.max(axis=1).T.tolist()
        ]
    frequencies = [
        own.get("time", {}).get("frequency") for own in (solution.results, *(o.results for o in others))
    ]
    if all(frequencies):
        bars["time"] = {
            "frequency": float((factors * np.abs(np.subtract(frequencies[1:], frequencies[0]))).max())
        }
    return bars


def _mesh_rows(solution: Solution, found: Estimate, others: list[Comparison]) -> list[dict[str, Any]]:
    """Tabulate the judged numbers on each mesh, as a study of mesh independence does."""
    places, is_averaged = judged_places(solution, found), "averages" in solution.results
    plain, rows = Comparison.of_plain(solution), []
    for own in (*others[:-1], plain, others[-1]):
        numbers = numbers_in(own.results.get("averages", {}) if is_averaged else own.results)
        listed = [numbers[place] for place in places if place in numbers]
        rows.append(mesh_row(solution, own, listed, found.bars if own is plain else {}))
    return rows


def mesh_row(
    solution: Solution, own: Comparison, results: list[Result], bars: Mapping[Place, Any]
) -> dict[str, Any]:
    space = solution.space
    return {
        "mesh": own.kind,
        "cells": own.cells,
        "unknowns": own.unknowns,
        "cell_size": space.node_spacing * (space.node_count / own.cells) ** (1 / space.dim),
        "values": {result.label: result.value for result in results},
        "measures": {result.label: [*result.measure] for result in results},
        "errors": {result.label: bars.get(result.place) for result in results},
    }


def _scales(solution: Solution, results: dict[Place, Result]) -> dict[Place, float]:
    """Take a field's range, or else the largest number of the same measure, and at least its natural size."""

    def span(field: Array) -> float:
        return float(np.ptp(extent_of(solution.space.comm, field[np.isfinite(field), None])))

    spans: dict[tuple[str, str | None], float] = {
        ("speed", None): solution.equations.speed_of(solution.state),
        ("pressure", None): span(solution.pressure),
        ("length", None): solution.space.mesh.size,
    }
    for name, field in solution.scalars.items():
        spans["value", name] = span(np.append(field, solution.solid_fields.get(name, [])))
    spans = largest_by_measure(r for r in results.values() if not r.kind.is_peak) | spans
    return {
        place: max(spans.get(r.measure, 0), natural_size(r, solution.problem), r.kind.is_peak * r.value)
        for place, r in results.items()
    }


def _moves_near_probes(solution: Solution, rich: Solution, enriched: Enriched) -> dict[Place, float]:
    """Return the mean size of the move at the nodes round each probe."""
    space, probes = rich.space, solution.problem.report.probes
    around = at_root_points(solution.space, probes).absolute()
    gather = enriched.from_plain.absolute().transposed
    pairs: dict[Place, tuple[Array, Array]] = {("pressure",): (solution.pressure, rich.pressure)}
    pairs |= {("velocity", a): pair for a, pair in enumerate(zip(solution.velocity.T, rich.velocity.T))}
    pairs |= {(name,): (field, rich.scalars[name]) for name, field in solution.scalars.items()}
    # Where the other mesh is the coarser one, some of our nodes have no weight, and so no move.
    weights, moves = np.maximum(gather(np.ones(space.owned_count)), ROUNDING), dict[Place, float]()
    free = solution.equations.constraints.project(np.ones_like(solution.state))[
        :, solution.equations.layout.velocity
    ]
    is_off_the_walls = around(np.abs(free).sum(axis=1)) > _OFF_THE_WALL
    for key, (plain, better) in pairs.items() if len(probes) else ():
        sizes = around(gather(np.abs(better - enriched.from_plain(plain))) / weights)
        sizes = space.comm.bcast(sizes * is_off_the_walls if key[0] == "velocity" else sizes)
        moves |= {("probes", index, *key): size for index, size in enumerate(sizes.tolist())}
    return moves


def _notes(solution: Solution, found: Estimate, is_regular: bool, jumps: list[str]) -> list[str]:
    results, singular = found.results, found.singular
    unsettled = [p for p, bar in found.bars.items() if bar is None and p not in singular | found.peaks]

    def listed(places: set[Place] | list[Place]) -> str:
        return "; ".join(
            sorted({results[place].label[: -3 if results[place].is_component else None] for place in places})
        )

    notes = []
    if singular:
        notes.append(
            "Singular, with no limit as the mesh is refined, because a given value jumps there: "
            f"{listed(singular)}."
        )
    if found.peaks:
        notes.append(
            f"These peaks do not converge on these meshes, and get no bar: {listed(found.peaks)}. "
            'A quantity such as "percentile(shear, wall, 99)" converges sooner.'
        )
    if jumps:  # a finer mesh can miss the jump in just the same way, and then nothing moves
        notes.append(f"No bars are given, as {' and '.join(jumps)} jumps inside a cell.")
    elif not is_regular:
        notes.append(
            "Convergence is not yet regular: the flow changes too much on a finer mesh. No bars are given."
        )
    elif unsettled:
        notes.append(f"Convergence is not yet regular for: {listed(unsettled)}.")
    mesh = solution.space.mesh
    if mesh.traits.nearest_on_geometry is None and is_curved(solution.space, np.ones(len(mesh.facets), bool)):
        cells = "flat facets" if mesh.blocks[0].geometry_degree == 1 else "curved cells"
        notes.append(
            f"The true geometry is not known: the bars are for the shape that the mesh's {cells} give. "
            "With a .geo file they would count that error too."
        )
    return notes
