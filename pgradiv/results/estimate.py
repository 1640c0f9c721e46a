"""An error bar for each result, from how far it moves in a richer space."""

from dataclasses import dataclass

import numpy as np

from pgradiv.equations.boundary.slip import is_curved
from pgradiv.fem.interpolation import at_root_points
from pgradiv.results.checks.jumps import jumps_inside_cells
from pgradiv.results.kinds import Result, largest_by_measure, natural_size, numbers_in, shaped_like
from pgradiv.results.nesting import Place
from pgradiv.results.singular import singular_places
from pgradiv.results.solution import Solution
from pgradiv.results.sources import flow_sources
from pgradiv.runtime.parallel import extent_of
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.runtime.timing import phase
from pgradiv.solvers.progress import Observer
from pgradiv.studies.enrichment import Enriched, enrich
from pgradiv.studies.steady import DEFAULT_RTOL

# The bar over the move, which is a number's change in the richer space. At first order, as behind a
# re-entrant corner, the error is twice the move. docs/validation.md tests this factor.
SAFETY = 2.5
# A move can be small by chance, so it counts as no less than this share of those like it: of the force's
# other components, or of the field round a probe.
_BY_CHANCE = {"vector": 0.05, "probe": 0.25}
_OFF_THE_WALL = 1e-3  # the weight of free nodes in a probe's velocity, under which it is on a wall
_IRREGULAR_FLOW = 0.1  # the root mean square move of the velocity, over the velocity's
_IRREGULAR_NUMBER = 0.5  # a bar, over the largest number of its kind


@dataclass
class Estimate:
    results: dict[Place, Result]
    bars: dict[Place, float | None]
    scales: dict[Place, float]  # the size of all the numbers that each can be compared with
    singular: set[Place]
    enriched: Enriched

    def relative_to(self, place: Place, near_zero: float) -> float:
        """Return the number's size, but at least this share of its kind's.

        An offset, as of 1 atm, is left out.
        """
        scale = self.scales[place]
        return float(np.clip(abs(self.results[place].value), near_zero * scale, scale))


@phase("estimate")
def estimate(solution: Solution, observer: Observer) -> Estimate:
    """Estimate the errors, and add them to the solution's results and fields."""
    enriched = enrich(solution.equations, solution.outcome.flow, observer)
    rich = Solution(enriched.equations, enriched.outcome, solution.settings)
    values, better = numbers_in(solution.results), numbers_in(rich.results)
    for name, crossings in solution.results.get("separation", {}).items():
        if [c["kind"] for c in crossings] != [c["kind"] for c in rich.results["separation"][name]]:
            better = {place: value for place, value in better.items() if place[:2] != ("separation", name)}
    moves = {
        place: abs(better[place].value - result.value)
        for place, result in values.items()
        if place in better and result.kind.has_limit
    }
    scales, singular = _scales(solution, values), singular_places(solution.equations, values.values())
    jumps = [key for key, _ in jumps_inside_cells(solution.problem, solution.space)]
    near_probes, is_regular = _moves_near_probes(solution, rich, enriched), _is_regular(enriched)
    bars: dict[Place, float | None] = dict.fromkeys(values)
    for place, move in moves.items() if is_regular and not jumps else ():
        alike = [
            other
            for key, other in moves.items()
            if key[:-1] == place[:-1] and values[place].is_component and "number" not in values[place].names
        ]
        move = max(
            move,
            _BY_CHANCE["vector"] * max(alike, default=0),
            _BY_CHANCE["probe"] * near_probes.get(place, 0),
        )
        scale = scales[place]
        # The iteration stops a tenth under its tolerance.
        bar = SAFETY * move + 0.1 * (solution.settings.rtol or DEFAULT_RTOL) * scale
        bars[place] = bar if place not in singular and bar <= _IRREGULAR_NUMBER * scale else None
    unsettled = [
        place
        for place, bar in bars.items()
        if bar is None and place not in singular and values[place].kind.has_limit
    ]
    solution.more_results |= {
        "errors": shaped_like(solution.results, bars),
        "error_notes": _notes(solution, values, singular, unsettled, is_regular, jumps),
    }
    solution.more_fields["error"] = flow_sources(enriched)
    return Estimate(values, bars, scales, singular, enriched)


def _is_regular(enriched: Enriched) -> bool:
    equations = enriched.equations
    allowed = (
        _IRREGULAR_FLOW * equations.rms_speed(enriched.outcome.state) + ROUNDING * equations.problem.speed
    )
    return enriched.outcome.converged and equations.rms_speed(enriched.change) <= allowed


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
    spans = largest_by_measure(r for r in results.values() if r.kind.has_limit) | spans
    return {
        place: max(spans.get(r.measure, 0), natural_size(r, solution.problem)) for place, r in results.items()
    }


def _moves_near_probes(solution: Solution, rich: Solution, enriched: Enriched) -> dict[Place, float]:
    """Return the mean size of the move at the nodes round each probe."""
    space, probes = rich.space, solution.problem.report.probes
    around = at_root_points(solution.space, probes).absolute()
    gather = enriched.from_plain.absolute().transposed
    pairs: dict[Place, tuple[Array, Array]] = {("pressure",): (solution.pressure, rich.pressure)}
    pairs |= {("velocity", a): pair for a, pair in enumerate(zip(solution.velocity.T, rich.velocity.T))}
    pairs |= {(name,): (field, rich.scalars[name]) for name, field in solution.scalars.items()}
    weights, moves = gather(np.ones(space.owned_count)), dict[Place, float]()
    free = solution.equations.constraints.project(np.ones_like(solution.state))[
        :, solution.equations.layout.velocity
    ]
    is_off_the_walls = around(np.abs(free).sum(axis=1)) > _OFF_THE_WALL
    for key, (plain, better) in pairs.items() if len(probes) else ():
        sizes = around(gather(np.abs(better - enriched.from_plain(plain))) / weights)
        sizes = space.comm.bcast(sizes * is_off_the_walls if key[0] == "velocity" else sizes)
        moves |= {("probes", index, *key): size for index, size in enumerate(sizes.tolist())}
    return moves


def _notes(
    solution: Solution,
    results: dict[Place, Result],
    singular: set[Place],
    unsettled: list[Place],
    is_regular: bool,
    jumps: list[str],
) -> list[str]:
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
