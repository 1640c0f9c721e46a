"""Meshes from files, and their uniform refinements."""

from collections.abc import Mapping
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
        mesh = like(self, blocks, int(numbering.offsets[-1]), facets, groups, {})
        if (owners := _fairer_owners(self.comm, blocks)) is not None:
            mesh = sent_to(mesh, owners)
        mesh.parent = self
        mesh.parents = None if owners is not None else [[parents for _, parents in f] for f in families]
        return mesh

    def coarser(self) -> Mesh | None:
        return self.parent

    def locate(self, points: Array) -> Location:
        return self.finder.locate(points)

    @cached_property
    def finder(self) -> CellFinder:
        return CellFinder(self.blocks)

    def _facets_under(self, children: CellBlock, parents: Parents) -> Array:
        """(child, side): our facet that it is a part of, or -1."""
        block, here = self.blocks[parents.block], np.flatnonzero(self.facets.block == parents.block)
        facet_at = np.full((len(block), len(block.shape.sides) + 1), -1)  # the last column is for no side
        facet_at[self.facets.cell[here], self.facets.side[here]] = here
        return facet_at[parents.cell[:, None], parent_sides(block.shape, children.shape)[parents.child]]


def like(
    model: Mesh,
    blocks: list[CellBlock],
    vertex_bound: int,
    facets: Facets,
    groups: Groups,
    inner_facets: dict[str, Facets],
    comm: Comm = None,
) -> Unstructured:
    """Make a mesh of other cells, which has the model's names, traits and origin."""
    mesh = Unstructured(model.comm if comm is None else comm, blocks, vertex_bound, facets, groups)
    mesh.traits, mesh.aliases, mesh.hint = model.traits, model.aliases, model.hint
    mesh.inner_groups, mesh.inner_facets = model.inner_groups, inner_facets
    mesh.stray_facets, mesh.fingerprint, mesh.generated = (
        model.stray_facets,
        model.fingerprint,
        model.generated,
    )
    return mesh


def sent_to(mesh: Mesh, owners: list[Array]) -> Unstructured:
    """`owners` has each cell's new rank, by block. Facets go with their cells."""
    exchanges = [Exchange(mesh.comm, owner) for owner in owners]
    blocks = [block.mapped(cells.send) for block, cells in zip(mesh.blocks, exchanges)]
    places = [cells.reply(np.arange(len(block))) for block, cells in zip(blocks, exchanges)]

    def moved(facets: Facets, groups: Groups) -> tuple[Facets, Groups]:
        send = Exchange(mesh.comm, facets.of_cells(owners)).send
        masks = {name: send(mask.astype(np.int8)) > 0 for name, mask in groups.items()}
        return Facets(send(facets.block), send(facets.of_cells(places)), send(facets.side)), masks

    inner = {name: moved(sides, {})[0] for name, sides in mesh.inner_facets.items()}
    return like(mesh, blocks, mesh.vertex_bound, *moved(mesh.facets, mesh.groups), inner)


def _fairer_owners(comm: Comm, blocks: list[CellBlock]) -> list[Array] | None:
    """Equal runs of each block, if a mesh with few cells for each rank was shared out unevenly."""
    counts = comm.allgather(sum(map(len, blocks)))
    if max(counts) <= _IMBALANCE * np.mean(counts) + 1:
        return None
    offsets = [offsets_of(comm, len(block)) for block in blocks]
    return [np.arange(*ends[comm.rank : comm.rank + 2]) * comm.size // max(ends[-1], 1) for ends in offsets]
