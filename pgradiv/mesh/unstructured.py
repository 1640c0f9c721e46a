"""Meshes from files, and their uniform refinements."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, GroupRule, Groups, Location, Mesh, Parents, TagRule, Traits
from pgradiv.mesh.numbering import number_nodes
from pgradiv.mesh.refinement import parent_sides, split
from pgradiv.mesh.search import CellFinder
from pgradiv.mesh.shapes import SHAPES
from pgradiv.runtime.parallel import Exchange, offsets_of
from pgradiv.runtime.petsc import Array, Comm

_IMBALANCE = 1.2  # the busiest rank's cells over the mean, above which a refined mesh is shared out again


class Unstructured(Mesh):
    cutter: Callable[[Iterable[str]], "Unstructured"]  # set by the reader, which has the mesh whole

    def regrouped(self, rule: GroupRule, traits: Traits) -> "Mesh":
        if self.parent is not None:
            return self.parent.regrouped(rule, traits).refined()
        groups = rule(self.facet_centres(), self.groups)
        mesh = Unstructured(self.comm, self.blocks, self.vertex_bound, self.facets, groups)
        mesh.traits, mesh.fingerprint, mesh.generated = traits, self.fingerprint, self.generated
        return mesh

    def retagged(self, rule: TagRule, cell_groups: Mapping[str, tuple[int, ...]]) -> Mesh:
        if self.parent is not None:
            return self.parent.retagged(rule, cell_groups).refined()
        mesh = copy(self)
        mesh.blocks = [replace(block, tags=rule(block.centres, block.tags)) for block in self.blocks]
        mesh.traits, mesh.spaces = replace(self.traits, cell_groups=cell_groups), {}
        return mesh

    def cut_along(self, names: Iterable[str]) -> Mesh:
        return self.cutter(names) if self.parent is None else self.parent.cut_along(names).refined()

    def refined(self) -> "Unstructured":
        """A cell's children join its nodes of degree 2. They stay on its rank if that is fair."""
        numbering = number_nodes(self, 2)
        runs = [
            run
            for index, (block, nodes) in enumerate(zip(self.blocks, numbering.cell_nodes))
            for run in split(block, index, numbering.natural_index[nodes])
        ]
        families = [
            family for shape in SHAPES.values() if (family := [r for r in runs if r[0].shape is shape])
        ]
        blocks, origins, pieces = [], [], []
        for index, family in enumerate(families):
            first = 0
            for children, parents in family:
                origin = self._facets_under(children, parents)
                cell, side = np.nonzero(origin >= 0)
                origins.append(origin[cell, side])
                pieces.append(Facets(np.full(len(cell), index), first + cell, side))
                first += len(children)
            arrays = zip(*((children.vertices, children.points, children.tags) for children, _ in family))
            blocks.append(CellBlock(family[0][0].shape, *map(np.concatenate, arrays)))
        facets = Facets.joined(pieces)
        groups = {n: m[np.concatenate(origins)] for n, m in self.groups.items()}
        if (owners := _fairer_owners(self.comm, blocks)) is not None:
            blocks, facets, groups = sent_to(self.comm, owners, blocks, facets, groups)
        mesh = Unstructured(self.comm, blocks, int(numbering.offsets[-1]), facets, groups)
        mesh.parent, mesh.traits, mesh.fingerprint = self, self.traits, self.fingerprint
        mesh.aliases, mesh.inner_groups, mesh.stray_facets = (
            self.aliases,
            self.inner_groups,
            self.stray_facets,
        )
        mesh.generated = self.generated
        mesh.parents = None if owners is not None else [[parents for _, parents in f] for f in families]
        return mesh

    def coarser(self) -> Mesh | None:
        return self.parent

    def locate(self, points: Array) -> Location:
        return self._finder.locate(points)

    @cached_property
    def _finder(self) -> CellFinder:
        return CellFinder(self.blocks)

    def _facets_under(self, children: CellBlock, parents: Parents) -> Array:
        """(child, side): our facet that it is a part of, or -1."""
        block, here = self.blocks[parents.block], np.flatnonzero(self.facets.block == parents.block)
        facet_at = np.full((len(block), len(block.shape.sides) + 1), -1)  # the last column is for no side
        facet_at[self.facets.cell[here], self.facets.side[here]] = here
        return facet_at[parents.cell[:, None], parent_sides(block.shape, children.shape)[parents.child]]


def sent_to(
    comm: Comm, owners: list[Array], blocks: list[CellBlock], facets: Facets, groups: Groups
) -> tuple[list[CellBlock], Facets, Groups]:
    """`owners` has each cell's new rank, by block. Facets go with their cells."""
    arrived, facet_owner, facet_cell = [], np.zeros_like(facets.cell), np.zeros_like(facets.cell)
    for index, (block, owner) in enumerate(zip(blocks, owners)):
        cells = Exchange(comm, owner)
        arrived.append(block.mapped(cells.send))
        here = facets.block == index
        facet_owner[here] = owner[facets.cell[here]]
        facet_cell[here] = cells.reply(np.arange(len(arrived[-1])))[facets.cell[here]]
    send = Exchange(comm, facet_owner).send
    masks = {name: send(mask.astype(np.int8)) > 0 for name, mask in groups.items()}
    return arrived, Facets(send(facets.block), send(facet_cell), send(facets.side)), masks


def _fairer_owners(comm: Comm, blocks: list[CellBlock]) -> list[Array] | None:
    """Equal runs of each block, if a mesh with few cells for each rank was shared out unevenly."""
    counts = comm.allgather(sum(map(len, blocks)))
    if max(counts) <= _IMBALANCE * np.mean(counts) + 1:
        return None
    offsets = [offsets_of(comm, len(block)) for block in blocks]
    return [np.arange(*ends[comm.rank : comm.rank + 2]) * comm.size // max(ends[-1], 1) for ends in offsets]
