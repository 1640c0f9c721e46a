"""From a surface's or a CAD model's file to the bodies that are to be meshed."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import gmsh
import numpy as np

from pgradiv.meshing import CAD_MODELS, cad_fluids, ends, mending, skin, surface_fluids
from pgradiv.meshing.cad import Model, open_model
from pgradiv.meshing.features import Feature, features_of, points_on
from pgradiv.meshing.ports import Cavities, on_faces
from pgradiv.meshing.proximity import is_inside, nearest_on
from pgradiv.meshing.remeshing import remeshed
from pgradiv.meshing.request import BODY, FLUID, PART, SIDES, Findings, Port, Request
from pgradiv.meshing.sizing import Sizes
from pgradiv.meshing.spots import Spots, spots_at
from pgradiv.meshing.surface import SHARP, Array, Surface, connected, dot
from pgradiv.meshing.surface_files import read_surface
from pgradiv.runtime.errors import InputError, find_name, format_point

_NO_VOLUME = 1e-9  # of the cube round it
_ROUGH_CELLS = 40  # along a CAD model, in the triangles from which its widths are measured
_ROUGH_SIZE, _ROUGH_TRIANGLES = 0.6, 20_000  # on a small thing: their size in its radii, and their most
_BLUNT = np.cos(np.radians(20))
_UPSTREAM, _DOWNSTREAM, _ASIDE = 7.5, 15.5, 7.5  # the room round a body, in its widths


@dataclass
class Geometry:
    outline: Surface  # It closes each solid.
    detail: Surface  # It is true to the smallest things, but may have cracks.
    features: list[Feature]
    areas: Array  # each patch's true one
    solids: skin.Solids
    mesh_skin: Callable[[Sizes, int, Array], skin.Skin]  # from the sizes, the degree, and any earlier faults
    onto_patch: Callable[[int, Array], Array]  # moves points to the true surface
    shifts: tuple[Array, ...] = ()  # between the faces that are meshed alike
    ends: Array | None = None  # a mask of the patches that are known to be open ends
    groups: dict[str, list[int]] = field(default_factory=dict)  # of patches, beside those of their own names


def geometry_of(request: Request, found: Findings) -> Geometry:
    is_cad = Path(request.source).suffix.lower() in CAD_MODELS
    geometry = _of_model(request, found) if is_cad else _of_surface(request, found)
    names = geometry.outline.names
    is_end = np.array([bool(re.fullmatch(r"end\d+", name)) for name in names]) & geometry.outline.is_flat
    if request.fluid == "around":
        is_end = np.isin(names, SIDES)
        wet = [patch for name, own in geometry.solids if name == FLUID for patch in own if not is_end[patch]]
        geometry.groups = {BODY: wet} if any(names[patch] != BODY for patch in wet) else {}
        found.kinds = dict.fromkeys(SIDES, "symmetry") | {"xmin": "stream", "xmax": "outlet", BODY: "wall"}
    if is_end.any() and (request.fluid in ("around", "passages") or not is_cad):
        geometry.ends = is_end
    elif request.fluid is None and len(geometry.solids) == 1:
        _look_for_part(geometry, is_cad, request, found)
    return geometry


def closed_surface(request: Request, found: Findings) -> tuple[Surface, Array]:
    """Return the file's surface, mended and capped, in patches that face out of what it encloses.

    Also mark the patches that the file itself names.
    """
    surface = ends.with_holes_filled(mending.mended(read_surface(Path(request.source)), found), found.notes)
    surface = mending.without_flat_triangles(surface)
    whole = mending.facing_outwards(ends.loosely_capped(surface))
    if whole.volumes.sum() < _NO_VOLUME * whole.size**3:
        raise InputError("it encloses no volume. Give the whole wall round the fluid.")
    is_open, surface = len(whole) > len(surface), mending.in_patches(whole.only(np.arange(len(surface))))
    if is_open and request.is_solid:
        place = format_point(request.scaled(whole.centres[len(surface) :][0]))
        raise InputError(
            f'it is open near {place}, and `fluid = "{request.fluid}"` needs the closed surface of a solid. '
            "Close it or, if it is the wall round the fluid, leave that key out."
        )
    if not is_open and surface.names == ("",) and not request.is_solid:
        surface = ends.with_blunt_ends_opened(surface, found.notes)
    if (surface.sharing == 1).any():
        surface = replace(surface, names=tuple(name or "wall" for name in surface.names))
        return (surface := ends.capped(surface, request.extend, found.notes)), np.ones(len(surface.names))
    if request.extend:
        raise InputError("`extend` lengthens open ends, and it has none. Leave that key out.")
    areas = [float(f"{area:.5g}") for area in surface.sums(surface.areas)]
    centres = surface.sums(surface.areas[:, None] * surface.centres) / np.c_[areas] / surface.size
    order = np.lexsort((*centres.round(4).T[::-1], np.negative(areas)))
    surface = surface.repatched(np.argsort(order)[surface.patches])
    names = tuple(name or f"face{i}" for i, name in enumerate(surface.names, start=1))
    return replace(surface, names=names), np.array(surface.names) != ""


def _of_surface(request: Request, found: Findings) -> Geometry:
    surface, is_named = closed_surface(request, found)
    solids, mesh_skin = [(FLUID if request.is_solid else "solid1", list[int]())], None
    if request.fluid == "around":
        count, box = len(surface.names), request.box_round(surface.corners, (_UPSTREAM, _DOWNSTREAM, _ASIDE))
        whole, surface = surface, surface_fluids.in_box(surface, box, is_named, request)
        if find_name(BODY, request.solids):
            if not np.isclose(surface.sums(surface.areas)[:count].sum(), whole.areas.sum()):
                raise InputError("the `domain` cuts the body, and then only a CAD model can be a solid zone.")
            solids.append((BODY, list(range(count))))
        surface = mending.facing_outwards(mending.oriented(surface))
    elif request.fluid == "passages":
        ports = _ports(_in_faces(surface), request, found)
        wetted = surface_fluids.wetted(surface, ports, is_named, request)
        surface = wetted.capped(wetted.part)
        solids[0][1].extend([*wetted.patches, *range(len(wetted.part.names), len(surface.names))])
        if find_name(PART, request.solids):
            solids.append((PART, np.unique(wetted.part.patches).tolist()))
            mesh_skin = partial(_capped_skin, wetted)
        else:
            surface = mending.outline_of(surface, solids[0][1])
    solids[0] = solids[0][0], solids[0][1] or np.unique(surface.patches).tolist()
    detail = mending.outline_of(surface, solids[0][1]) if mesh_skin else surface
    solids[:1] = [(solids[0][0], patches) for patches in _separate_pieces(detail) or [solids[0][1]]]

    def onto_patch(patch: int, points: Array) -> Array:
        return nearest_on(surface.corners[surface.patches == patch], points)[0]

    areas, mesh_skin = surface.sums(surface.areas), mesh_skin or partial(remeshed, surface)
    return Geometry(surface, surface, features_of(detail), areas, solids, mesh_skin, onto_patch)


def _separate_pieces(fluid: Surface) -> list[list[int]]:
    """List the patches round each piece of fluid, as Gmsh fills one at a time.

    Return nothing if it is one.
    """
    shell_of = connected(fluid.neighbours, len(fluid))
    volumes, firsts = np.bincount(shell_of, fluid.volumes), np.unique(shell_of, return_index=True)[1]
    outer = [shell for shell in np.argsort(volumes) if volumes[shell] > 0]
    if len(outer) < 2:
        return []
    owners = np.arange(len(volumes))
    for body in np.flatnonzero(volumes < 0):
        holders = (
            shell
            for shell in outer
            if is_inside(fluid.corners[shell_of == shell], fluid.centres[firsts[body]])
        )
        owners[body] = next(holders, outer[-1])
    return [np.unique(fluid.patches[owners[shell_of] == shell]).tolist() for shell in reversed(outer)]


def _capped_skin(wetted: surface_fluids.Wetted, sizes: Sizes, degree: int, faults: Array) -> skin.Skin:
    """Mmg takes no three sheets on one edge, so the caps are added afterwards."""
    made = remeshed(wetted.part, sizes, degree, faults)
    return replace(made, surface=wetted.capped(made.surface, sizes))


def fluid_model(request: Request, found: Findings) -> Model:
    """Open a CAD model in Gmsh, and make the fluid that is round it or in it."""
    model = open_model(Path(request.source), found)
    if request.fluid == "around":
        box = request.box_round(skin.tessellated(_names(model)).corners, (_UPSTREAM, _DOWNSTREAM, _ASIDE))
        model = cad_fluids.in_box(model, box, request)
    elif request.fluid == "passages":
        outline, patches = _outlines(model)[0], [face - 1 for _, faces in model.bounds for face in faces]
        outer = [patch for patch in patches if patches.count(patch) == 1]
        ports = _ports(_in_cad_faces(mending.outline_of(outline, outer)), request, found)
        model = cad_fluids.in_passages(model, ports, request)
    return model


def _of_model(request: Request, found: Findings) -> Geometry:
    model = fluid_model(request, found)
    areas = np.zeros(len(_names(model)))
    areas[np.subtract([*model.faces], 1)] = [gmsh.model.occ.getMass(2, face) for face in model.faces]
    solids = [(name, [face - 1 for face in faces]) for name, faces in model.bounds]

    def onto_patch(patch: int, points: Array) -> Array:
        return np.reshape(gmsh.model.getClosestPoint(2, patch + 1, points.ravel())[0], (-1, 3))

    shifts = tuple(map(skin.true_shift, request.shifts))

    def mesh_skin(sizes: Sizes, degree: int, faults: Array) -> skin.Skin:
        return skin.meshed(_names(model), sizes, degree, shifts)

    return Geometry(*_outlines(model), areas, solids, mesh_skin, onto_patch, shifts)


def _names(model: Model) -> tuple[str, ...]:
    return tuple(model.faces.get(face, "") for face in range(1, max(model.faces) + 1))


def _outlines(model: Model) -> tuple[Surface, Surface, list[Feature]]:
    """Return rough triangles that close a model's solids, its finest details, and its small things."""
    detail = skin.tessellated(_names(model))
    features, largest = features_of(detail), detail.size / _ROUGH_CELLS
    sizes = (
        max(_ROUGH_SIZE * f.radius, np.sqrt(2.5 * f.surface.areas.sum() / _ROUGH_TRIANGLES)) for f in features
    )
    spots = sum(
        (
            spots_at(points_on(f.surface, size), size)
            for f, size in zip(features, sizes)
            if size < largest / 3
        ),
        Spots(),
    )
    return skin.roughly_meshed(_names(model), largest, spots if len(spots) else None), detail, features


def _in_faces(surface: Surface) -> Surface:
    """Give each smooth face one patch, whatever names the file has.

    A flat face with a hole ends at blunter edges too, as a pipe's does that is cut at a slant.
    """
    cosines = dot(*surface.normals[surface.neighbours.T])
    is_level = cosines > 1 - 1e-6
    flat_of = connected(surface.neighbours[is_level], len(surface)).astype(np.int64)
    corners = np.unique(flat_of[:, None] * len(surface.points) + surface.triangles) // len(surface.points)
    counts = np.bincount(flat_of)
    edges = 3 * counts - np.bincount(flat_of[surface.neighbours[is_level, 0]], minlength=len(counts))
    has_hole = (np.bincount(corners) - edges + counts <= 0)[flat_of]  # by Euler's formula
    is_smooth = cosines > np.where(has_hole[surface.neighbours].any(axis=1), _BLUNT, SHARP)
    return surface.repatched(connected(surface.neighbours[is_smooth], len(surface)))


def _in_cad_faces(surface: Surface) -> Surface:
    """Give the surface a patch for each face of the CAD model.

    Rough triangles cannot tell a rounded edge from a chamfer, so the model's normals decide.
    """
    pairs = np.sort(surface.patches[surface.neighbours], axis=1)
    pairs, edges = np.unique(pairs, axis=0, return_index=True)

    def normal(patch: int, edge: int) -> Array:
        place = surface.points[surface.sides[surface.twins[edge, 0]]].mean(axis=0)
        return gmsh.model.getNormal(patch + 1, gmsh.model.getClosestPoint(2, patch + 1, place)[1])

    is_smooth = [
        abs(normal(a, edge) @ normal(b, edge)) > SHARP for (a, b), edge in zip(pairs.tolist(), edges)
    ]
    return surface.repatched(connected(pairs[is_smooth], len(surface.names))[surface.patches])


def _ports(part: Surface, request: Request, found: Findings) -> list[Port]:
    ports = on_faces(list(request.ports), part) or Cavities(part).chosen_ports(request, found.notes)
    places = ", ".join(format_point(request.scaled(port.point)) for port in ports)
    found.notes.append(f"The fluid fills the part between {len(ports)} ports, at {places}.")
    return ports


def _look_for_part(geometry: Geometry, is_cad: bool, request: Request, found: Findings) -> None:
    """A shape with a passage through it may be the solid part, and not the fluid that the user
    takes it for."""
    outline = mending.outline_of(geometry.outline, geometry.solids[0][1])
    if (outline.sharing != 2).any():
        return
    for passage in Cavities(_in_cad_faces(outline) if is_cad else _in_faces(outline)).passages:
        # A pin through the fluid is a straight passage too. Then only flow through its ends is suspect.
        patches = np.concatenate([outline.patches[rim.sides // 3] for rim in passage.rims])
        for patch in np.unique(patches if passage.is_straight else outline.patches):
            found.pierced.setdefault(outline.names[patch], request.scaled(passage.inner_point).tolist())
