"""The nodes of continuous Lagrange elements on a mesh. Velocity and pressure share them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgradiv.fem.assembler import Assembler
from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.fem.graph import CellGraph
from pgradiv.fem.matrices import Matrices
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.numbering import number_nodes
from pgradiv.parallel import global_sum
from pgradiv.runtime import Array

_POINTS_AT_A_TIME = 12_000  # so that the arrays of one run of cells stay in cache


@dataclass
class Sides:
    """Boundary facets that are the same side of their cells, ready to integrate over."""

    facets: Array  # their places in the mesh's facets
    cells: Cells  # with quadrature points on that side, and dx the element of area
    normal: Array  # (direction, facet, point), outward and of length 1

    def normal_component(self, local_vector: Array) -> Array:
        return (self.cells.values(self.cells.gather(local_vector)) * self.normal).sum(axis=0)


class Space:
    """Nodal arrays are (node, ...). Local ones hold the owned nodes and then the ghosts."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.comm, self.dim = mesh.comm, mesh.dim
        self.numbering = number_nodes(mesh, degree)
        self.halo = self.numbering.halo
        self.cell_nodes = self.numbering.cell_nodes
        self.owned_count = self.halo.owned_count
        self.local_count = len(self.numbering.global_index)
        self.node_count = int(self.numbering.offsets[-1])
        self.coordinates = np.empty((self.local_count, self.dim))
        for block, nodes in zip(mesh.blocks, self.cell_nodes):
            self.coordinates[nodes] = block.node_points(degree)
        self.facet_nodes = mesh.facets.gather(mesh.blocks, self.cell_nodes, degree)

    @cached_property
    def cells(self) -> list[Cells]:
        return self.cells_for(self.degree)

    def cells_for(self, rule_degree: int) -> list[Cells]:
        """Runs of the cells, in order, with the quadrature that elements of `rule_degree` would use."""
        runs = []
        for block, nodes in zip(self.mesh.blocks, self.cell_nodes):
            tables, geometry = element(block.shape, self.degree, rule_degree), block.geometry(self.degree)
            step = max(1, _POINTS_AT_A_TIME // len(tables.weights))
            runs += [
                Cells(tables, nodes[i : i + step], geometry[i : i + step])
                for i in range(0, len(nodes) or 1, step)
            ]
        return runs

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
    def node_volumes(self) -> Array:
        """The integral of each owned node's basis function."""
        return self.halo.reduce(self.assemble(lambda cells: cells.against_basis(1.0)))

    @cached_property
    def node_sizes(self) -> Array:
        """A length for each owned node, from the diagonal of the mass matrix."""
        return self.halo.reduce(self.assemble(lambda cells: cells.dx @ cells.basis**2)) ** (1 / self.dim)

    @cached_property
    def volume(self) -> float:
        return self.integrate(lambda cells: 1.0)

    @cached_property
    def node_spacing(self) -> float:
        """On a uniform mesh with as many nodes."""
        return (self.volume / self.node_count) ** (1 / self.dim)

    def mean(self, owned: Array) -> float:
        return float(global_sum(self.comm, self.node_volumes @ owned) / self.volume)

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

    def sides(self, chosen: Array, rule_degree: int | None = None) -> list[Sides]:
        """The boundary facets under a mask."""
        facets, result = self.mesh.facets, []
        for block_index, block in enumerate(self.mesh.blocks):
            for side in range(len(block.shape.sides)):
                here = np.flatnonzero(chosen & (facets.block == block_index) & (facets.side == side))
                if len(here) == 0:
                    continue
                tables = element(block.shape, self.degree, rule_degree or self.degree, side)
                nodes = self.cell_nodes[block_index][facets.cell[here]]
                geometry = block.geometry(self.degree)[facets.cell[here]]
                cells = Cells(tables, nodes, geometry)
                normal = np.tensordot(tables.normal, cells.inverse, axes=1) * np.ones(len(tables.weights))
                length = np.linalg.norm(normal, axis=0)
                cells.dx = cells.dx * length
                result.append(Sides(here, cells, normal / length))
        return result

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


def coarser_level(mesh: Mesh, degree: int) -> tuple[Mesh, int] | None:
    """The next coarser mesh or, below the coarsest, degree 1."""
    if (coarser := mesh.coarser()) is not None:
        return coarser, degree
    return (mesh, 1) if degree == 2 else None
