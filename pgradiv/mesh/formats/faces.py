"""Cells from their faces, as finite volume codes store them."""

import numpy as np

from pgradiv.mesh.formats.content import Elements, MeshFile, elements_of
from pgradiv.mesh.formats.polyhedra import Faces, simple_faces, untangle
from pgradiv.mesh.shapes import FLATTEST, SHAPES, signed_volumes
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

# The standard cells, by dimension: their faces by number of corners, and the corners of their base.
_STANDARD = {
    2: [({2: 3}, 2), ({2: 4}, 2)],
    3: [({3: 4}, 3), ({3: 4, 4: 1}, 4), ({3: 2, 4: 3}, 3), ({4: 6}, 4)],
}


def from_faces(points: Array, faces: Faces, patches: dict[str, Array], zones: dict[str, Array]) -> MeshFile:
    """`patches` list faces and `zones` cells. Any other polyhedron is cut into cones from its centre."""
    dim, sizes, cell_count = points.shape[1], faces.sizes, int(faces.cells.max()) + 1
    is_sound = faces.starts[-1] == len(faces.corners) and sizes.min() >= dim and cell_count <= len(sizes)
    if not (is_sound and faces.corners.min() >= 0 and faces.corners.max() < len(points)):
        raise InputError("its faces use nodes or cells that it lacks. Write the mesh again.")
    face, side = np.nonzero(faces.cells >= 0)
    cell = faces.cells[face, side]
    order = np.argsort(cell, kind="stable")
    face, cell, totals = face[order], cell[order], np.bincount(cell)
    first, is_other = np.cumsum(totals) - totals, np.ones(cell_count, dtype=bool)
    made: list[tuple[Array, Array]] = []  # nodes, and the file's cell that each row is of
    for counts, base_size in _STANDARD[dim]:
        tests = [np.bincount(cell, sizes[face] == size) == count for size, count in counts.items()]
        cells = np.flatnonzero(np.all([totals == sum(counts.values()), *tests], axis=0))
        is_other[cells] = False
        theirs = face[first[cells, None] + np.arange(sum(counts.values()))]
        made += [(_standard_cells(faces, theirs, base_size), cells)] if len(cells) else []

    # New points: the centre of each face, and then of each cell. Only those that are used count.
    middles = np.add.reduceat(points[faces.corners], faces.starts[:-1]) / sizes[:, None]
    centres = np.transpose([np.bincount(cell, x[face]) for x in middles.T]) / totals.clip(1)[:, None]
    for nodes, cells in made:
        is_other[cells] = _is_tangled(points, nodes)
    is_fanned = sizes > 4
    if is_other.any():
        untangle(points, faces, middles, centres, is_other, is_fanned)
    made = [
        (nodes[~is_other[cells]], cells[~is_other[cells]])
        for nodes, cells in made
        if not is_other[cells].all()
    ]
    face, cell = face[is_other[cell]], cell[is_other[cell]]
    for bases, origin in simple_faces(faces, face, is_fanned, len(points)):
        made.append((np.column_stack([bases, len(points) + len(middles) + cell[origin]]), cell[origin]))
    elements: list[Elements] = []
    for nodes, origin in made:
        elements.append(elements_of(dim, nodes))
        elements[-1].groups = {
            name: mask for name, cells in zones.items() if (mask := np.isin(origin, cells)).any()
        }
    for name, chosen in patches.items():
        elements += [
            elements_of(dim - 1, nodes, name)
            for nodes, _ in simple_faces(faces, chosen, is_fanned, len(points))
        ]
    count = sum(len(nodes) for nodes, _ in made)
    note = f"{is_other.sum():,} of the file's {cell_count:,} cells are polyhedra or concave, "
    note += f"and were cut up: that makes {count:,}."
    note += " With so many, degree = 1 is the better start." * (count > 3 * cell_count)
    return MeshFile(np.concatenate([points, middles, centres]), elements, notes=[note] * bool(is_other.any()))


def _is_tangled(points: Array, nodes: Array) -> Array:
    """Whether each cell folds over at a corner. A finite volume may do that, and a finite element may not."""
    shape = SHAPES[elements_of(points.shape[1], nodes[:0]).kind]
    if shape.is_simplex:
        return np.zeros(len(nodes), dtype=bool)
    return np.concatenate(
        [
            ~(signed_volumes(shape, 1, points[part])[0].min(axis=0) > FLATTEST)
            for part in np.split(nodes, range(4000, len(nodes), 4000))
        ]
    )


def _standard_cells(faces: Faces, theirs: Array, base_size: int) -> Array:
    """A base, and the far ends of the edges that leave it. `theirs` is (cell, face)."""
    rows = faces.rows(theirs, 4)
    base = rows[np.arange(len(rows)), (faces.sizes[theirs] == base_size).argmax(axis=1), :base_size]
    one, other = rows.reshape(len(rows), -1), np.roll(rows, 1, axis=2).reshape(len(rows), -1)
    start, end = np.hstack([one, other]), np.hstack([other, one])
    leaves = (end[:, :, None] != base[:, None]).all(axis=2)
    top = np.transpose(
        [end[np.arange(len(end)), (leaves & (start == corner[:, None])).argmax(axis=1)] for corner in base.T]
    )
    if theirs.shape[1] == base_size + 1:  # a cone
        return np.column_stack([base, top[:, 0]])
    return np.hstack([base, top[:, ::-1] if base_size == 2 else top])
