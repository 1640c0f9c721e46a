"""Meshes from files, and their uniform refinements."""

from functools import cached_property

import numpy as np

from pgradiv.mesh.base import Facets, GroupRule, Location, Mesh
from pgradiv.mesh.numbering import number_nodes
from pgradiv.mesh.refinement import parent_sides, split
from pgradiv.mesh.search import CellFinder
from pgradiv.runtime import Array


class Unstructured(Mesh):
    _parent: "Unstructured | None" = None

    def regrouped(self, rule: GroupRule) -> "Unstructured":
        if self._parent is not None:
            return self._parent.regrouped(rule).refined()
        groups = rule(self.facet_corners().mean(axis=1), self.groups)
        return self._relative(Unstructured(self.comm, self.blocks, self.vertex_bound, self.facets, groups))

    def refined(self) -> "Unstructured":
        """Children stay on their parent's rank. Their vertices are its nodes of degree 2."""
        numbering = number_nodes(self, 2)
        blocks, parents, origins, pieces = [], [], [], []
        for index, (block, nodes) in enumerate(zip(self.blocks, numbering.cell_nodes)):
            children, relation = split(block, numbering.natural_index[nodes])
            blocks.append(children)
            parents.append(relation)
            here = np.flatnonzero(self.facets.block == index)
            cells = self.facets.cell[here, None] * 2**self.dim + np.arange(2**self.dim)
            is_part = parent_sides(block.shape)[relation.child[cells]] == self.facets.side[here, None, None]
            facet, slot, side = np.nonzero(is_part)
            origins.append(here[facet])
            pieces.append([np.full(len(side), index), cells[facet, slot], side])
        origin = np.concatenate(origins)
        groups = {name: mask[origin] for name, mask in self.groups.items()}
        mesh = Unstructured(
            self.comm, blocks, int(numbering.offsets[-1]), Facets(*np.concatenate(pieces, axis=1)), groups
        )
        mesh._parent, mesh.parents = self, parents
        return self._relative(mesh)

    def coarser(self) -> "Unstructured | None":
        return self._parent

    def locate(self, points: Array) -> Location:
        return self._finder.locate(points)

    @cached_property
    def _finder(self) -> CellFinder:
        return CellFinder(self.blocks)

    def _relative(self, mesh: "Unstructured") -> "Unstructured":
        mesh.obstacle_size, mesh.fingerprint = self.obstacle_size, self.fingerprint
        return mesh
