"""What every mesh offers, whichever way it was made."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.mesh.shapes import Shape
from pgradiv.runtime.parallel import extent_of, global_sum, local_extent
from pgradiv.runtime.petsc import Array, Comm, hold_for_petsc

# Masks over a rank's boundary facets, by name.
Groups = dict[str, Array]
# New groups, from the facets' centres and the present groups.
GroupRule = Callable[[Array, Groups], Groups]
TagRule = Callable[[Array, Array], Array]  # new tags, from the cells' centres and their present tags


@dataclass
class CellBlock:
    """A rank's cells of one shape. All ranks hold the same blocks, some perhaps empty."""

    shape: Shape
    vertices: Array  # (cell, corner): numbers that do not depend on the partition
    points: Array  # (cell, node, direction): the corners, or all nodes of a curved cell
    tags: Array  # (cell,): cells with the same tag are in the same groups

    def __len__(self) -> int:
        return len(self.vertices)

    def mapped(self, function: Callable[[Array], Array]) -> "CellBlock":
        """With the same choice or exchange of rows applied to each of its arrays."""
        return CellBlock(self.shape, *map(function, (self.vertices, self.points, self.tags)))

    @property
    def centres(self) -> Array:
        return self.points[:, : len(self.shape.corners)].mean(axis=1)

    @property
    def geometry_degree(self) -> int:
        return 1 if self.points.shape[1] == len(self.shape.corners) else 2

    def geometry(self, degree: int) -> Array:
        """The points that shape the cells for elements of this degree. Degree 1 straightens them."""
        return self.node_points(min(degree, self.geometry_degree))

    def node_points(self, degree: int) -> Array:
        """(cell, node, direction) for elements of this degree."""
        if degree <= self.geometry_degree:
            return self.points[:, : len(self.shape.node_corners(degree))]
        weights = self.shape.basis(1, self.shape.nodes(degree))
        return np.tensordot(self.points, weights, axes=(1, 1)).transpose(0, 2, 1)


@dataclass
class Facets:
    """Boundary facets, each a side of a cell."""

    block: Array
    cell: Array
    side: Array

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, chosen: Array) -> "Facets":
        return Facets(self.block[chosen], self.cell[chosen], self.side[chosen])

    def gather(self, blocks: list[CellBlock], node_data: list[Array], degree: int) -> Array:
        """(facet, node on it, ...) from one (cell, node, ...) array a block.

        Beside quads, a triangle is padded with its first node.
        """
        tables = [[b.shape.side_nodes(degree, side) for side in range(len(b.shape.sides))] for b in blocks]
        width = max(len(nodes) for table in tables for nodes in table)
        gathered = np.empty((len(self), width, *node_data[0].shape[2:]), node_data[0].dtype)
        for index, (table, data) in enumerate(zip(tables, node_data)):
            padded = np.array([nodes + nodes[:1] * (width - len(nodes)) for nodes in table])
            here = self.block == index
            gathered[here] = data[self.cell[here, None], padded[self.side[here]]]
        return gathered

    def corner_counts(self, blocks: list[CellBlock]) -> Array:
        counts = np.zeros(len(self), dtype=int)
        for index, block in enumerate(blocks):
            here = self.block == index
            counts[here] = np.array([len(side) for side in block.shape.sides])[self.side[here]]
        return counts

    def centres(self, blocks: list[CellBlock]) -> Array:
        corners = self.gather(blocks, [block.points for block in blocks], 1)
        counts = self.corner_counts(blocks)[:, None]
        return (corners * (np.arange(corners.shape[1]) < counts)[:, :, None]).sum(axis=1) / counts

    def of_cells(self, by_block: list[Array]) -> Array:
        """Pick from the cells' values those of each facet's own."""
        return np.concatenate(by_block)[np.cumsum([0, *map(len, by_block)])[self.block] + self.cell]

    def is_among(self, others: "Facets") -> Array:
        ours, theirs = ((own.cell * 8 + own.block) * 8 + own.side for own in (self, others))
        return np.isin(ours, theirs)

    @staticmethod
    def joined(parts: "Iterable[Facets]") -> "Facets":
        return Facets(*np.concatenate([[part.block, part.cell, part.side] for part in parts], axis=1))


@dataclass
class Location:
    """Points as a cell and reference coordinates in it. The block is -1 where no cell has the point."""

    block: Array
    cell: Array
    reference: Array


@dataclass
class Parents:
    """Where a run of a refined block's cells sits in the next coarser mesh, on the same rank."""

    block: int
    cell: Array
    child: Array  # which of `corners` each cell is
    corners: Array  # (child, corner, direction) in the parent's reference cell


@dataclass(frozen=True)
class Seam:
    """Two boundary groups that are one, as the second is the first moved by `shift`."""

    source: str
    image: str
    shift: tuple[float, ...]


@dataclass(frozen=True)
class Remarks:
    """What a mesh's file holds beside the flow's cells and boundaries."""

    regions: tuple[str, ...] = ()  # a line for each group of cells
    unused: tuple[str, ...] = ()
    unlisted: frozenset[str] = frozenset()  # boundary groups that only repeat others
    notes: tuple[str, ...] = ()  # for the log
    warnings: tuple[str, ...] = ()
    openings: tuple[str, ...] = ()  # the groups that look like ends of passages
    kinds: Mapping[str, str] = field(default_factory=dict)  # of the boundaries, as in `MeshFile`
    # The groups through which no fluid should pass, if the shape is no solid part. Each has a point in the
    # passage that makes it look like one.
    pierced: Mapping[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Traits:
    """What a mesh shares with its refinements and its coarser meshes."""

    obstacle_size: float = np.inf  # the width of the smallest body in the flow
    is_connected: bool = True
    has_units: bool = False  # Then it is in metres.
    is_axisymmetric: bool = False  # then x is the axis, y the radius, and integrals cover the revolution
    seams: tuple[Seam, ...] = ()
    baffles: tuple[str, ...] = ()  # the groups along which it was cut open
    # For a mesh of a geometry, on rank 0: from facets' nodes, (facet, node, direction), to the true surface.
    nearest_on_geometry: Callable[[Array], Array] | None = None
    remarks: Remarks = Remarks()
    cell_groups: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # their cells' tags, by name


class Mesh:
    """This rank's cells. Every cell is on one rank only."""

    def __init__(
        self, comm: Comm, blocks: list[CellBlock], vertex_bound: int, facets: Facets, groups: Groups
    ) -> None:
        hold_for_petsc(comm)
        self.comm = comm
        self.blocks = blocks
        self.vertex_bound = vertex_bound  # above every vertex number
        self.facets = facets
        self.groups = groups
        self.dim = blocks[0].shape.dim
        self.keeps_boundaries = True  # unlike a coarser grid with a facet that spans two of them
        self.parent: Mesh | None = None  # the mesh that this one refines
        self.parents: list[list[Parents]] | None = None  # by block, if the cells stayed on their ranks
        self.traits = Traits()
        self.inner_groups: frozenset[str] = frozenset()  # those with facets inside the flow
        self.inner_facets: dict[str, Facets] = {}  # Both sides of those. A refined mesh leaves them out.
        # By group, the centres of its facets that are no cell's side.
        self.stray_facets: dict[str, Array] = {}
        self.aliases: dict[str, str] = {}  # the names of groups, by their numbers
        self.hint = ""  # why groups may be missing
        self.source: Any = None  # the `Source` of a mesh that was made of a geometry, as the reader gave it
        self.made_with: dict[str, Any] = {}  # the case keys with which the reader made it
        self.generated: bytes | None = None  # on rank 0, the file that Gmsh made of a geometry
        self.fingerprint = ""  # tells it from other meshes, but not from its own refinements
        # Its copies share these: by the solids' tags, its fluid and its solids before any node was moved.
        self.splits: dict[str, tuple[Mesh, Mesh]] = {}
        self.move: Callable[[Mesh], Mesh] | None = None  # does to such a part what has been done to it
        self.spaces: dict[int, Any] = {}  # kept here by `space_on`

    @property
    def listed_groups(self) -> Groups:
        return {name: mask for name, mask in self.groups.items() if name not in self.traits.remarks.unlisted}

    @cached_property
    def cell_count(self) -> int:
        return global_sum(self.comm, sum(len(block) for block in self.blocks))

    @cached_property
    def local_bounds(self) -> Array:
        return local_extent(self._points())

    @cached_property
    def bounds(self) -> Array:
        return extent_of(self.comm, self._points())

    @property
    def size(self) -> float:
        """Its longest extent along an axis."""
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def rank_bounds(self) -> Array:
        """(low or high, rank, direction)."""
        return np.stack(self.comm.allgather(self.local_bounds), axis=1)

    def cells_in(self, group: str) -> list[Array]:
        """By block, a mask of this rank's cells in a group of cells."""
        return [np.isin(block.tags, self.traits.cell_groups[group]) for block in self.blocks]

    def facet_tags(self) -> Array:
        """Those of their cells."""
        return self.facets.of_cells([block.tags for block in self.blocks])

    def facet_corners(self) -> Array:
        return self.facets.gather(self.blocks, [block.points for block in self.blocks], 1)

    def facet_centres(self) -> Array:
        return self.facets.centres(self.blocks)

    def regrouped(self, rule: GroupRule, traits: Traits) -> "Mesh":
        """The same mesh with other boundary groups."""
        raise NotImplementedError

    def retagged(self, rule: TagRule, cell_groups: Mapping[str, tuple[int, ...]]) -> "Mesh":
        """The same mesh with other groups of cells."""
        raise NotImplementedError

    def refined(self) -> "Mesh":
        raise NotImplementedError

    def refined_by(self, times: int) -> "Mesh":
        return self if times <= 0 else self.refined().refined_by(times - 1)

    def coarser(self) -> "Mesh | None":
        raise NotImplementedError

    def locate(self, points: Array) -> Location:
        """Find points among this rank's cells."""
        raise NotImplementedError

    def _points(self) -> Array:
        return np.concatenate([block.points.reshape(-1, self.dim) for block in self.blocks])
