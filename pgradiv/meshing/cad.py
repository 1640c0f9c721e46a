"""A CAD model in Gmsh: its solids, and the names of its parts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np

from pgradiv.meshing.cad_units import iges_metres, keep_unit
from pgradiv.meshing.request import Findings
from pgradiv.meshing.skin import scratch_model
from pgradiv.meshing.step_file import Colour, StepFile, unescaped
from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import InputError, format_point
from pgradiv.runtime.text import decode

_SEWN_GAPS = (1e-6, 3e-5, 1e-3)  # of the model's size, tried in turn
# What programs call a part that its author has not named.
_NO_NAME = re.compile(r"(?i)(none|shapes|solid|face|shell|compound|open cascade .*|=>.*|#?\d+)?")
Part = tuple[int, int]  # Gmsh's dimension and number


@dataclass
class Model:
    faces: dict[int, str]  # names, by Gmsh's number
    solids: dict[int, str]  # likewise, in the model's own order

    @property
    def bounds(self) -> list[tuple[str, list[int]]]:
        """List each solid's name and its faces."""
        return [(name, faces_of(solid)) for solid, name in self.solids.items()]


def faces_of(solid: int) -> list[int]:
    return [tag for _, tag in gmsh.model.getBoundary([(3, solid)], oriented=False)]


def open_model(path: Path, found: Findings) -> Model:
    """Its coordinates stay in the file's own unit. Solids that touch come to share their faces."""
    model, occ = gmsh.model, gmsh.model.occ
    names = _imported(path, found.notes)
    if not (solids := model.getEntities(3)):
        raise InputError("it has no solid, and its faces enclose none. Export the fluid's volume as a solid.")
    whole = {names.get(solid) for solid in solids}  # A face without a name of its own may get its solid's.
    faces = {tag: name for (dim, tag), name in names.items() if dim == 2 and name not in whole}
    owners = {tag: names.get((3, tag), f"solid{number}") for number, (_, tag) in enumerate(solids, start=1)}
    if len(solids) > 1:
        volumes = [occ.getMass(*solid) for solid in solids]
        pieces, faces = fragmented(solids, faces)
        owners = _owners(pieces, list(owners.values()), volumes, found.notes)
    bounding = sorted({face for solid in owners for face in faces_of(solid)})
    if loose := [face for face in model.getEntities(2) if face[1] not in bounding]:
        _leave_out(loose, list(owners), found)
    return Model({face: faces.get(face, f"face{face}") for face in bounding}, owners)


def fragmented(parts: Sequence[Part], names: dict[int, str]) -> tuple[list[list[Part]], dict[int, str]]:
    """Cut the parts by each other, so that they share what they have in common. That renumbers the faces.

    Return each part's pieces, and the `names` of the faces under their new numbers.
    """
    model, tolerance = gmsh.model, _SEWN_GAPS[1] * _size()

    def box(face: Part) -> Array:
        return np.array(model.getBoundingBox(*face)) * [-1, -1, -1, 1, 1, 1]  # larger for a larger face

    model.occ.synchronize()
    faces = [(box(face), model.getType(*face), names.get(face[1])) for face in model.getEntities(2)]
    pieces, result = model.occ.fragment(parts, [])[1], {}
    model.occ.synchronize()
    for face in model.getEntities(2) if names else ():
        own, kind = box(face), model.getType(*face)
        holders = [
            (old.sum(), name) for old, its, name in faces if its == kind and (own < old + tolerance).all()
        ]
        if name := min(holders, key=lambda pair: (pair[0], not pair[1]), default=(0, None))[1]:
            result[face[1]] = name
    return pieces, result


def _imported(path: Path, notes: list[str]) -> dict[Part, str]:
    """Return the names that the file gives."""
    suffix, originals = path.suffix.lower(), []
    if suffix in (".step", ".stp"):
        file = StepFile(decode(path.read_bytes()))
        keep_unit(file.metres, True, notes)
        originals = _originals(*file.coloured(_is_name))
    else:
        keep_unit(None if suffix == ".brep" else iges_metres(path.read_bytes()), False, notes)
    _load(path)
    names = {part: _label(part) for part in gmsh.model.getEntities(3) + gmsh.model.getEntities(2)}
    for solid in gmsh.model.getEntities(3) if originals else ():
        parts, areas = _parts_of(solid)
        alike = [
            (label != _label(solid), own)
            for label, their_areas, own in originals
            if len(their_areas) == len(areas) and np.allclose(their_areas, areas, rtol=1e-5, atol=0)
        ]
        own = min(alike, key=lambda pair: pair[0], default=(False, []))[1]
        names |= {part: name for part, name in zip(parts, own) if name}
    return {part: name for part, name in names.items() if _is_name(name)}


def _originals(text: str, colours: dict[Colour, tuple[int, str]]) -> list[tuple[str, Array, list[str]]]:
    """List each solid of a coloured STEP file by its label and its faces' areas, with its own and their
    names.

    Every copy that an assembly places has the same faces in the same order.
    """
    if not colours:
        return []
    with scratch_model():
        (path := Path("coloured.step")).write_text(text, encoding="utf-8")
        _load(path)
        originals = []
        for solid in gmsh.model.getEntities(3):
            parts, areas = _parts_of(solid)
            found = (colours.get(gmsh.model.getColor(*part)[:3], (0, "")) for part in parts)
            names = [name if dim == part[0] else "" for part, (dim, name) in zip(parts, found)]
            originals.append((_label(solid), areas, names))
        return originals


def _load(path: Path) -> None:
    occ = gmsh.model.occ
    try:
        occ.importShapes(str(path), highestDimOnly=False)
    except Exception:  # Gmsh raises no narrower kind
        raise InputError("it is truncated, damaged or no CAD model. Export it again, as STEP.") from None
    for gap in _SEWN_GAPS:
        if not occ.getEntities(3):  # an IGES file usually has loose faces
            occ.healShapes(tolerance=gap * _size(), fixSmallEdges=False, fixSmallFaces=False)
    occ.synchronize()


def _parts_of(solid: Part) -> tuple[list[Part], Array]:
    """Return a solid followed by its faces, and their areas."""
    faces = [(2, face) for face in sorted(faces_of(solid[1]))]
    return [solid, *faces], np.array([gmsh.model.occ.getMass(*face) for face in faces])


def _label(part: Part) -> str:
    """Gmsh gives the path to a part through the model's assemblies."""
    return unescaped(gmsh.model.getEntityName(*part).rpartition("/")[2].strip())


def _owners(
    pieces: list[list[Part]], names: list[str], volumes: list[float], notes: list[str]
) -> dict[int, str]:
    """Name each piece after its solid, in the solids' order. The smaller of two gets what they overlap in."""
    owner: dict[int, int] = {}
    for index in np.argsort(volumes, kind="stable").tolist():
        for _, piece in pieces[index]:
            if (other := owner.setdefault(piece, index)) != index:
                place = format_point(np.round(gmsh.model.occ.getCenterOfMass(3, piece), 12) + 0.0)
                notes.append(
                    f"{names[index]} and {names[other]} overlap round {place}. That is {names[other]}."
                )
    firsts = {index: piece for piece, index in reversed(owner.items())}
    order = sorted(owner, key=lambda piece: (piece != firsts[owner[piece]], owner[piece]))
    return {piece: names[owner[piece]] for piece in order}


def _leave_out(loose: list[Part], solids: list[int], found: Findings) -> None:
    model = gmsh.model
    found.notes.append(f"Left out {len(loose):,} faces that belong to no solid.")
    for face in loose:
        middle = np.mean(model.getParametrizationBounds(*face), axis=0)
        place = model.getValue(*face, middle)
        is_skin = any(
            np.allclose(model.getClosestPoint(2, own, place)[0], place) for own in _near(place, solids)
        )
        if not is_skin and any(model.isInside(3, solid, place) for solid in solids):
            found.warn_of_sheet(place)
            break
    model.occ.remove(loose, recursive=True)
    model.occ.synchronize()


def _near(place: Array, solids: list[int]) -> list[int]:
    """List the solids' faces whose boxes hold a place."""
    faces = [face for solid in solids for face in faces_of(solid)]
    boxes = np.array([gmsh.model.getBoundingBox(2, face) for face in faces])
    return [face for face, box in zip(faces, boxes) if ((box[:3] <= place) & (place <= box[3:])).all()]


def _size() -> float:
    boxes = [gmsh.model.occ.getBoundingBox(*face) for face in gmsh.model.occ.getEntities(2)]
    return max((box[axis + 3] - box[axis] for box in boxes for axis in range(3)), default=1.0)


def _is_name(name: str) -> bool:
    return not _NO_NAME.fullmatch(name.strip())
