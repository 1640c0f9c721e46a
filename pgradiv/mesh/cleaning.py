"""From a file's elements to the cells of the flow, in a standard form. Serial."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pgradiv.mesh.base import CellBlock
from pgradiv.mesh.formats.content import Elements, MeshFile
from pgradiv.mesh.shapes import FLATTEST, SHAPES, Shape, signed_volumes
from pgradiv.runtime.errors import InputError, find_name, format_point, suggest
from pgradiv.runtime.parallel import local_extent
from pgradiv.runtime.petsc import ROUNDING, Array

_SECOND_ORDER = {"line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"}
_SECOND_ORDER |= {"wedge15", "wedge18", "pyramid13", "pyramid14"}


def shape_of(kind: str) -> Shape | None:
    return SHAPES.get(kind.rstrip("0123456789") if kind in _SECOND_ORDER else kind)


def flow_cells(file: MeshFile, region: str | None) -> tuple[list[CellBlock], Array, dict[str, tuple]]:
    """The cells, each once and counter-clockwise; the vertex number of each of the file's points, or -1; and
    the tags in each group of cells, by its name and by its number.

    Vertices and cells follow a space-filling curve, so that neighbours are close in memory.
    Stored states depend on this numbering.
    """
    dim = max((block.dim for block in file.elements if len(block.nodes)), default=0)
    if dim < 2:
        raise InputError("it has no 2D or 3D cells. In Gmsh, put the fluid in a Physical Surface or Volume.")
    chosen = _in_region(file, [block for block in file.elements if block.dim == dim], region)
    by_shape: dict[Shape, list[Elements]] = {}
    for part in chosen:
        kind, nodes = part.kind, part.nodes
        if (shape := shape_of(kind)) is None:
            raise InputError(
                f"it has cells of the unsupported type '{kind}'. "
                "Use triangles, quads, tetrahedra, hexahedra, prisms or pyramids, of order 1 or 2."
            )
        if nodes.min() < 0 or nodes.max() >= len(file.points):
            raise InputError("a cell uses a node that the file lacks. Write the mesh again.")
        by_shape.setdefault(shape, []).append(part)

    is_vertex = np.zeros(len(file.points), dtype=bool)
    for shape, parts in by_shape.items():
        for part in parts:
            is_vertex[part.nodes[:, : len(shape.corners)]] = True
    points = _in_plane(np.asarray(file.points, dtype=float), is_vertex, dim)
    vertex_of = np.full(len(points), -1)
    codes = morton_codes(points[is_vertex], local_extent(points[is_vertex]))
    vertex_of[np.flatnonzero(is_vertex)[np.argsort(codes, kind="stable")]] = np.arange(len(codes))

    is_curved, blocks = any(part.kind in _SECOND_ORDER for part in chosen), list[CellBlock]()
    members: dict[str, list[Array]] = {}  # by group, its cells, counted through all blocks
    for shape, parts in ((shape, by_shape[shape]) for shape in SHAPES.values() if shape in by_shape):
        vertices = np.concatenate([vertex_of[part.nodes[:, : len(shape.corners)]] for part in parts])
        located = np.concatenate([_all_nodes(shape, points.take(p.nodes, axis=0), is_curved) for p in parts])
        # Format 2.2 repeats a cell for each group that it is in.
        _, distinct, cell_of = np.unique(row_keys(vertices, len(points)), True, True)
        for part, cells in zip(parts, np.split(cell_of, np.cumsum([len(part.nodes) for part in parts]))):
            for number, mask in part.groups.items():
                members.setdefault(number, []).append(sum(map(len, blocks)) + cells[mask])
        tags = np.zeros(len(distinct), dtype=int)
        blocks.append(_oriented(CellBlock(shape, vertices[distinct], located.take(distinct, axis=0), tags)))
    tags, groups = tags_for(sum(map(len, blocks)), {n: np.concatenate(own) for n, own in members.items()})
    for block, own in zip(blocks, np.split(tags, np.cumsum([len(block) for block in blocks]))):
        block.tags = own
    return blocks, vertex_of, groups | {file.names.get((dim, n), n): tags for n, tags in groups.items()}


def tags_for(count: int, members: dict[str, Array]) -> tuple[Array, dict[str, tuple]]:
    """Give each combination of groups its own tag. Return the items' tags, and those in each group."""
    tags, unused = np.zeros(count, dtype=int), 1
    for items in members.values():
        present, index = np.unique(tags[items], return_inverse=True)
        tags[items], unused = unused + index, unused + len(present)
    return tags, {name: tuple(np.unique(tags[own]).tolist()) for name, own in members.items() if len(own)}


def row_keys(vertices: Array, bound: int) -> Array:
    """Equal for rows with the same set of vertices, and ordered by the lowest."""
    columns = list(vertices.T.copy())
    for i, j in combinations(range(len(columns)), 2):  # NumPy is slow to sort many short rows
        columns[i], columns[j] = np.minimum(columns[i], columns[j]), np.maximum(columns[i], columns[j])
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        if int(keys.max(initial=0)) * bound >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * bound + column
    return keys


def _in_region(file: MeshFile, cells: list[Elements], region: str | None) -> list[Elements]:
    if region is None:
        return [block for block in cells if len(block.nodes)]
    numbers = {number: number for block in cells for number in block.groups}
    known = {file.names[key]: n for n in numbers if (key := (cells[0].dim, n)) in file.names} | numbers
    if (name := find_name(region, known)) is None:
        raise InputError(f"it has no region '{region}'. {suggest(region, known)}")
    masked = ((block, block.groups[known[name]]) for block in cells if known[name] in block.groups)
    return [
        replace(
            block, nodes=block.nodes[mask], groups={key: part[mask] for key, part in block.groups.items()}
        )
        for block, mask in masked
        if mask.any()
    ]


def _in_plane(points: Array, is_vertex: Array, dim: int) -> Array:
    used = points[is_vertex]
    if not np.isfinite(used).all() or points.shape[1] < dim:
        raise InputError("some coordinates are missing or not finite. Write the mesh again.")
    extents = np.ptp(used, axis=0)
    if extents[dim:].max(initial=0) > ROUNDING * extents.max():
        raise InputError(
            "its cells are 2D but do not lie in a plane of constant z. Move it into that plane or, "
            "if it is the surface of a 3D mesh, put the volume in a physical group."
        )
    return points[:, :dim]


def morton_codes(points: Array, bounds: Array) -> Array:
    """Return each point's place along a curve that fills the box."""
    dim, (low, high) = points.shape[1], bounds
    bits = 60 // dim
    # The odd factor keeps the points of regular meshes off the lattice's lines, where rounding would decide.
    lattice = ((points - low) / ((high - low).max() or 1) * (0.9973 * 2**bits) + 0.37).astype(np.int64)
    spread = np.sum([((np.arange(1024) >> bit) & 1) << (bit * dim) for bit in range(10)], axis=0)
    codes = np.zeros(len(points), dtype=np.int64)
    for axis in range(dim):
        for shift in range(0, bits, 10):
            codes |= spread[(lattice[:, axis] >> shift) & 1023] << (shift * dim + axis)
    return codes


def _all_nodes(shape: Shape, points: Array, is_curved: bool) -> Array:
    """Add the nodes that a cell lacks, by blending those on its boundary."""
    groups = shape.node_corners(2 if is_curved else 1)
    points = _in_standard_order(shape, points)
    nodes = list(points.swapaxes(0, 1))
    for group in groups[len(nodes) :]:
        dim = len(group).bit_length() - 1  # of the edge, face or cell whose centre it is
        inside = [(i, len(g).bit_length() - 1) for i, g in enumerate(groups) if set(g) < set(group)]
        nodes.append(sum(-((-0.5) ** (dim - d)) * nodes[i] for i, d in inside))
    return points if len(groups) == points.shape[1] else np.stack(nodes, axis=1)


def _in_standard_order(shape: Shape, points: Array) -> Array:
    """Formats order the nodes of degree 2 in their own ways, so each is recognised by where it lies."""
    corners, count = len(shape.corners), points.shape[1]
    if count == corners:
        return points
    sample = points[:: max(1, len(points) // 200)]
    expected = shape.basis(1, shape.nodes(2)[corners:count]) @ sample[:, :corners]
    distances = np.linalg.norm(expected[:, :, None] - sample[:, None, corners:], axis=3)
    order = np.median(distances.argsort(axis=2).argsort(axis=2), axis=0).argmin(axis=1)
    if len(set(order)) < len(order):  # too curved to tell
        return points
    return points[:, [*range(corners), *(corners + order)]]


def _oriented(block: CellBlock) -> CellBlock:
    shape, degree = block.shape, block.geometry_degree
    is_mirrored = np.zeros(len(block), dtype=bool)
    for first in range(0, len(block), 4_000):
        points = block.points[first : first + 4_000]
        signed, is_mirrored[first : first + 4_000] = signed_volumes(shape, degree, points)
        bad = np.flatnonzero(~(signed.min(axis=0) > FLATTEST))
        if len(bad):
            fault = (
                "degenerate (it has no size)" if np.abs(signed[:, bad[0]]).max() <= FLATTEST else "tangled"
            )
            raise InputError(
                f"the {shape.name} at {format_point(points[bad[0]].mean(axis=0))} is {fault}. "
                "Mesh that place again"
                + (", with smaller cells or Gmsh's -optimize_ho." if degree == 2 else ".")
            )
    nodes = shape.nodes(degree)
    swapped = nodes[:, [1, 0, *range(2, shape.dim)]]
    mirror = (swapped[:, None] == nodes).all(axis=2).argmax(axis=1)
    block.points[is_mirrored] = block.points[is_mirrored][:, mirror]
    block.vertices[is_mirrored] = block.vertices[is_mirrored][:, mirror[: len(shape.corners)]]
    return block
