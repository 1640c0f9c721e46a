"""Integration over boundary facets."""

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.graph import CellGraph
from pgradiv.runtime.arrays import Array


class Sides:
    """Facets that are the same side of their cells."""

    def __init__(self, facets: Array, cells: Cells) -> None:
        """`cells` have their quadrature points on that side. Their dx becomes the element of area."""
        self.facets, self.cells = facets, cells  # their places in the mesh's facets
        self.nodes = cells.nodes[:, cells.element.side_nodes]
        normal = np.tensordot(cells.element.normal, cells.inverse, axes=1) * np.ones(len(cells.basis))
        length = np.linalg.norm(normal, axis=0)
        self.normal = normal / length  # (direction, facet, point), outward
        cells.dx, cells.planar_dx = cells.dx * length, cells.planar_dx * length
        self._entries: Array | None = None

    def normal_component(self, local_vector: Array) -> Array:
        return (self.cells.values(self.cells.gather(local_vector[:, : self.cells.dim])) * self.normal).sum(
            axis=0
        )

    def node_positions(self) -> Array:
        """(direction, facet, node on it)."""
        return self.cells.node_positions()[:, :, self.cells.element.side_nodes]

    def interpolated(self, at_nodes: Array) -> Array:
        """(..., facet, point) from (..., facet, node on it)."""
        return at_nodes @ self.cells.basis[:, self.cells.element.side_nodes].T

    def node_normals(self) -> Array:
        """(direction, facet, node on it), fitted to those at the quadrature points."""
        return self.normal @ np.linalg.pinv(self.cells.basis[:, self.cells.element.side_nodes]).T

    def surface_gradients(self) -> Array:
        """(direction, facet, point, node): the basis functions' gradients along the boundary."""
        gradients = (self.cells.inverse[..., None] * self.cells.element.gradients[:, None, None]).sum(axis=0)
        normal = self.normal[..., None]
        return gradients - normal * (normal * gradients).sum(axis=0)

    def stiffness(self, weight: Array | float = 1.0) -> Array:
        """(facet, i, j): the integrals of weight ∇φ_i·∇φ_j, with the gradients along the boundary."""
        slopes = self.surface_gradients()
        return np.einsum("afpi,afpj,fp->fij", slopes, slopes, weight * self.cells.dx)

    def entries(self, graph: CellGraph) -> Array:
        if self._entries is None:
            self._entries = graph.entries_of(self.cells.nodes)
        return self._entries
