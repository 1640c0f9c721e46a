"""A whole mesh's boundary and its groups, and checks of how its cells meet. Serial."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.errors import InputError, format_point
from pgradiv.mesh.base import CellBlock, Facets, Groups
from pgradiv.mesh.cleaning import flow_cells, row_keys, shape_of
from pgradiv.mesh.reading import MeshFile
from pgradiv.runtime import Array


@dataclass
class WholeMesh:
    blocks: list[CellBlock]
    vertex_count: int
    facets: Facets
    groups: Groups  # empty masks for groups that lie inside or beside the flow
    aliases: dict[str, str]  # the names of groups, by their numbers
    obstacle_size: float


def assemble_mesh(file: MeshFile, region: str | None) -> WholeMesh:
    blocks, vertex_of = flow_cells(file, region)
    count, dim = int(vertex_of.max()) + 1, blocks[0].shape.dim
    facets = _boundary(blocks, count)
    _require_connected(blocks, count)
    corners = facets.gather(blocks, [block.vertices for block in blocks], 1)

    groups: Groups = {}
    aliases = {}
    tagged = [block for block in file.elements if block.dim == dim - 1 and block.groups]
    usable = [b for b in tagged if shape_of(b.kind) is blocks[0].shape.side_shape]
    listed = [vertex_of[block.nodes[:, : corners.shape[1]].clip(0, len(vertex_of) - 1)] for block in usable]
    keys = row_keys(np.concatenate([corners, *listed]) + 1, count + 1)
    boundary_keys, *listed_keys = np.split(keys, np.cumsum([len(corners), *map(len, listed)])[:-1])
    for block, block_keys in zip(usable, listed_keys):
        for number, mask in block.groups.items():
            name = file.names.get((dim - 1, number), number)
            groups[name] = groups.get(name, False) | np.isin(boundary_keys, block_keys[mask])
            if name != number:
                aliases[number] = name
    points = facets.gather(blocks, [block.points for block in blocks], 1)
    return WholeMesh(blocks, count, facets, groups, aliases, _obstacle_size(corners, points, count))


def _boundary(blocks: list[CellBlock], count: int) -> Facets:
    sides = np.concatenate(
        [b.vertices[:, b.shape.outward_sides].reshape(-1, len(b.shape.sides[0])) for b in blocks]
    )
    if sides.shape[1] == 2:
        turn = sides[:, 0] < sides[:, 1]
    else:
        lowest, rows = sides.argmin(axis=1), np.arange(len(sides))
        turn = sides[rows, (lowest + 1) % sides.shape[1]] < sides[rows, lowest - 1]
    # The two cells on a facet go round it in opposite directions, unless they lie on the same side of it.
    keys = 2 * row_keys(sides, count) + turn
    order = np.argsort(keys)
    keys = keys[order]
    overlapping = order[1:][keys[1:] == keys[:-1]]
    is_shared = keys[1:] // 2 == keys[:-1] // 2
    alone = np.sort(order[~(np.append(is_shared, False) | np.append(False, is_shared))])

    starts = np.cumsum([0, *(len(block) * len(block.shape.sides) for block in blocks)])

    def as_facets(places: Array) -> Facets:
        block = np.searchsorted(starts, places, side="right") - 1
        return Facets(
            block, *np.divmod(places - starts[block], np.array([len(b.shape.sides) for b in blocks])[block])
        )

    if len(overlapping):
        place = (
            as_facets(overlapping[:1]).gather(blocks, [block.points for block in blocks], 1)[0].mean(axis=0)
        )
        raise InputError(f"it is tangled: cells overlap at {format_point(place)}. Mesh that place again.")
    return as_facets(alone)


def _components(rows: list[Array], count: int) -> Array:
    """A label for each vertex, shared by those that rows connect."""
    first = np.concatenate([np.repeat(part[:, 0], part.shape[1] - 1) for part in rows])
    other = np.concatenate([part[:, 1:].ravel() for part in rows])
    graph = scipy.sparse.coo_matrix((np.ones(len(first), dtype=bool), (first, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _require_connected(blocks: list[CellBlock], count: int) -> None:
    pieces = _components([block.vertices for block in blocks], count).max() + 1
    if pieces > 1:
        raise InputError(
            f"it falls into {pieces} pieces that share no node. "
            "Merge coincident nodes (Coherence in Gmsh), or pick one piece with `region`."
        )


def _obstacle_size(corners: Array, points: Array, count: int) -> float:
    """The width of the smallest piece of the boundary, if there is more than one."""
    pieces, piece_of = np.unique(_components([corners], count)[corners[:, 0]], return_inverse=True)
    low, high = (np.full((len(pieces), points.shape[2]), sign * np.inf) for sign in (1, -1))
    np.minimum.at(low, piece_of, points.min(axis=1))
    np.maximum.at(high, piece_of, points.max(axis=1))
    return float((high - low).max(axis=1).min()) if len(pieces) > 1 else np.inf
