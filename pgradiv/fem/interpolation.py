"""Values of a field at points that may lie on any rank, and transfers between spaces."""

from collections.abc import Iterator
from copy import copy

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pgradiv.fem.space import Space
from pgradiv.mesh.base import Location, Parents
from pgradiv.mesh.search import BoxTree
from pgradiv.runtime.parallel import Exchange, localized
from pgradiv.runtime.petsc import ROUNDING, Array, Comm, Mat, PETSc

_INWARDS = 0.1, 0.5, 1.0, 3.0  # shares of the way to the centre of a node's neighbours
_ROUNDING = 1e-12  # a basis function below this vanishes at the point


class Interpolation:
    """A sparse map from owned nodal values to this rank's points."""

    def __init__(self, comm: Comm, offsets: Array, weights: scipy.sparse.csr_matrix) -> None:
        """`weights` has a row for each point, and a column for each node on any rank."""
        nodes, columns = localized(comm, offsets, weights.indices)
        self.found, self._halo = np.diff(weights.indptr) > 0, nodes.halo
        self._comm, self._columns, self._node_count = comm, nodes.global_index, int(offsets[-1])
        shape = (weights.shape[0], len(nodes.global_index))
        self.matrix = scipy.sparse.csr_matrix((weights.data, columns, weights.indptr), shape=shape)

    def __call__(self, owned: Array) -> Array:
        return self.matrix @ self._halo.extend(owned)

    def with_ghosts(self, owned: Array) -> Array:
        """A value for each column of the matrix."""
        return self._halo.extend(owned)

    def transposed(self, at_points: Array) -> Array:
        return self._halo.reduce(self.matrix.T @ at_points)

    def global_rows(self) -> scipy.sparse.csr_matrix:
        """With a column for each node on any rank."""
        rows = self.matrix
        shape = (rows.shape[0], self._node_count)
        return scipy.sparse.csr_matrix((rows.data, self._columns[rows.indices], rows.indptr), shape=shape)

    def assembled(self) -> Mat:
        rows, sizes = self.global_rows(), [(self.matrix.shape[0], None), (self._halo.owned_count, None)]
        indices = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=self._comm)

    def absolute(self) -> "Interpolation":
        """With positive weights that sum to 1 at each point, which keeps sizes positive."""
        result, sizes = copy(self), abs(self.matrix)
        result.matrix = sizes.multiply(1 / np.asarray(sizes.sum(axis=1)).clip(1e-300)).tocsr()
        return result

    def inject(self, at_points: Array) -> Array:
        """The source's nodal values, where each of its nodes is one of the points."""
        is_node = np.diff(self.matrix.indptr) == 1
        return self.transposed(at_points * is_node[:, None])


def at_root_points(source: Space, points: ArrayLike) -> Interpolation:
    """All ranks give the same points, and rank 0 gets the values."""
    rows = np.reshape(points, (-1, source.dim)).astype(float)
    return at_points(source, rows if source.comm.rank == 0 else rows[:0])


def at_shared_points(source: Space, points: Array, owned: Array) -> Array:
    """Values at points that all ranks give alike, on all ranks. NaN outside the mesh."""
    interpolation = at_root_points(source, points)
    values = interpolation(owned)
    values[~interpolation.found] = np.nan
    return source.comm.bcast(values)


def at_points(source: Space, points: Array) -> Interpolation:
    """Each rank gives its own points. Those outside the mesh are not `found`."""
    return _interpolation(source, *_weights_at(source, points))


def onto_other_mesh(source: Space, target: Space) -> Interpolation:
    """Interpolate to another mesh of the same shape.

    A node just outside takes the values a little inwards.
    """
    points = np.clip(target.coordinates[: target.owned_count], *source.mesh.bounds)
    nodes, weights = _weights_at(source, points)
    neighbours = target.graph.local_matrix(np.ones(len(target.graph.columns)))
    sums = target.halo.reduce(neighbours @ np.c_[np.ones(target.local_count), target.coordinates])
    for share in _INWARDS:
        lost = np.flatnonzero(~weights.any(axis=1))
        moved = points[lost] + share * (sums[lost, 1:] / sums[lost, :1] - points[lost])
        nodes[lost], weights[lost] = _weights_at(source, moved)
    return _interpolation(source, nodes, weights)


def _weights_at(source: Space, points: Array) -> tuple[Array, Array]:
    comm, mesh = source.comm, source.mesh
    # A curved cell can bulge beyond its nodes.
    margin = (ROUNDING if mesh.blocks[0].geometry_degree == 1 else 0.02) * mesh.size
    low, high = mesh.rank_bounds
    asked, rank = BoxTree(low - margin, high + margin).holding(points)
    exchange = Exchange(comm, rank)
    answers = _basis_at(source, mesh.locate(exchange.send(points[asked])))
    answered_nodes, answered_weights = (exchange.reply(answer) for answer in answers)
    # Of several cells, the one that the point is deepest in extrapolates least.
    badness = np.abs(answered_weights).sum(axis=1)
    order = np.flatnonzero(badness > 0)
    order = order[np.argsort(-badness[order], kind="stable")]
    nodes = np.zeros((len(points), answered_nodes.shape[1]), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    nodes[asked[order]], weights[asked[order]] = answered_nodes[order], answered_weights[order]
    return nodes, weights


def is_nested(coarse: Space, fine: Space) -> bool:
    """Whether the fine space has the coarse one's cells or their children, on the same ranks."""
    mesh = fine.mesh
    return mesh is coarse.mesh or (mesh.parents is not None and mesh.coarser() is coarse.mesh)


def between(source: Space, target: Space) -> Interpolation:
    """From the source's owned nodes to the target's."""
    if not is_nested(source, target):
        return at_points(source, target.coordinates[: target.owned_count])
    count = target.local_count
    width = max(nodes.shape[1] for nodes in source.cell_nodes)
    columns, weights = np.zeros((count, width), dtype=np.int64), np.zeros((count, width))
    for nodes, parents, reference in _runs_within(source, target):
        shape = source.mesh.blocks[parents.block].shape
        table = np.array([shape.basis(source.degree, points) for points in reference])
        # Any one of the cells round a node serves.
        holder = np.full(count, -1)
        holder[nodes.ravel()] = np.arange(nodes.size)
        here = np.flatnonzero(holder >= 0)
        cell, slot = np.divmod(holder[here], nodes.shape[1])
        used = slice(table.shape[2])
        weights[here] = 0
        weights[here, used] = table[parents.child[cell], slot]
        columns[here, used] = source.numbering.global_index[
            source.cell_nodes[parents.block][parents.cell[cell]]
        ]
    return _interpolation(source, columns[: target.owned_count], weights[: target.owned_count])


def unfold(space: Space, owned: Array) -> Array:
    """The same field on the space with both sides of each periodic boundary."""
    return between(space, space.unfolded)(owned) if space.is_folded else owned


def _runs_within(source: Space, target: Space) -> Iterator[tuple[Array, Parents, Array]]:
    """The target's cells by their nodes, the source's that hold them, and where in those the nodes lie."""
    mesh = target.mesh
    for index, (block, nodes) in enumerate(zip(mesh.blocks, target.cell_nodes)):
        shape, cells = block.shape, np.arange(len(block))
        runs = [Parents(index, cells, 0 * cells, shape.nodes(1)[None])]
        if mesh is not source.mesh and mesh.parents is not None:
            runs = mesh.parents[index]
        for part, parents in zip(np.split(nodes, np.cumsum([len(run.cell) for run in runs])), runs):
            yield part, parents, shape.basis(1, shape.nodes(target.degree)) @ parents.corners


def _interpolation(source: Space, nodes: Array, weights: Array) -> Interpolation:
    return Interpolation(
        source.comm, source.numbering.offsets, sparse_rows(nodes, weights, source.node_count)
    )


def sparse_rows(
    columns: Array, weights: Array, width: int, least: float = _ROUNDING
) -> scipy.sparse.csr_matrix:
    """From rows of equal length, padded with zero weights."""
    used = np.abs(weights) > least
    starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    return scipy.sparse.csr_matrix((weights[used], columns[used], starts), shape=(len(columns), width))


def _basis_at(space: Space, location: Location) -> tuple[Array, Array]:
    width = max(nodes.shape[1] for nodes in space.cell_nodes)
    nodes = np.zeros((len(location.cell), width), dtype=np.int64)
    weights = np.zeros(nodes.shape)
    for index, (block, cell_nodes) in enumerate(zip(space.mesh.blocks, space.cell_nodes)):
        here, count = location.block == index, cell_nodes.shape[1]
        nodes[here, :count] = space.numbering.global_index[cell_nodes[location.cell[here]]]
        weights[here, :count] = block.shape.basis(space.degree, location.reference[here])
    return nodes, weights
