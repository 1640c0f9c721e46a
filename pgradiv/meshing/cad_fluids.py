"""Making the fluid of a CAD model that is a solid: the passages through it, or a box round it."""

import re

import gmsh
import numpy as np

from pgradiv.meshing.cad import Model, Part, faces_of, fragmented
from pgradiv.meshing.request import BODY, FLUID, PART, SIDES, Port, Request
from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import find_name

_ON_SIDE = 1e-6  # of the box's size


def in_passages(model: Model, ports: list[Port], request: Request) -> Model:
    """Cap the ports, and keep what lies between the caps."""
    occ, (low, high) = gmsh.model.occ, np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    size, solids = float(np.linalg.norm(high - low)), [(3, solid) for solid in model.solids]
    caps = [_cap(port, solids, 2 * size, request) for port in ports]
    pieces, names = fragmented(
        [(3, occ.addBox(*(low - size), *(high - low + 2 * size))), *solids, *caps], model.faces
    )
    owners, capped = (
        _owners(model, pieces, PART, request),
        [{tag for _, tag in own} for own in pieces[-len(caps) :]],
    )
    voids = [tag for _, tag in pieces[0] if tag not in owners]
    voids.remove(max(voids, key=lambda void: np.ptp(gmsh.model.getBoundingBox(3, void))))  # the outside
    fluids = [void for void in voids if set().union(*capped) & set(faces_of(void))]
    wet = {face for fluid in fluids for face in faces_of(fluid)}
    for port in (port for port, faces in zip(ports, capped) if not faces & wet):
        raise request.leak_behind(port)
    names |= {face: "wall" for face in wet if not _is_own(names.get(face))}
    order = Port.in_order(ports, [sum(occ.getMass(2, face) for face in faces) for faces in capped])
    names |= {face: f"end{number}" for number, index in enumerate(order, start=1) for face in capped[index]}
    return _only(dict.fromkeys(fluids, FLUID) | {tag: name for tag, name in owners.items() if name}, names)


def in_box(model: Model, box: Array, request: Request) -> Model:
    """Keep what the bodies leave of a box, (lower or upper, direction)."""
    outer = (3, gmsh.model.occ.addBox(*box[0], *(box[1] - box[0])))
    pieces, names = fragmented([outer, *((3, solid) for solid in model.solids)], model.faces)
    owners, inside, sides = (
        _owners(model, pieces, BODY, request),
        [tag for _, tag in pieces[0]],
        dict[int, str](),
    )
    for face in {face for piece in inside for face in faces_of(piece)}:
        own = np.reshape(gmsh.model.getBoundingBox(2, face), (2, 3))
        is_on = np.abs(own[:, None] - box).max(axis=0) < _ON_SIDE * np.ptp(box, axis=0).max() + 1e-6
        if is_on.any():
            sides[face] = SIDES[is_on.T.argmax()]
    fluids = [piece for piece in inside if piece not in owners and sides.keys() & set(faces_of(piece))]
    kept = {tag: name for tag, name in owners.items() if name and tag in inside}
    wet = {face for fluid in fluids for face in faces_of(fluid)} - set(sides)
    if not wet:
        raise request.nothing_in_domain()
    names |= {face: BODY for face in wet if not _is_own(names.get(face))}
    return _only(dict.fromkeys(fluids, FLUID) | kept, names | sides)


def _cap(port: Port, solids: list[Part], reach: float, request: Request) -> Part:
    """Return the piece of the port's plane that the part leaves round its point."""
    occ, model = gmsh.model.occ, gmsh.model
    disc = occ.addDisk(*port.point, reach, reach, zAxis=port.normal.tolist())
    pieces = occ.cut([(2, disc)], solids, removeTool=False)[0]
    occ.synchronize()
    holding = [piece for piece in pieces if model.isInside(*piece, port.point.tolist())]
    if not holding or np.ptp(np.reshape(model.getBoundingBox(*holding[0]), (2, 3)), axis=0).max() > reach:
        raise request.no_opening_at(port)
    occ.remove([piece for piece in pieces if piece != holding[0]], recursive=True)
    return holding[0]


def _owners(model: Model, pieces: list[list[Part]], word: str, request: Request) -> dict[int, str]:
    """Name the solids' pieces as the case's solid zones do, by their own names or by `word`, or else not."""
    owners: dict[int, str] = {}
    for name, own in zip(model.solids.values(), pieces[1:]):
        zone = next((each for each in (name, word) if find_name(each, request.solids)), "")
        owners |= {tag: zone for _, tag in own}
    return owners


def _is_own(name: str | None) -> bool:
    return name is not None and not re.fullmatch(r"face\d+", name)


def _only(solids: dict[int, str], names: dict[int, str]) -> Model:
    occ = gmsh.model.occ
    occ.remove([solid for solid in occ.getEntities(3) if solid[1] not in solids], recursive=True)
    occ.synchronize()
    faces = sorted({face for solid in solids for face in faces_of(solid)})
    occ.remove([face for face in occ.getEntities(2) if face[1] not in faces], recursive=True)
    occ.synchronize()
    return Model({face: names.get(face, f"face{face}") for face in faces}, solids)
