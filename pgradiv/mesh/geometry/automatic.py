"""A mesh of a surface or a CAD model, with no settings needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import gmsh
import numpy as np

from pgradiv.errors import InputError, find_name, format_point
from pgradiv.mesh.geometry import CAD_MODELS, ends, mending, skin
from pgradiv.mesh.geometry.cad import open_model
from pgradiv.mesh.geometry.filling import Layers, Solids, fill
from pgradiv.mesh.geometry.layers import inward_moves, likely_openings
from pgradiv.mesh.geometry.proximity import crossing, nearest_in_triangles
from pgradiv.mesh.geometry.remeshing import remeshed
from pgradiv.mesh.geometry.request import Request
from pgradiv.mesh.geometry.sizing import BUDGET, Field, Passages
from pgradiv.mesh.geometry.surface import Array, Surface, dot
from pgradiv.mesh.geometry.surface_files import read_surface

_LAYERS = {1: 3, 2: 2}  # by degree
_ROUGH_CELLS = 40  # along a CAD model, in the triangles from which its widths are measured
_MAX_TRIES = 4  # of meshing the surface, each time finer where it crossed itself
_FOLDED = -0.9999  # the cosine between the normals of two neighbours that lie on each other
_MAX_SEARCHED = 1000  # triangles round a fault
_NO_VOLUME = 1e-9  # of the cube round it


@dataclass
class _Geometry:
    outline: Surface
    solids: Solids
    mesh_skin: Callable[[Field, int], skin.Skin]
    ends: Array | None = None  # a mask of the patches that are open ends, if it has any


def mesh(request: Request, notes: list[str]) -> list[str]:
    """Leaves the cells and their groups in Gmsh. Returns the names of the patches that look like openings."""
    path, degree = Path(request.source), request.degree
    is_cad = path.suffix.lower() in CAD_MODELS
    request.announce("reading and checking it")
    geometry = _cad_model(path, notes) if is_cad else _scan(path, request.extend, notes)
    request.announce("measuring its passages")
    are_fluid = _are_fluid(geometry, request.solids)
    fluids = [patches for (_, patches), is_fluid in zip(geometry.solids, are_fluid) if is_fluid]
    passages = Passages.of(
        [_outline_of(geometry.outline, patches) for _, patches in geometry.solids], are_fluid
    )
    count = _layer_count(request, len(fluids), passages, is_cad)
    sizes, inner_sizes = _sizes(request, passages, count, notes)
    for tries_left in reversed(range(_MAX_TRIES)):
        unknowns = passages.unknowns(sizes, degree, count)
        request.require_room(unknowns)
        request.announce(
            f"meshing its surface, with cells of {request.lengths(sizes.min(), sizes.max())}", unknowns
        )
        made = geometry.mesh_skin(Field(passages.points, sizes), degree)
        if not len(faults := _faults(made.surface, geometry.solids)):
            break
        if not tries_left or (not is_cad and _crosses_near(geometry.outline, faults[0], sizes.max())):
            raise InputError(
                f"its surface touches or crosses itself at {format_point(faults[0])}. "
                "Part the two sheets there, or remove the fold."
            )
        near = np.linalg.norm(Field(faults, faults)(passages.points) - passages.points, axis=1) < sizes
        sizes = passages.graded(np.where(near, sizes / 2, sizes))
    layers, is_opening, widths = None, geometry.ends, passages.fluid_widths
    if len(fluids) == 1:
        wetted = _outline_of(made.surface, fluids[0])
        is_opening = likely_openings(wetted, widths) if is_opening is None else is_opening
    if count and is_opening is not None:
        request.announce(f"laying {count} layer{'s' * (count > 1)} of prisms on its walls", unknowns)
        if (moves := inward_moves(wetted, is_opening, widths)) is not None:
            layers = Layers(count, are_fluid.index(True) + 1, wetted, moves, is_opening)
        else:
            notes.append("Its walls are too sharply folded for layers of prisms, so it has none.")
    if len(geometry.solids) == 1:
        made.surface = wetted
    request.announce("filling it with tetrahedra", unknowns)
    fill(made, geometry.solids, layers, inner_sizes, degree)
    return [] if is_opening is None else [made.surface.names[patch] for patch in np.flatnonzero(is_opening)]


def closed_surface(path: Path, extend: float, notes: list[str]) -> Surface:
    """The file's surface, mended and capped, in named patches that face out of the fluid."""
    surface = ends.with_holes_filled(mending.mended(read_surface(path), notes), notes)
    surface = mending.without_flat_triangles(surface)
    whole = mending.facing_outwards(ends.loosely_capped(surface))
    if whole.volumes.sum() < _NO_VOLUME * whole.size**3:
        raise InputError("it encloses no volume. Give the whole wall round the fluid.")
    is_open, surface = len(whole) > len(surface), mending.in_patches(whole.only(np.arange(len(surface))))
    if not is_open and surface.names == ("",):
        surface = ends.with_blunt_ends_opened(surface, notes)
    if (surface.sharing == 1).any():
        return ends.capped(
            replace(surface, names=tuple(name or "wall" for name in surface.names)), extend, notes
        )
    if extend:
        raise InputError("`extend` lengthens open ends, and it has none. Leave that key out.")
    areas = [float(f"{area:.5g}") for area in surface.sums(surface.areas)]
    centres = surface.sums(surface.areas[:, None] * surface.centres) / np.c_[areas] / surface.size
    order = np.lexsort((*centres.round(4).T[::-1], np.negative(areas)))
    surface = surface.repatched(np.argsort(order)[surface.patches])
    return replace(surface, names=tuple(name or f"face{i}" for i, name in enumerate(surface.names, start=1)))


def _scan(path: Path, extend: float, notes: list[str]) -> _Geometry:
    surface = closed_surface(path, extend, notes)
    is_end = (
        np.array([name.startswith("end") and name[3:].isdigit() for name in surface.names]) & surface.is_flat
    )
    solids = [("solid1", np.unique(surface.patches).tolist())]
    return _Geometry(surface, solids, partial(remeshed, surface), is_end if is_end.any() else None)


def _cad_model(path: Path, notes: list[str]) -> _Geometry:
    model = open_model(path, notes)
    names = tuple(model.faces.get(face, "") for face in range(1, max(model.faces) + 1))
    mesh_skin = partial(skin.meshed, names)
    size = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max() / _ROUGH_CELLS
    skin.set_options({"MeshSizeMax": size, "MeshSizeMin": size / 3, "MeshSizeFromCurvature": 12})
    solids = [(name, [face - 1 for face in faces]) for name, faces in model.solids]
    return _Geometry(mesh_skin(None, 1).surface, solids, mesh_skin)


def _outline_of(surface: Surface, patches: list[int]) -> Surface:
    return mending.facing_outwards(mending.oriented(surface.only(np.isin(surface.patches, patches))))


def _are_fluid(geometry: _Geometry, solids: tuple[str, ...]) -> list[bool]:
    """By body. If none is, the problem will say so."""
    keys = ([name, str(number)] for number, (name, _) in enumerate(geometry.solids, start=1))
    are_fluid = [not any(find_name(solid, own) for solid in solids) for own in keys]
    return are_fluid if any(are_fluid) else [True] * len(are_fluid)


def _layer_count(request: Request, fluids: int, passages: Passages, is_cad: bool) -> int:
    degree = request.degree
    if fluids > 1:
        if request.layers:
            raise InputError(
                "`layers` needs one solid of fluid, and the model has several. Leave that key out."
            )
        return 0
    if request.layers is not None:
        return request.layers
    # Where narrow gaps take up the cells, those serve better across the gaps than in layers.
    is_crowded = passages.unknowns(passages.sizes(degree), degree, _LAYERS[degree]) > 2 * BUDGET
    return 0 if is_cad and is_crowded else _LAYERS[degree]


def _sizes(request: Request, passages: Passages, layers: int, notes: list[str]) -> tuple[Array, Field | None]:
    """At the samples of the walls and, if they are not just to follow from those, inside."""
    if request.sizes is not None:
        given = Field(request.sizes[:, :3], request.sizes[:, 3])
        return passages.graded(given(passages.points)), given
    sizes = passages.affordable_sizes(request.degree, layers)
    is_limited = (sizes > 1.2 * passages.sizes(request.degree))[passages.is_fluid].any()
    sizes = request.size * np.minimum(sizes, request.cell_size or np.inf)
    if is_limited:
        fewest = np.quantile((passages.widths / sizes)[passages.is_fluid], 0.02)
        notes.append(
            f"To keep the mesh small, its narrowest passages have only {fewest:.2g} cells across. "
            "A smaller `mesh_size` or `cell_size` refines it."
        )
    return sizes, None


def _faults(surface: Surface, solids: Solids) -> Array:
    """The places where a solid's surface is not closed, folds or crosses itself."""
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
