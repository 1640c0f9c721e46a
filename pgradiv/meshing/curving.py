"""Curved cells in Gmsh's present mesh."""

from collections.abc import Iterator

import gmsh
import numpy as np

from pgradiv.meshing.surface import Array, edge_keys

FLATTEST = 0.05  # the least Jacobian of a curved cell, over that of the straight one
_MAX_ROUNDS = 30


def all_points() -> Array:
    """Return the points by Gmsh's numbers of the nodes."""
    tags, places, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(tags.max(initial=0)) + 1, 3))
    points[tags] = places.reshape(-1, 3)
    return points


def bend_edges(ends: Array, bulges: Array) -> None:
    """Move the middle node of each of these edges, given by its two nodes."""
    points, order = all_points(), np.argsort(edge_keys(ends))
    keys, moved = edge_keys(ends)[order], dict[int, int]()
    for _, nodes, weights in cell_blocks(3):
        for middle in np.flatnonzero((weights > 0.25).sum(axis=1) == 2):
            own = edge_keys(nodes[:, np.flatnonzero(weights[middle] > 0.25)])
            found = np.searchsorted(keys, own).clip(max=len(keys) - 1)
            is_bent = keys[found] == own
            moved.update(zip(nodes[is_bent, middle].tolist(), order[found[is_bent]].tolist()))
    for node, edge in moved.items():
        gmsh.model.mesh.setNode(node, points[node] + bulges[edge], [])


def tangled_count(dim: int) -> int:
    return sum(int(_are_tangled(tags).sum()) for tags, _, _ in cell_blocks(dim))


def straighten_tangled(dim: int, notes: list[str]) -> None:
    """Halve the bends of the cells that they spoil, and then remove them."""
    points, blocks, spoiled = all_points(), list(cell_blocks(dim)), set()
    has_moved = np.ones(len(points), dtype=bool)
    for round_ in range(_MAX_ROUNDS):
        moved: dict[int, Array] = {}
        for tags, nodes, weights in blocks:
            rows = np.flatnonzero(has_moved[nodes].any(axis=1))
            rows = rows[_are_tangled(tags[rows])]
            straight = weights @ points[nodes[rows, : weights.shape[1]]]
            bends = points[nodes[rows]] - straight
            is_bent = np.abs(bends).max(axis=2) > 1e-9 * np.ptp(straight, axis=1).max(axis=1, keepdims=True)
            moved.update(zip(nodes[rows][is_bent].tolist(), (straight + (round_ == 0) * bends / 2)[is_bent]))
            spoiled.update(tags[rows[is_bent.any(axis=1)]].tolist())
        if not moved:
            break
        has_moved[:] = False
        for node, place in moved.items():
            points[node], has_moved[node] = place, True
            gmsh.model.mesh.setNode(node, place, [])
    if spoiled:
        notes.append(
            f"The curved surface would tangle {len(spoiled):,} of the cells, which are left straighter."
        )


def _are_tangled(tags: Array) -> Array:
    return np.array(gmsh.model.mesh.getElementQualities(tags, "minSJ") if len(tags) else []) < FLATTEST


def cell_blocks(dim: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield for each type the cells' numbers, their nodes, and the corners' weights in a straight cell."""
    mesh = gmsh.model.mesh
    for kind, tags, nodes in zip(*mesh.getElements(dim)):
        _, _, _, count, reference, corners = mesh.getElementProperties(kind)
        reference = np.pad(np.reshape(reference, (count, dim)), ((0, 0), (0, 3 - dim)))
        weights = mesh.getBasisFunctions(kind, reference.ravel(), "Lagrange1")[1].reshape(count, corners)
        yield tags, nodes.reshape(-1, count).astype(np.int64), weights
