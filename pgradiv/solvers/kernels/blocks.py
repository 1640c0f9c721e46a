"""Matrices with a block for each pair of nodes, and their LU factors, for the kernels in blocks.c.

Blocks are arrays (entry, column's field, row's field), on the entries of a `Graph`. Their `kind` is single
precision unless stated.
"""

import math

import numpy as np
import scipy.sparse

from pgradiv.equations.system import Equations
from pgradiv.runtime.compiled import Kernels, Struct, Wanted, kernels
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.petsc import Array, Comm

LARGEST_BLOCK = 16
COMPLETE = 2**29  # a level of fill that drops nothing


def block_source(size: int, kind: type = np.float32) -> Wanted:
    return "solvers/kernels/blocks.c", {"B": size, "BYTES": np.dtype(kind).itemsize}


def block_kernels(comm: Comm, size: int, kind: type = np.float32) -> Kernels | None:
    source, constants = block_source(size, kind)
    return kernels(comm, source, **constants) if size <= LARGEST_BLOCK else None


def required_kernels(comm: Comm, size: int, kind: type = np.float32) -> Kernels:
    if (code := block_kernels(comm, size, kind)) is None:
        raise SolverError("the compiler failed on a preconditioner. Set PGRADIV_CC to another, or empty.")
    return code


def floats(*shape: int, kind: type = np.float32) -> Array:
    """Return zeros, with the spare ones after them that the kernels may read."""
    count = math.prod(shape)
    return np.zeros(count + LARGEST_BLOCK**2, dtype=kind)[:count].reshape(shape)


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64, copy=False)


def eliminate_constraints(
    equations: Equations, code: Kernels, blocks: Array, part: slice, diagonal: Array
) -> None:
    """Clear constrained rows and columns. `diagonal`, by node and field, goes on their diagonal."""
    constraints = equations.constraints
    entries, left, right = constraints.touched
    projectors = floats(len(constraints.projectors) + 1, *blocks.shape[1:])  # the last is a free node's
    projectors[:-1], projectors[-1] = constraints.projectors[:, part, part], np.eye(blocks.shape[1])
    code.call("project_blocks", len(entries), entries, left, right, projectors, blocks)
    nodes = constraints.owned_nodes
    removed = projectors[-1] - projectors[: len(nodes)]
    blocks[equations.space.graph.diagonal[nodes]] += diagonal[nodes, None, :] * removed


class Factors:
    """LU factors of a matrix with this symmetric pattern, with fill up to a level.

    `order` is that of the elimination. The last `kept` nodes in it are not eliminated. `sources` has
    the block of each of the pattern's entries, unless they are in its order.
    """

    def __init__(
        self,
        pattern: scipy.sparse.csr_matrix,
        size: int,
        code: Kernels,
        level: int,
        order: Array,
        kept: int = 0,
        sources: Array | None = None,
        kind: type = np.float32,
    ) -> None:
        self._code, self._order, count = code, order.astype(np.int64, copy=False), len(order)
        self._place = np.empty_like(self._order)
        self._place[order] = np.arange(count)
        self._matrix, self._pivots = self._reordered(pattern), count - kept
        if sources is not None:
            self._matrix[2][:] = sources.take(self._matrix[2])
        starts, middles, columns = self._fill(level)
        lower_starts, self._upper_starts = (
            _starts(middles - starts[:-1]),
            _starts((starts[1:] - middles)[::-1]),
        )
        lower, self._upper = (np.empty(s[-1], dtype=np.int32) for s in (lower_starts, self._upper_starts))
        code.call("split_pattern", count, starts, middles, columns, lower, self._upper)
        self._upper_blocks = floats(len(self._upper), size, size, kind=kind)
        patterns = lower_starts, self._upper_starts, lower, self._upper
        self._struct = Struct(
            count, self._pivots, *patterns, floats(len(lower), size, size, kind=kind), self._upper_blocks
        )
        self._work = floats(count, size, kind=kind)

    def factor(self, blocks: Array, further: Array | None = None) -> bool:
        """Tell whether all pivots are regular. `further` blocks are numbered after the others."""
        given = blocks, len(blocks), further, blocks.shape[1]
        return bool(self._code.call("factor", self._struct, *self._matrix, *given))

    def solve_lower(self, right_side: Array) -> Array:
        """Return the kept nodes' right side, which must become their solution before `solve_upper`."""
        np.take(right_side, self._order, axis=0, out=self._work, mode="clip")
        self._code.call("solve_lower", self._struct, self._work)
        return self._work[self._pivots :]

    def solve_upper(self) -> Array:
        self._code.call("solve_upper", self._struct, self._work)
        return self._solution()

    def shorten(self) -> None:
        """Round new factors to 16 bits, for `solve_short` alone. No node may be kept."""
        self._inverses = floats(len(self._order), *self._upper_blocks.shape[1:])
        self._code.call("shorten_factors", self._struct, self._inverses)

    def solve_short(self, right_side: Array) -> Array:
        np.take(right_side, self._order, axis=0, out=self._work, mode="clip")
        self._code.call("solve_short", self._struct, self._inverses, self._work)
        return self._solution()

    def _solution(self) -> Array:
        return np.take(
            self._work,
            self._place,
            axis=0,
            out=floats(*self._work.shape, kind=self._work.dtype.type),
            mode="clip",
        )

    def complement(self) -> tuple[Array, Array, Array]:
        """Return the Schur complement on the kept nodes: its blocks, with their rows and columns."""
        kept = len(self._order) - self._pivots
        starts = self._upper_starts[: kept + 1]
        rows = np.repeat(np.arange(kept)[::-1], np.diff(starts))
        return self._upper_blocks[: len(rows)], rows, self._upper[: len(rows)] - self._pivots

    def _reordered(self, pattern: scipy.sparse.csr_matrix) -> tuple[Array, Array, Array]:
        """Return the rows' starts, their columns, and the pattern's entry for each."""
        old = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
        starts, (columns, sources) = (
            _starts(np.diff(old[0])[self._order]),
            np.empty((2, pattern.nnz), dtype=np.int32),
        )
        orders = self._order, self._place
        if not self._code.call("reorder", len(self._order), *old, *orders, starts.copy(), columns, sources):
            raise MemoryError
        return starts, columns, sources

    def _fill(self, level: int) -> tuple[Array, Array, Array]:
        count, capacity = len(self._order), 4 * len(self._matrix[1])
        starts, middles = np.empty(count + 1, dtype=np.int64), np.empty(count, dtype=np.int64)
        work = np.empty((2, count), dtype=np.int32)
        while True:
            columns, levels = np.empty((2, capacity), dtype=np.int32)
            pattern = (count, self._pivots, *self._matrix[:2], level, capacity)
            found = self._code.call("find_fill", *pattern, starts, middles, columns, levels, *work)
            if found >= 0:
                return starts, middles, columns[:found]
            capacity *= 4
