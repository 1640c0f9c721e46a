"""Moving a refined mesh's boundary onto the geometry that it was made of."""

from copy import copy
from dataclasses import replace

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.numbering import number_nodes
from pgradiv.runtime.parallel import on_root


def snapped(mesh: Mesh) -> Mesh:
    """With curved cells. A mesh from a file has no geometry, and stays as it is."""
    if (nearest := mesh.traits.nearest_on_geometry) is None:
        return mesh
    comm, numbering = mesh.comm, number_nodes(mesh, 2)
    points = [block.node_points(2) for block in mesh.blocks]
    nodes, places = (mesh.facets.gather(mesh.blocks, data, 2) for data in (numbering.cell_nodes, points))
    gathered = comm.gather(places)

    def project() -> list[np.ndarray]:
        return np.split(nearest(np.concatenate(gathered)), np.cumsum([len(part) for part in gathered]))

    moves = on_root(comm, project)[comm.rank] - places
    # A node on an edge moves with the curved faces there, and not with the flat ones.
    sums = np.zeros((len(numbering.global_index), 1 + mesh.dim))
    np.add.at(sums, nodes, np.concatenate([moves.any(axis=2, keepdims=True), moves], axis=2))
    counts, totals = np.split(numbering.halo.combine(sums), [1], axis=1)
    result = copy(mesh)
    for name in ("local_bounds", "bounds", "rank_bounds", "_finder"):
        vars(result).pop(name, None)
    shifts = totals / counts.clip(1)
    result.blocks = [
        replace(b, points=p + shifts[n]) for b, p, n in zip(mesh.blocks, points, numbering.cell_nodes)
    ]
    result.spaces = {}
    return result
