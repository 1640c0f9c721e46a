"""A CAD model in Gmsh: its unit, its solids, and the names of its parts."""

import re
from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np

from pgradiv.errors import InputError
from pgradiv.mesh.geometry.step_names import Part, step_names
from pgradiv.mesh.geometry.surface import Array

# By OpenCASCADE's word for each: its name, and its length in metres.
_UNITS = {
    "M": ("metres", 1.0),
    "CM": ("centimetres", 0.01),
    "MM": ("millimetres", 1e-3),
    "UM": ("micrometres", 1e-6),
    "INCH": ("inches", 0.0254),
    "FT": ("feet", 0.3048),
}
_STEP_UNITS = {"INCH": "INCH", "FOOT": "FT", "MILLI": "MM", "CENTI": "CM", "MICRO": "UM", "METRE": "M"}
_IGES_UNITS = {"1": "INCH", "2": "MM", "4": "FT", "6": "M", "9": "UM", "10": "CM"}
_SEWN_GAPS = (1e-6, 3e-5, 1e-3)  # of the model's size, tried in turn
_STEP = (".step", ".stp")
_IGES_UNIT_FIELD = 13  # of the global section, from 0
# What programs call a part that its author has not named.
_NO_NAME = re.compile(r"(?i)(none|shapes|solid|face|shell|compound|open cascade .*|=>.*|#?\d+)?")


@dataclass
class Model:
    faces: dict[int, str]  # names, by Gmsh's number
    solids: list[tuple[str, list[int]]]  # each with its faces


def open_model(path: Path, notes: list[str]) -> Model:
    """Its coordinates stay in the file's own unit. Solids that touch come to share their faces."""
    if unit := _declared_unit(path):
        name, metres = _UNITS[unit]
        notes.append(f"The model is in {name}." + f" `scale = {metres:g}` gives metres." * (unit != "M"))
        if path.suffix.lower() in _STEP:  # OpenCASCADE would convert to millimetres
            gmsh.option.setString("Geometry.OCCTargetUnit", unit)
        else:
            gmsh.option.setNumber("Geometry.OCCScaling", _UNITS["MM"][1] / metres)
    else:
        notes.append("The model declares no unit.")
    model, occ = gmsh.model, gmsh.model.occ
    try:
        occ.importShapes(str(path), highestDimOnly=False)
    except Exception:  # Gmsh raises no narrower kind
        raise InputError("it is truncated, damaged or no CAD model. Export it again, as STEP.") from None
    for gap in _SEWN_GAPS:
        if not occ.getEntities(3):  # an IGES file usually has loose faces
            occ.healShapes(tolerance=gap * _size(), fixSmallEdges=False, fixSmallFaces=False)
    occ.synchronize()
    if not (solids := model.getEntities(3)):
        raise InputError("it has no solid, and its faces enclose none. Export the fluid's volume as a solid.")
    parts = solids + model.getEntities(2)
    names = {part: name for part in parts if (name := _own_name(part))}
    if path.suffix.lower() in _STEP:
        names |= step_names(path.read_bytes().decode(errors="replace"), _is_name, notes)
    if len(solids) > 1:
        names = _joined(solids, names)
    faces_of = {
        solid: [tag for _, tag in model.getBoundary([solid], oriented=False)]
        for solid in model.getEntities(3)
    }
    faces = sorted({face for own in faces_of.values() for face in own})
    if loose := [face for face in model.getEntities(2) if face[1] not in faces]:
        notes.append(f"Left out {len(loose):,} faces that belong to no solid.")
        model.removeEntities(loose, recursive=True)
    # A face without a name of its own may get its solid's.
    whole = {names.get(solid) for solid in faces_of}
    return Model(
        {f: names[2, f] if names.get((2, f)) not in {None, *whole} else f"face{f}" for f in faces},
        [(names.get(solid, f"solid{i}"), own) for i, (solid, own) in enumerate(faces_of.items(), start=1)],
    )


def _joined(solids: list[Part], names: dict[Part, str]) -> dict[Part, str]:
    """Makes them share the faces where they touch. That splits some faces, and renumbers them."""
    model, tolerance = gmsh.model, _SEWN_GAPS[1] * _size()

    def box(face: Part) -> Array:
        return np.array(model.getBoundingBox(*face)) * [-1, -1, -1, 1, 1, 1]  # larger for a larger face

    faces = [(box(face), model.getType(*face), names.get(face)) for face in model.getEntities(2)]
    pieces = model.occ.fragment(solids, [])[1]
    model.occ.synchronize()
    result = {piece: names[solid] for solid, own in zip(solids, pieces) if solid in names for piece in own}
    for face in model.getEntities(2) if any(name for *_, name in faces) else ():
        own, kind = box(face), model.getType(*face)
        holders = [
            (old.sum(), name) for old, its, name in faces if its == kind and (own < old + tolerance).all()
        ]
        if name := min(holders, key=lambda pair: (pair[0], not pair[1]), default=(0, None))[1]:
            result[face] = name
    return result


def _size() -> float:
    boxes = [gmsh.model.occ.getBoundingBox(*face) for face in gmsh.model.occ.getEntities(2)]
    return max((box[axis + 3] - box[axis] for box in boxes for axis in range(3)), default=1.0)


def _own_name(part: Part) -> str:
    """Gmsh gives the path to a part through the model's assemblies."""
    name = gmsh.model.getEntityName(*part).rpartition("/")[2].strip()
    return name if _is_name(name) else ""


def _is_name(name: str) -> bool:
    return not _NO_NAME.fullmatch(name.strip())


def _declared_unit(path: Path) -> str | None:
    suffix, text = path.suffix.lower(), path.read_bytes().decode("latin-1").upper()
    if suffix in _STEP:
        # An inch is defined by a millimetre, so a file in inches has both.
        lengths = " ".join(entry for entry in text.split(";") if re.search(r"\bLENGTH_UNIT\s*\(", entry))
        return next((unit for word, unit in _STEP_UNITS.items() if word in lengths), None)
    if suffix in (".iges", ".igs"):
        header = "".join(line[:72] for line in text.splitlines() if line[72:73] == "G")
        # A text is its length, an H and its letters, which may include commas.
        while match := re.search(r"(?:^|,)\s*(\d+)H", header):
            header = header[: match.start(1)] + "_" + header[match.end() + int(match[1]) :]
        fields = header.split(",")
        return _IGES_UNITS.get(fields[_IGES_UNIT_FIELD].strip()) if len(fields) > _IGES_UNIT_FIELD else None
    return None
