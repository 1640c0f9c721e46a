"""The nodes of continuous Lagrange elements on a mesh. Velocity and pressure share them."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from pgradiv.fem.assembler import Assembler
from pgradiv.fem.batches import Batches, batches_of
from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.fem.graph import CellGraph
from pgradiv.fem.matrices import Matrices
from pgradiv.fem.pieces import Pieces, find_pieces
from pgradiv.fem.sides import Sides
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.numbering import number_nodes
from pgradiv.mesh.shapes import turned_nodes
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import global_sum

_POINTS_AT_A_TIME = 12_000  # so that the arrays of one run of cells stay in cache
_MAX_REFINEMENTS = 20


class Space:
    """Nodal arrays are (node, ...). Local ones hold the owned nodes and then the ghosts."""

    def __init__(self, mesh: Mesh, degree: int, folded: bool = True) -> None:
        """Unless `folded`, the two sides of a periodic boundary have their own nodes."""
        self.mesh, self.degree, self.is_folded = mesh, degree, folded and bool(mesh.traits.seams)
        self.comm, self.dim, self.is_axisymmetric = mesh.comm, mesh.dim, mesh.traits.is_axisymmetric
        self.numbering = number_nodes(mesh, degree, self.is_folded)
        self.halo = self.numbering.halo
        self.cell_nodes = self.numbering.cell_nodes
        self.owned_count = self.halo.owned_count
        self.local_count = len(self.numbering.global_index)
        self.node_count = int(self.numbering.offsets[-1])
        self.facet_nodes = mesh.facets.gather(mesh.blocks, self.cell_nodes, degree)
        self._place_nodes()

    def moved_to(self, mesh: Mesh) -> "Space":
        """Return the space on the same cells with other points. It shares what does not depend on those."""
        moved, geometric = copy(self), [k for k, v in vars(Space).items() if isinstance(v, cached_property)]
        for name in set(geometric) - {"graph", "assembler", "banded_assembler", "pieces"}:
            vars(moved).pop(name, None)
        moved.mesh = mesh
        moved._place_nodes()
        return moved

    def _place_nodes(self) -> None:
        self.coordinates = np.empty((self.local_count, self.dim))
        for block, nodes in zip(self.mesh.blocks, self.cell_nodes):
            self.coordinates[nodes] = block.node_points(self.degree)
        self.aggregates: dict[tuple, list[Any]] = {}  # multigrid's coarsenings, kept for the next solver
        self.domains: dict[Any, Any] = {}  # kept here by `domain_of`
        self.junction: Any = None  # kept here by `junction_of`

    @cached_property
    def unfolded(self) -> "Space":
        return Space(self.mesh, self.degree, folded=False) if self.is_folded else self

    @cached_property
    def linear(self) -> "Space":
        """Degree 1 on the same mesh, with the same periodic nodes."""
        folded = space_on(self.mesh, 1)
        return folded if self.is_folded else folded.unfolded

    @cached_property
    def cells(self) -> list[Cells]:
        return self.cells_for(self.degree)

    def cells_for(self, rule_degree: int) -> list[Cells]:
        """Runs of the cells, in order, with the quadrature that elements of `rule_degree` would use."""
        runs = []
        for block, nodes in zip(self.mesh.blocks, self.cell_nodes):
            tables, geometry = element(block.shape, self.degree, rule_degree), block.geometry(self.degree)
            step = max(1, _POINTS_AT_A_TIME // len(tables.weights))
            for run in (slice(first, first + step) for first in range(0, len(nodes) or 1, step)):
                runs.append(Cells(tables, nodes[run], geometry[run], self.is_axisymmetric))
        return runs

    def cells_in(self, group: str) -> list[Array]:
        """For each run of cells, a mask of those in a group of cells."""
        ends = np.cumsum([len(cells.nodes) for cells in self.cells])
        return np.split(np.concatenate(self.mesh.cells_in(group)), ends[:-1])

    @cached_property
    def batches(self) -> list[Batches]:
        return batches_of(self.graph, self.cells, self.nodes_on(np.ones(len(self.mesh.facets), dtype=bool)))

    @cached_property
    def graph(self) -> CellGraph:
        return CellGraph(self.comm, self.numbering)

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.graph, self.cells)

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.graph)

    @cached_property
    def banded_assembler(self) -> Assembler:
        return Assembler(self.graph, banded=True)

    @cached_property
    def pieces(self) -> Pieces:
        if self.mesh.traits.is_connected:
            return Pieces(self.comm, np.zeros(self.local_count, dtype=np.intp), np.zeros(1, dtype=int))
        return find_pieces(self.graph, self.numbering.natural_index)

    @cached_property
    def node_volumes(self) -> Array:
        """The integral of each owned node's basis function."""
        return self.halo.reduce(self.assemble(lambda cells: cells.against_basis(1.0)))

    @cached_property
    def node_sections(self) -> Array:
        """An area for each owned node: its diagonal entry of the mass matrix, over its own length."""
        masses = self.assemble(lambda cells: np.array([cells.dx, cells.planar_dx]) @ cells.basis**2)
        mass, planar = self.halo.reduce(masses).T
        return mass / planar ** (1 / self.dim)

    @cached_property
    def volume(self) -> float:
        return self.integrate(lambda cells: 1.0)

    @cached_property
    def node_spacing(self) -> float:
        """On a uniform mesh with as many nodes."""
        size = global_sum(self.comm, sum(cells.planar_dx.sum() for cells in self.cells))
        return float(size / self.node_count) ** (1 / self.dim)

    @property
    def node_section(self) -> float:
        """A typical one of `node_sections`."""
        return self.volume / self.node_count / self.node_spacing

    def integrate(self, integrand: Callable[[Cells], Array | float]) -> float:
        return float(global_sum(self.comm, sum((integrand(cells) * cells.dx).sum() for cells in self.cells)))

    def assemble(self, form: Callable[[Cells], Array]) -> Array:
        """This rank's share of a vector, as a local array, from a form that gives (..., cell, i)."""
        return self.sum_at_nodes((cells.nodes, form(cells)) for cells in self.cells)

    def assemble_matrix(self, form: Callable[[Cells], Array]) -> Array:
        """This rank's share of a matrix, as entries of the graph, from a form that gives (cell, i·j)."""
        return self.graph.sum_cells(form(cells) for cells in self.cells)

    def sum_at_nodes(self, parts: Iterable[tuple[Array, Array]], width: int | None = None) -> Array:
        """Add up (nodes, values) pairs. `width` is the number of components, should there be no pairs."""
        pairs = list(parts)
        leading = pairs[0][1].shape[:-2] if pairs else () if width is None else (width,)
        nodes = np.concatenate([np.zeros(0, dtype=int), *(nodes.ravel() for nodes, _ in pairs)])
        total = np.zeros((*leading, self.local_count))
        for index in np.ndindex(leading) if pairs else ():
            values = np.concatenate([values[index].ravel() for _, values in pairs])
            total[index] = np.bincount(nodes, values, self.local_count)
        return total.T

    def sum_sides(self, runs: list[Sides], form: Callable[[Sides], Array]) -> Array:
        """Entries of the graph, from a form on boundary facets that gives (facet, i·j)."""
        entries = np.concatenate([np.zeros(0, dtype=np.intp), *(sides.entries(self.graph) for sides in runs)])
        return self.graph.sum_cells(map(form, runs), entries)

    def sides(self, chosen: Array, rule_degree: int | None = None) -> list[Sides]:
        """The boundary facets under a mask. Their cells are rotated, so that like sides make one run."""
        facets, result = self.mesh.facets, []
        for index, block in enumerate(self.mesh.blocks):
            shape, runs = block.shape, dict[int, list[tuple[Array, Array, Array]]]()
            for side in range(len(shape.sides)):
                here = np.flatnonzero(chosen & (facets.block == index) & (facets.side == side))
                if len(here):
                    cells, (first, order) = facets.cell[here], turned_nodes(shape, self.degree, side)
                    geometry = block.geometry(self.degree)[cells]
                    turned = self.cell_nodes[index][cells][:, order], geometry[:, order[: geometry.shape[1]]]
                    runs.setdefault(first, []).append((here, *turned))
            for first, parts in sorted(runs.items()):
                here, nodes, geometry = map(np.concatenate, zip(*parts))
                tables = element(shape, self.degree, rule_degree or self.degree, first)
                result.append(Sides(here, Cells(tables, nodes, geometry, self.is_axisymmetric)))
        return result

    def area(self, chosen: Array) -> float:
        return float(global_sum(self.comm, sum(sides.cells.dx.sum() for sides in self.sides(chosen))))

    def nodes_on(self, chosen: Array) -> Array:
        """A mask of the local nodes on these facets, also where the facet is on another rank."""
        touched = np.zeros(self.local_count)
        touched[self.facet_nodes[chosen]] = 1
        return self.halo.combine(touched) > 0


def space_on(mesh: Mesh, degree: int) -> Space:
    """The same one each time."""
    if degree not in mesh.spaces:
        mesh.spaces[degree] = Space(mesh, degree)
    return mesh.spaces[degree]


def coarser_mesh_or_degree(mesh: Mesh, degree: int) -> tuple[Mesh, int] | None:
    """The next coarser mesh or, below the coarsest, degree 1."""
    if (coarser := mesh.coarser()) is not None:
        return coarser, degree
    return (mesh, 1) if degree == 2 else None


def node_count_after(mesh: Mesh, degree: int, refine: int) -> int:
    """Without refining. With each edge cut into m parts, the nodes number a polynomial in m (Ehrhart)."""
    if not isinstance(refine, Integral) or not 0 <= refine <= _MAX_REFINEMENTS:
        raise InputError(f"refine must be a whole number from 0 to {_MAX_REFINEMENTS}, not {refine}.")
    dim, m = mesh.dim, degree * 2 ** int(refine)
    if m <= 2:
        return space_on(mesh, m).node_count
    volume = sum(global_sum(mesh.comm, len(block)) * block.shape.volume for block in mesh.blocks)
    is_open = np.ones(len(mesh.facets), dtype=bool)
    for seam in mesh.traits.seams:
        is_open &= ~(mesh.groups[seam.source] | mesh.groups[seam.image])
    surface = global_sum(
        mesh.comm, np.where(mesh.facets.corner_counts(mesh.blocks) == 3, 0.5, 1)[is_open].sum()
    )

    def leading(parts: int) -> float:
        return volume * parts**dim + surface / 2 * parts ** (dim - 1)

    one, two = (space_on(mesh, k).node_count - leading(k) for k in (1, 2))
    return round(leading(m) + one + (two - one) * (m - 1))
