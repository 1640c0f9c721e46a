"""A whole mesh's boundary and its groups, and checks of how its cells meet. Serial."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.mesh.base import CellBlock, Facets, Groups, Traits
from pgradiv.mesh.cleaning import flow_cells, row_keys, shape_of
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.mesh.remarks import remarks_on
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, format_point


@dataclass
class WholeMesh:
    blocks: list[CellBlock]
    vertex_count: int
    facets: Facets
    groups: Groups  # empty masks for groups that lie inside or beside the flow
    aliases: dict[str, str]  # the names of groups, by their numbers
    inner: dict[str, Facets]  # by group, both sides of its facets inside the flow
    stray_facets: dict[str, Array]  # by group, the centres of its facets that are no cell's side
    traits: Traits
    unhashed: set[str]
    hint: str


def assemble_mesh(file: MeshFile, region: str | None) -> WholeMesh:
    blocks, vertex_of, cell_groups = flow_cells(file, region)
    count, dim = int(vertex_of.max()) + 1, blocks[0].shape.dim
    facets = boundary_of(blocks, count)
    _require_conforming(blocks, facets, count)
    boundary = facet_vertices(blocks, facets)

    listed: dict[str, list[tuple[Array, Array]]] = {}  # by group: facets' vertices, and their points
    aliases = {}
    for block in file.elements:
        shape = shape_of(block.kind)
        for number, mask in block.groups.items() if shape is not None and block.dim == dim - 1 else ():
            assert shape is not None
            nodes = block.nodes[mask, : len(shape.corners)].clip(0, len(vertex_of) - 1)
            name = file.names.get((dim - 1, number), number)
            listed.setdefault(name, []).append(
                (_padded(vertex_of[nodes], dim), file.points[nodes, :dim].mean(axis=1))
            )
            if name != number:
                aliases[number] = name

    groups, inner, stray_facets = {}, dict[str, Any](), dict[str, Any]()
    for name, parts in listed.items():
        vertices, centres = (np.concatenate(part) for part in zip(*parts))
        groups[name], is_outer = common_rows(boundary, vertices, count)
        if not is_outer.all():
            near = sides_among(blocks, vertices[~is_outer])
            is_listed, is_inner = common_rows(facet_vertices(blocks, near), vertices[~is_outer], count)
            inner |= {name: near[is_listed]} if is_listed.any() else {}
            stray_facets |= {} if is_inner.all() else {name: centres[~is_outer][~is_inner]}
    for name, nodes in file.node_sets.items():
        if name not in groups:  # it picks the facets that lie wholly in it
            groups[name] = np.isin(boundary, [*vertex_of[nodes.clip(0, len(vertex_of) - 1)], -2]).all(axis=1)
    unhashed, remarks = file.unhashed | set(groups) - set(listed), remarks_on(file, dim, region)
    traits = Traits(remarks=remarks, cell_groups=cell_groups)
    hint = file.hint if set(groups) <= {"0"} else ""  # it tells why there are none
    return WholeMesh(blocks, count, facets, groups, aliases, inner, stray_facets, traits, unhashed, hint)


def facet_vertices(blocks: list[CellBlock], facets: Facets) -> Array:
    """In 3D there are four for each, of which a triangle's last is -2."""
    vertices = facets.gather(blocks, [block.vertices for block in blocks], 1)
    vertices[np.arange(vertices.shape[1]) >= facets.corner_counts(blocks)[:, None]] = -2
    return _padded(vertices, blocks[0].shape.dim)


def sides_among(blocks: list[CellBlock], vertices: Array, whole: bool = True) -> Facets:
    """The cells' sides that have all their corners among these vertices, or else any."""
    found = []
    for index, block in enumerate(blocks):
        is_among = np.isin(block.vertices, vertices)
        for side, corners in enumerate(block.shape.sides):
            cells = np.flatnonzero((np.all if whole else np.any)(is_among[:, corners], axis=1))
            found.append(Facets(np.full(len(cells), index), cells, np.full(len(cells), side)))
    return Facets.joined(found)


def components(rows: list[Array], count: int) -> Array:
    """A label for each vertex, shared by those that rows connect."""
    first = np.concatenate([np.repeat(part[:, 0], part.shape[1] - 1) for part in rows])
    other = np.concatenate([part[:, 1:].ravel() for part in rows])
    graph = scipy.sparse.coo_matrix((np.ones(len(first), dtype=bool), (first, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1] if count else np.zeros(0, dtype=int)


def _padded(vertices: Array, dim: int) -> Array:
    return np.pad(vertices, ((0, 0), (0, 2 * (dim - 1) - vertices.shape[1])), constant_values=-2)


def common_rows(ones: Array, others: Array, count: int) -> tuple[Array, Array]:
    """Masks of the rows of each that the other has too, with their vertices in any order."""
    left, right = np.split(row_keys(np.concatenate([ones, others]) + 2, count + 2), [len(ones)])
    return np.isin(left, right), np.isin(right, left)


def boundary_of(blocks: list[CellBlock], count: int) -> Facets:
    """In the order of their blocks, cells and sides, on which a mesh's fingerprint depends."""
    found = []
    for width in sorted({len(side) for block in blocks for side in block.shape.sides}):
        kinds = [
            (index, side, block.vertices[:, corners])
            for index, block in enumerate(blocks)
            for side, corners in enumerate(block.shape.outward_sides)
            if len(corners) == width
        ]
        alone, overlapping = _unpaired(np.concatenate([vertices for _, _, vertices in kinds]), count)
        starts = np.cumsum([0, *(len(vertices) for _, _, vertices in kinds)])
        places = overlapping[:1] if len(overlapping) else alone
        kind = np.searchsorted(starts, places, side="right") - 1
        block_of, side_of = np.array([pair[:2] for pair in kinds])[kind].T
        found.append(Facets(block_of, places - starts[kind], side_of))
        if len(overlapping):
            place = format_point(found[-1].centres(blocks)[0])
            raise InputError(f"it is tangled: cells overlap at {place}. Mesh that place again.")
    facets = Facets.joined(found)
    return facets[np.lexsort((facets.side, facets.cell, facets.block))]


def _unpaired(sides: Array, count: int) -> tuple[Array, Array]:
    """The sides that one cell alone has, and those with two cells on the same side of them."""
    if sides.shape[1] <= 3:
        steps = sides.T[:-1] < sides.T[1:]
        turn = steps[0] if len(steps) == 1 else steps[0] ^ steps[1] ^ (sides[:, 0] < sides[:, 2])
    else:
        lowest, rows = sides.argmin(axis=1), np.arange(len(sides))
        turn = sides[rows, (lowest + 1) % sides.shape[1]] < sides[rows, lowest - 1]
    # The two cells on a facet go round it in opposite directions, unless they overlap.
    keys = 2 * row_keys(sides, count) + turn
    order = np.argsort(keys)
    keys = keys[order]
    is_shared = keys[1:] // 2 == keys[:-1] // 2
    return order[~(np.append(is_shared, False) | np.append(False, is_shared))], order[1:][
        keys[1:] == keys[:-1]
    ]


def _require_conforming(blocks: list[CellBlock], facets: Facets, count: int) -> None:
    """Two triangles on a quad would pass for a slit in the fluid."""
    vertices, counts = facet_vertices(blocks, facets), facets.corner_counts(blocks)
    quads, triangles = vertices[counts == 4], vertices[counts == 3, :3]
    if len(quads) and len(triangles):
        halves = quads[:, [[0, 1, 2], [1, 2, 3]]].reshape(-1, 3)
        if (is_half := common_rows(triangles, halves, count)[0]).any():
            place = format_point(facets[counts == 3][is_half].centres(blocks)[0])
            raise InputError(f"a quad meets two triangles at {place}. Join such cells with pyramids.")
