"""A mesh of a surface or a CAD model, with no settings needed."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pgradiv.meshing import CAD_MODELS, mending, rims
from pgradiv.meshing.filling import Layers, fill
from pgradiv.meshing.geometries import Geometry, geometry_of
from pgradiv.meshing.layers import images_of, inward_moves, likely_openings
from pgradiv.meshing.proof import Comparison
from pgradiv.meshing.proximity import crossing, nearest_in_triangles
from pgradiv.meshing.request import Findings, Request
from pgradiv.meshing.sizing import BUDGET, Field, Passages
from pgradiv.meshing.skin import Skin, Solids
from pgradiv.meshing.spots import Allowance, SmallThings, Spots
from pgradiv.meshing.surface import Array, Surface, dot
from pgradiv.runtime.errors import InputError, find_name, format_point

_LAYERS = {1: 3, 2: 2}  # by degree
_MAX_CROSSINGS, _MAX_REFINEMENTS = 4, 3  # of meshing the surface again, where it crossed itself or fell short
_OVERSHOOT = 1.2  # of its allowance: a refinement that proves larger is dropped
_FOLDED = -0.9999  # the cosine between the normals of two neighbours that lie on each other
_MAX_SEARCHED = 1000  # triangles round a fault


@dataclass(frozen=True, eq=False)
class _Sizes:
    of_passages: Field
    spots: Spots
    of_study: Field | None  # It knows a small thing's surroundings, where the passages have few samples.

    def __call__(self, places: Array) -> Array:
        sizes = self.of_passages(places)
        sizes = sizes if self.of_study is None else np.minimum(sizes, self.of_study(places))
        return np.minimum(sizes, self.spots(places)) if len(self.spots) else sizes


def mesh(request: Request, found: Findings) -> None:
    """Leave the cells and their groups in Gmsh."""
    degree, is_cad = request.degree, Path(request.source).suffix.lower() in CAD_MODELS
    request.announce("reading and checking it")
    geometry = geometry_of(request, found)
    request.announce("measuring its passages")
    are_fluid = _are_fluid(geometry.solids, request.solids)
    outlines = [mending.outline_of(geometry.outline, patches) for _, patches in geometry.solids]
    fluids = [index for index, is_fluid in enumerate(are_fluid) if is_fluid]
    names = {geometry.solids[index][0] for index in fluids}
    passages = Passages.of(outlines, are_fluid)
    wanted = Field(passages.points, passages.sizes(degree))
    things = SmallThings(geometry.features, [outlines[index] for index in fluids], wanted, degree)
    allowance = Allowance(request, _layer_count(request, len(names), passages, things, is_cad))
    on_walls, inside = _sizes(request, passages, allowance.layers, found.notes)
    unknowns: float = passages.unknowns(on_walls, degree, allowance.layers)
    request.require_room(unknowns)
    sizes = _Sizes(Field(passages.points, on_walls), things.spots(allowance, unknowns, found), inside)
    made, sizes, comparison = _proven_skin(geometry, sizes, allowance, unknowns, is_cad)
    unknowns = max(unknowns, allowance.of_skin(made.surface))
    inner_sizes = inside or (sizes.spots if len(sizes.spots) else None)
    is_opening = geometry.ends
    if len(names) == 1:
        if is_opening is None:
            wetted = (mending.outline_of(made.surface, geometry.solids[index][1]) for index in fluids)
            is_opening = np.any([likely_openings(own, passages.fluid_widths) for own in wetted], axis=0)
        found.openings = [made.surface.names[patch] for patch in np.flatnonzero(is_opening)]
    if request.rims:
        request.announce("giving its cells sides where the tests of `where` change", unknowns)
        made = rims.with_rims(made, geometry, inner_sizes, request)
    solids, layers = made.pieces or geometry.solids, None
    origins = np.arange(len(made.surface.names)) if made.origins is None else made.origins
    if (count := allowance.layers) and is_opening is not None:
        request.announce(f"laying {count} layer{'s' * (count > 1)} of prisms on its walls", unknowns)
        bodies = [index for index, (name, _) in enumerate(solids) if name in names]
        is_opening = np.append(is_opening, True)[origins]
        layers = _layers(
            count, made, solids, bodies, is_opening, passages, request, geometry.shifts, found.notes
        )
    request.announce("filling it with tetrahedra", unknowns)
    groups = {name: np.flatnonzero(np.isin(origins, own)).tolist() for name, own in geometry.groups.items()}
    fill(made, solids, groups, layers, inner_sizes, inside is None, degree, found.notes)
    found.warnings += comparison.warnings(
        {patch: origins[patch] for patch in np.unique(made.surface.patches)}
    )


def _layers(
    count: int,
    made: Skin,
    solids: Solids,
    bodies: list[int],
    is_opening: Array,
    passages: Passages,
    request: Request,
    shifts: tuple[Array, ...],
    notes: list[str],
) -> Layers | None:
    """The fluid may be in several `bodies`. The layers pass through the sheets between those."""
    surface, counts = made.surface, np.bincount(np.concatenate([solids[index][1] for index in bodies]))
    wetted = mending.outline_of(surface, np.flatnonzero(counts == 1).tolist())
    sheets = surface.only(np.isin(surface.patches, np.flatnonzero(counts == 2)))
    images, is_periodic = images_of(wetted, shifts)
    if (is_opening := is_opening | is_periodic)[wetted.patches].all():
        return None
    whole = wetted.added(np.zeros((0, 3)), sheets.triangles, sheets.patches)
    if (
        moves := inward_moves(whole, is_opening, passages.fluid_widths, images, made.guides, request)
    ) is None:
        notes.append("Its walls are too sharply folded for layers of prisms, so it has none.")
        return None
    return Layers(count, bodies, wetted, moves, is_opening)


def _proven_skin(
    geometry: Geometry, sizes: _Sizes, allowance: Allowance, spent: float, is_cad: bool
) -> tuple[Skin, _Sizes, Comparison]:
    """Mesh the surface, again and finer where it crosses itself or falls short of the file's."""
    request, crossings, refinements, best = allowance.request, 0, 0, None
    first_sizes, earlier = sizes, np.zeros((0, 3))
    while True:
        cells = np.append(sizes.of_passages.values, sizes.spots.sizes)
        stage = f"meshing its surface{' again' * bool(crossings + refinements)}"
        request.announce(
            f"{stage}, with cells of {request.lengths(cells.min(), cells.max())}", allowance.most
        )
        made = geometry.mesh_skin(sizes, request.degree, earlier)
        if len(faults := _faults(made.surface, geometry.solids)):
            crossings += 1
            is_own = not is_cad and _crosses_near(geometry.outline, faults[0], sizes(faults[:1])[0])
            if best is not None and (is_own or crossings == _MAX_CROSSINGS):
                return best
            if is_own or crossings == _MAX_CROSSINGS:
                raise InputError(
                    f"its surface touches or crosses itself at {format_point(faults[0])}. "
                    "Part the two sheets there, or remove the fold."
                )
            finer, earlier = Spots(faults, sizes(faults) / 2.5), np.vstack([earlier, faults])
        else:
            unknowns = max(spent, allowance.of_skin(made.surface))
            if best is not None and unknowns > _OVERSHOOT * allowance.for_areas:
                return best
            request.require_room(unknowns)
            best = made, sizes, Comparison(geometry, made, first_sizes, request)
            refinements += 1
            is_done = refinements > _MAX_REFINEMENTS or request.sizes is not None
            if is_done or not len(finer := best[2].finer_spots(sizes, allowance, unknowns)):
                return best
        sizes = replace(sizes, spots=sizes.spots + finer)


def _are_fluid(bodies: Solids, solids: tuple[str, ...]) -> list[bool]:
    """Tell for each body whether it is fluid. If none is, the problem will say so."""
    keys = ([name, str(number)] for number, (name, _) in enumerate(bodies, start=1))
    dry = {own[0] for own in keys if any(find_name(solid, own) for solid in solids)}
    are_fluid = [name not in dry for name, _ in bodies]
    return are_fluid if any(are_fluid) else [True] * len(are_fluid)


def _layer_count(request: Request, fluids: int, passages: Passages, things: SmallThings, is_cad: bool) -> int:
    degree = request.degree
    if fluids > 1:
        if request.layers:
            raise InputError(
                "`layers` needs one solid of fluid, and the model has several. Leave that key out."
            )
        return 0
    if request.layers is not None:
        return request.layers
    # Where narrow gaps or small things take up the cells, those serve better there than in layers.
    in_gaps = passages.unknowns(passages.sizes(degree), degree, _LAYERS[degree]) * is_cad
    round_things = things.fewest_unknowns(Allowance(replace(request, size=1), _LAYERS[degree]))
    return 0 if max(in_gaps, round_things) > 2 * BUDGET else _LAYERS[degree]


def _sizes(request: Request, passages: Passages, layers: int, notes: list[str]) -> tuple[Array, Field | None]:
    """Return the sizes at the walls' samples and, unless they just follow from those, inside."""
    if request.sizes is not None:
        given = Field(request.sizes[:, :3], request.sizes[:, 3])
        return passages.graded(given(passages.points)), given
    sizes = passages.affordable_sizes(request.degree, layers)
    is_limited = (sizes > 1.2 * passages.sizes(request.degree))[passages.is_fluid].any()
    sizes = request.size * np.minimum(sizes, request.cell_size or np.inf)
    if is_limited:
        counts, areas = (passages.widths / sizes)[passages.is_fluid], passages.areas[passages.is_fluid]
        fewest = np.sort(counts)[np.searchsorted(np.cumsum(areas[counts.argsort()]), 0.02 * areas.sum())]
        notes.append(
            f"To keep the mesh small, its narrowest passages have only {fewest:.2g} cells across. "
            "A smaller `mesh_size` or `cell_size` refines it."
        )
    return sizes, None


def _faults(surface: Surface, solids: Solids) -> Array:
    """Return the places where a solid's surface is not closed, folds or crosses itself."""
    places = [surface.centres[crossing(surface)]]
    for _, patches in solids:
        own = mending.oriented(surface.only(np.isin(surface.patches, patches)))
        folded = own.twins[dot(*own.normals[own.neighbours.T]) < _FOLDED, 0]
        places.append(own.points[own.sides[[*np.flatnonzero(own.sharing != 2), *folded]]].mean(axis=1))
    return np.concatenate(places)


def _crosses_near(surface: Surface, place: Array, reach: float) -> bool:
    """If the file's own triangles do, smaller cells cannot help."""
    gaps = np.linalg.norm(nearest_in_triangles(surface.corners, place) - place, axis=1)
    return bool(
        crossing(surface.only(np.argsort(gaps)[: np.clip((gaps < reach).sum(), 2, _MAX_SEARCHED)])).any()
    )
