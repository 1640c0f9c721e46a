"""Moving a mesh's nodes from the geometry that it was made of to a similar one.

The geometry's points move first. Their moves are carried along its curves, those across its faces, and those
through the volume.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

import gmsh
import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from pgradiv.meshing import SCRIPTS
from pgradiv.meshing.curving import all_points, cell_blocks
from pgradiv.meshing.request import Findings, Request
from pgradiv.meshing.scripted import scaling
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

Entity = tuple[int, int]  # its dimension and its number
Extension = Callable[[Array], Array]
_SAMPLES = 1000  # along a curve
_SOLVED, _MAX_ITERATIONS = 1e-11, 5000
_KINDS = ("points", "curves", "faces", "volumes")


def moves_to(request: Request) -> Array:
    """Return (geometry, node, direction): the nodes' places, and then their moves to each other geometry.

    The moves are NaN for one that has another topology, or that cannot be built.
    """
    assert request.made is not None
    Path("made.msh").write_bytes(request.made)
    gmsh.merge("made.msh")
    nodes = _Nodes(Path(request.source).suffix.lower() in SCRIPTS)
    _open(request)
    follower, topology, boxes, rows = _Follower(nodes, scaling()), _topology(), _boxes(), [nodes.points]
    for other in request.others:
        try:
            _open(other)
            numbers = _counterparts(topology, boxes)
            rows.append(np.nan * nodes.points if numbers is None else follower.moves(numbers))
        except Exception:  # Gmsh raises no narrower kind
            rows.append(np.nan * nodes.points)
    return np.array(rows)[:, nodes.used]


def _open(request: Request) -> None:
    gmsh.clear()
    gmsh.onelab.clear()
    if Path(request.source).suffix.lower() in SCRIPTS:
        gmsh.merge(request.source)
    else:
        from pgradiv.meshing.geometries import fluid_model

        fluid_model(request, Findings(request.scale, request.fluid == "around"))


def _topology() -> dict[Entity, list[Entity]]:
    return {entity: sorted(_rim_of(entity)) for entity in gmsh.model.getEntities()}


def _boxes() -> dict[Entity, tuple[float, ...]]:
    return {entity: gmsh.model.getBoundingBox(*entity) for entity in gmsh.model.getEntities()}


def _counterparts(
    topology: dict[Entity, list[Entity]], boxes: dict[Entity, tuple]
) -> dict[Entity, int] | None:
    """Return the present model's number for each entity of an earlier one, or None for another topology.

    OpenCASCADE may number like parts in another order, so the nearest ones are tried first.
    """
    present, their_boxes, nearest = _topology(), _boxes(), dict[Entity, int]()
    for dim in range(len(_KINDS)):
        old, new = ([entity for entity in own if entity[0] == dim] for own in (topology, present))
        if len(old) != len(new):
            return None
        gaps = cdist(
            *(np.reshape([b[e] for e in own], (-1, 6)) for b, own in ((boxes, old), (their_boxes, new)))
        )
        nearest |= {old[i]: new[j][1] for i, j in zip(*linear_sum_assignment(gaps**2))}
    for numbers in (nearest, {entity: entity[1] for entity in topology}):
        renamed = {(e[0], numbers[e]): sorted((r[0], numbers[r]) for r in rim) for e, rim in topology.items()}
        if renamed == present:
            return numbers
    return None


def _rim_of(entity: Entity) -> list[Entity]:
    below = gmsh.model.getAdjacencies(*entity)[1] if entity[0] else ()
    return [(entity[0] - 1, int(tag)) for tag in below]


class _Nodes:
    """What Gmsh's present mesh says. Arrays are by its numbers of the nodes."""

    def __init__(self, is_scripted: bool) -> None:
        mesh, self.dim, self.points = gmsh.model.mesh, gmsh.model.getDimension(), all_points()
        self.is_scripted, count = is_scripted, len(self.points)
        self.on = {
            entity: (
                mesh.getNodes(*entity, returnParametricCoord=False)[0]
                if is_scripted
                else np.unique(np.concatenate([np.zeros(0, int), *mesh.getElements(*entity)[2]]))
            ).astype(int)
            for entity in gmsh.model.getEntities()
            if entity[0] < self.dim
        }
        blocks = [(nodes, weights) for _, nodes, weights in cell_blocks(self.dim)]
        self.used = np.unique(np.concatenate([nodes.ravel() for nodes, _ in blocks]))
        self.is_vertex, pairs, entries = np.zeros(count, bool), [], []
        for nodes, weights in blocks:
            self.is_vertex[nodes[:, : weights.shape[1]]] = True
            pairs += [nodes[:, pair] for pair in combinations(range(weights.shape[1]), 2)]
            for node, corner in zip(*np.nonzero(np.abs(weights) > 1e-9)):
                entries.append((nodes[:, node], nodes[:, corner], np.full(len(nodes), weights[node, corner])))
        rows, columns, values = map(np.concatenate, zip(*entries))
        first = np.unique(rows * count + columns, return_index=True)[1]
        self.from_vertices = scipy.sparse.csr_matrix(
            (values[first], (rows[first], columns[first])), (count, count)
        )
        one, other = np.divmod(np.unique(np.sort(np.concatenate(pairs), axis=1) @ [count, 1]), count)
        # Short edges are stiff, so that small cells and thin layers keep their shapes.
        stiffness = 1 / ((self.points[one] - self.points[other]) ** 2).sum(axis=1)
        springs = scipy.sparse.csr_matrix((stiffness, (one, other)), (count, count))
        self.springs = springs + springs.T

    def extension(self, given: Array, free: Array) -> Extension:
        """Return the map from all nodes' moves to the `free` ones', which keeps an affine motion exactly."""
        inner, outer = free[self.is_vertex[free]], given[self.is_vertex[given]]
        rows = self.springs[inner]
        within, across = rows[:, inner], rows[:, outer]
        diagonal = (within @ np.ones(len(inner)) + across @ np.ones(len(outer))).clip(1e-300)[:, None]
        centre, span = self.points[given].mean(axis=0), np.ptp(self.points[given], axis=0).max() or 1
        basis = np.c_[(self.points - centre) / span, np.ones(len(self.points))]
        fit = np.linalg.pinv(basis[given], 1e-6)

        def extended(moves: Array) -> Array:
            affine = basis @ (fit @ moves[given])
            rest = moves - affine
            rest[inner] = _solved(within, diagonal, across @ rest[outer])
            return affine[free] + self.from_vertices[free] @ rest

        return extended


def _solved(springs: scipy.sparse.csr_matrix, diagonal: Array, loads: Array) -> Array:
    """Find the balance of the springs by conjugate gradients, for all three directions at once."""
    moves, direction, last = 0 * loads, 0 * loads, np.inf
    first = np.vdot(loads, loads / diagonal)
    for _ in range(_MAX_ITERATIONS):
        if (size := np.vdot(loads, step := loads / diagonal)) <= _SOLVED**2 * first:
            break
        direction, last = step + size / last * direction, size
        forces = diagonal * direction - springs @ direction
        length = size / np.vdot(direction, forces)
        moves, loads = moves + length * direction, loads - length * forces
    return moves


class _Follower:
    """It is made while Gmsh holds the mesh's own geometry, and asked while Gmsh holds another."""

    def __init__(self, nodes: _Nodes, unit: float) -> None:
        self._nodes, self._unit, self._points = nodes, unit, nodes.points / unit
        if nodes.dim == 2:  # The script's plane may be at any height.
            self._points[:, 2] = gmsh.model.getBoundingBox(-1, -1)[2]
        known = set(gmsh.model.getEntities())
        on = {
            e: own for e, own in (nodes.on if nodes.is_scripted else self._sorted_out()).items() if len(own)
        }
        for dim, tag in (entity for entity in on if entity not in known):
            raise InputError(f"its mesh has nodes on number {tag} of the {_KINDS[dim]}, which it lacks.")
        self._steps = [(on[entity], self._step_for(entity, on)) for entity in sorted(on)]
        given = np.concatenate([*on.values()])
        free = np.setdiff1d(nodes.used, given)
        self._steps.append((free, nodes.extension(given, free)))

    def moves(self, numbers: dict[Entity, int]) -> Array:
        """`numbers` are the entities' in the geometry that Gmsh now holds."""
        moves, self._numbers = np.zeros_like(self._points), numbers
        for own, step in self._steps:
            moves[own] = step(moves)
        return moves * self._unit

    def _step_for(self, entity: Entity, on: dict[Entity, Array]) -> Extension:
        model, (dim, tag), points = gmsh.model, entity, self._points[on[entity]]

        def there() -> int:
            return self._numbers[entity]

        if dim == 0:
            place = model.getValue(0, tag, [])
            return lambda _: model.getValue(0, there(), []) - place
        if (kind := model.getType(dim, tag)).startswith("Discrete"):
            return lambda _: 0 * points
        if dim == 1:  # OpenCASCADE's own coordinate along a curve can jump from one geometry to the next.
            shares = _shares_along(tag, points)[0]
            before = _at_shares(tag, shares)
            # It may also run the other way there.
            return lambda _: min(
                (_at_shares(there(), own) - before for own in (shares, 1 - shares)), key=_size
            )
        if kind != "Plane" and entity not in model.occ.getEntities(2):  # Gmsh's own faces project poorly.
            coordinates = model.getParametrization(2, tag, points.ravel())
            before = model.getValue(2, tag, coordinates)
            return lambda _: np.reshape(model.getValue(2, there(), coordinates) - before, (-1, 3))
        rim = [e for curve in _rim_of(entity) for e in (curve, *_rim_of(curve)) if e in on]
        gaps = _gaps_to(tag, points)
        if rim:
            carried = self._nodes.extension(np.unique(np.concatenate([on[e] for e in rim])), on[entity])
        else:  # such as a whole sphere
            centre = np.array(model.occ.getCenterOfMass(2, tag))
            carried = lambda _: np.array(model.occ.getCenterOfMass(2, there())) - centre  # noqa: E731
        return lambda moves: (own := carried(moves)) + _gaps_to(there(), points + own) - gaps

    def _sorted_out(self) -> dict[Entity, Array]:
        """Put each node on one entity. The mesh of a CAD model tells only which faces it is on."""
        faces = {entity: own for entity, own in self._nodes.on.items() if entity[0] == 2}
        owners, least = np.zeros((len(self._points), 2), int), np.full(len(self._points), np.inf)
        for entity, own in faces.items():
            owners[own] = entity
        for curve, shared in self._shared_curves(faces):
            gaps = _shares_along(curve[1], self._points[shared])[1]
            is_nearer = gaps < least[shared]
            owners[shared[is_nearer]], least[shared[is_nearer]] = curve, gaps[is_nearer]
        if len(shared := np.flatnonzero(least < np.inf)):
            tree, span = cKDTree(self._points[shared]), np.ptp(self._points[shared], axis=0).max()
            for point in gmsh.model.getEntities(0):
                gap, nearest = tree.query(gmsh.model.getValue(*point, []))
                owners[shared[nearest]] = point if gap < 1e-7 * span else owners[shared[nearest]]
        return {
            (int(dim), int(tag)): np.flatnonzero((owners == (dim, tag)).all(axis=1))
            for dim, tag in np.unique(owners, axis=0)
            if tag
        }

    def _shared_curves(self, faces: dict[Entity, Array]) -> Iterator[tuple[Entity, Array]]:
        for curve in gmsh.model.getEntities(1):
            beside = [faces[2, tag] for tag in set(gmsh.model.getAdjacencies(*curve)[0]) if (2, tag) in faces]
            if len(beside) > 1 and len(shared := np.intersect1d(*beside[:2])):
                yield curve, shared


def _size(moves: Array) -> float:
    return float(np.linalg.norm(moves))


def _sampled(curve: int) -> tuple[Array, Array, Array]:
    """Return coordinates along a curve, their points, and the share of its length that is behind each."""
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, curve)
    coordinates = np.linspace(low, high, _SAMPLES)
    points = np.reshape(gmsh.model.getValue(1, curve, coordinates), (-1, 3))
    lengths = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    return coordinates, points, lengths / (lengths[-1] or 1)


def _shares_along(curve: int, places: Array) -> tuple[Array, Array]:
    """Find the curve's nearest points. Return their shares of its length, and how far away they are."""
    _, points, shares = _sampled(curve)
    chords = np.diff(points, axis=0)
    nearest = cKDTree(points[:-1] + chords / 2).query(places)[1]
    arms, chords = places - points[nearest], chords[nearest]
    along = ((arms * chords).sum(axis=1) / (chords**2).sum(axis=1).clip(1e-300)).clip(0, 1)
    gaps = np.linalg.norm(arms - along[:, None] * chords, axis=1)
    return shares[nearest] + along * np.diff(shares)[nearest], gaps


def _at_shares(curve: int, shares: Array) -> Array:
    coordinates, _, own = _sampled(curve)
    return np.reshape(gmsh.model.getValue(1, curve, np.interp(shares, own, coordinates)), (-1, 3))


def _gaps_to(face: int, places: Array) -> Array:
    """Return the moves that put these points on a face."""
    model = gmsh.model
    if model.getType(2, face) != "Plane":
        return np.reshape(model.getClosestPoint(2, face, places.ravel())[0], (-1, 3)) - places
    corner = model.getValue(*_rim_of(_rim_of((2, face))[0])[0], [])
    normal = model.getNormal(face, [0, 0])
    return ((corner - places) @ normal)[:, None] * normal
