"""The nodes of the fluid and of the solids as one set, in which those where they touch count once."""

from functools import cached_property

import numpy as np
import scipy.sparse

from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Graph
from pgradiv.fem.interpolation import between
from pgradiv.fem.pieces import Pieces, find_pieces
from pgradiv.fem.space import Space
from pgradiv.mesh.parts import CONTACT
from pgradiv.runtime.parallel import gather_everywhere, localized, offsets_of
from pgradiv.runtime.petsc import Array, Mat, PETSc

_FAINT = 1e-4  # a fixed row's weight in the transfers. With none at all, some coarse rows would be empty.


class Junction:
    """A rank owns its nodes of the fluid, and then those of the solids that are not the fluid's too.

    Values come as a list with an array for each space. Without solids it is the fluid's own numbering.
    """

    def __init__(self, spaces: list[Space]) -> None:
        self.spaces, self.comm = spaces, spaces[0].comm
        fluid, partners = spaces[0], [_partners(spaces[0], solid) for solid in spaces[1:]]
        self._is_own = [np.ones(fluid.owned_count, dtype=bool), *(theirs < 0 for theirs in partners)]
        self.owned_count = sum(int(mask.sum()) for mask in self._is_own)
        self.offsets = offsets_of(self.comm, self.owned_count)
        numbers = [self.offsets[self.comm.rank] + np.arange(fluid.owned_count)]
        for theirs in partners:
            further = self.offsets[self.comm.rank] + fluid.owned_count + np.cumsum(theirs < 0) - 1
            numbers.append(np.where(theirs < 0, further, self._of_fluid(theirs)))
        local = [space.halo.extend(part) for space, part in zip(spaces, numbers)]
        self.nodes, places = localized(self.comm, self.offsets, np.concatenate(local))
        # Where each space's local nodes are among ours.
        self._places = np.split(places, np.cumsum([len(part) for part in local])[:-1])

    def summed(self, parts: list[Array]) -> Array:
        """From each space's owned rows to the junction's, which at the contact are the sum of both."""
        total = np.zeros((len(self.nodes.global_index), *parts[0].shape[1:]))
        for places, part in zip(self._places, parts):
            np.add.at(total, places[: len(part)], part)
        return self.nodes.halo.reduce(total)

    def spread(self, owned: Array) -> list[Array]:
        """From the junction's owned rows to each space's."""
        local = self.nodes.halo.extend(owned)
        return [local[places[: space.owned_count]] for space, places in zip(self.spaces, self._places)]

    def summed_entries(self, parts: list[Array | None]) -> Array:
        """From entries of each space's graph to those of the junction's."""
        if len(parts) == 1 and parts[0] is not None:
            return parts[0]
        count = len(self.graph.columns)
        return sum(
            np.bincount(places, part, count) for places, part in zip(self._entries, parts) if part is not None
        )

    @cached_property
    def graph(self) -> Graph:
        if len(self.spaces) == 1:
            return self.spaces[0].graph
        rows, columns = map(np.concatenate, zip(*self._pairs))
        shape = (len(self.nodes.global_index),) * 2
        return Graph(
            self.comm,
            self.nodes,
            scipy.sparse.csr_matrix((np.ones(len(rows), dtype=bool), (rows, columns)), shape),
        )

    @cached_property
    def assembler(self) -> Assembler:
        return (
            self.spaces[0].banded_assembler if len(self.spaces) == 1 else Assembler(self.graph, banded=True)
        )

    @cached_property
    def natural_index(self) -> Array:
        """Of the owned nodes. It is the same on any partition, but has gaps."""
        firsts = np.cumsum([0, *(space.node_count for space in self.spaces)])
        naturals = (
            first + s.numbering.natural_index[: s.owned_count] for first, s in zip(firsts, self.spaces)
        )
        return np.concatenate([natural[is_own] for natural, is_own in zip(naturals, self._is_own)])

    def pieces(self, is_linked: Array) -> Pieces:
        """Of the nodes that these entries of the graph connect."""
        pattern = self.graph.local_matrix(is_linked | (self.graph.rows == self.graph.columns)).copy()
        pattern.eliminate_zeros()
        graph = Graph(self.comm, self.graph.nodes, pattern)
        return find_pieces(graph, graph.nodes.halo.extend(self.natural_index))

    def transfers(self, is_free: Array, row_scales: Array) -> tuple[Mat, Mat]:
        """From degree 1 to the assembler's rows, and the way back for rows with these scales.

        Both arguments are (owned node, field).
        """
        coarse, parts = Junction([space.linear for space in self.spaces]), []
        for space, is_own, places in zip(self.spaces, self._is_own, coarse._places):
            spread = between(space.linear, space)
            numbers = spread.with_ghosts(coarse.nodes.global_index[places[: space.linear.owned_count]])
            rows = spread.matrix[is_own]
            parts.append(
                scipy.sparse.csr_matrix(
                    (rows.data, numbers[rows.indices], rows.indptr), (rows.shape[0], coarse.offsets[-1])
                )
            )
        order, width = self.assembler.order, is_free.shape[1]
        plain = scipy.sparse.kron(
            scipy.sparse.vstack(parts, format="csr")[order], np.eye(width), format="csr"
        )
        typical = 1 / self.comm.allreduce(row_scales.max(initial=0), max)

        def weighted(weights: Array) -> Mat:
            matrix = plain.multiply(weights[order].reshape(-1, 1)).tocsr()
            matrix.sort_indices()
            sizes = [(width * self.owned_count, None), (width * coarse.owned_count, None)]
            indices = (part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices))
            return PETSc.Mat().createAIJ(sizes, csr=(*indices, matrix.data), comm=self.comm)

        restriction = weighted(np.where(is_free, 1 / row_scales.clip(1e-300), _FAINT * typical))
        return weighted(np.where(is_free, 1, _FAINT)), restriction.transpose()

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array]]:
        return [
            (places[s.graph.rows], places[s.graph.columns]) for s, places in zip(self.spaces, self._places)
        ]

    @cached_property
    def _entries(self) -> list[Array]:
        return [self.graph.entries_at(*pair) for pair in self._pairs]

    def _of_fluid(self, numbers: Array) -> Array:
        """From the fluid's global numbers to ours."""
        theirs = self.spaces[0].numbering.offsets
        owners = np.searchsorted(theirs, numbers, side="right") - 1
        return numbers - theirs[owners] + self.offsets[owners]


def junction_of(spaces: list[Space]) -> Junction:
    """It is made once. A space of solids belongs to one of the fluid."""
    if spaces[-1].junction is None:
        spaces[-1].junction = Junction(spaces)
    return spaces[-1].junction


def contact_nodes(space: Space) -> tuple[Array, Array]:
    """On all ranks: the points of the contact's nodes, with both sides of a periodic boundary, and their
    global numbers."""
    mesh, chosen = space.mesh, space.mesh.groups[CONTACT]
    points = mesh.facets[chosen].gather(
        mesh.blocks, [b.node_points(space.degree) for b in mesh.blocks], space.degree
    )
    numbers = space.numbering.global_index[space.facet_nodes[chosen]].reshape(-1, 1)
    rows = gather_everywhere(
        space.comm, np.unique(np.hstack([points.reshape(-1, space.dim), numbers]), axis=0)
    )
    return rows[:, : space.dim], rows[:, space.dim].astype(np.int64)


def _partners(fluid: Space, solid: Space) -> Array:
    """For each owned node of the solids, the fluid's global number of the same node, or -1."""
    from scipy.spatial import cKDTree  # which is slow to import

    points, numbers = contact_nodes(fluid)
    is_touching = solid.nodes_on(solid.mesh.groups[CONTACT])[: solid.owned_count]
    partners = np.full(solid.owned_count, -1)
    if is_touching.any():
        partners[is_touching] = numbers[
            cKDTree(points).query(solid.coordinates[: solid.owned_count][is_touching])[1]
        ]
    return partners
