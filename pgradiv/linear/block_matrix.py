"""Matrices with a block for each pair of nodes, and their LU factors, for the kernels in block_matrix.c.

Blocks are arrays (entry, column's field, row's field) in single precision, on the entries of a `Graph`.
"""

import math

import numpy as np
import scipy.sparse

from pgradiv.compiled import Kernels, Struct, kernels
from pgradiv.runtime import Array, Comm

LARGEST_BLOCK = 16
COMPLETE = 2**29  # a level of fill that drops nothing


def block_kernels(comm: Comm, size: int) -> Kernels | None:
    return kernels(comm, "linear/block_matrix.c", B=size) if size <= LARGEST_BLOCK else None


def floats(*shape: int) -> Array:
    """Zeros, with the spare ones after them that the kernels may read."""
    count = math.prod(shape)
    return np.zeros(count + LARGEST_BLOCK**2, dtype=np.float32)[:count].reshape(shape)


class Factors:
    """LU factors of a matrix with this pattern, with fill up to a level.

    `order` is that of the elimination. The last `kept` nodes in it are not eliminated.
    """

    def __init__(
        self,
        pattern: scipy.sparse.csr_matrix,
        size: int,
        code: Kernels,
        level: int,
        order: Array,
        kept: int = 0,
    ) -> None:
        self._code, self._order, count = code, order, len(order)
        self._place = np.argsort(order)
        numbered = np.arange(1, pattern.nnz + 1, dtype=np.int32), pattern.indices, pattern.indptr
        matrix = scipy.sparse.csr_matrix(numbered, pattern.shape)[order][:, order]
        matrix.sort_indices()
        self._matrix = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data - 1
        self._pivots = count - kept
        starts, middles, columns = self._fill(level)
        is_lower = np.arange(len(columns)) < np.repeat(middles, np.diff(starts))
        upper_starts = np.concatenate([[0], np.cumsum(starts[1:] - middles)])
        self._upper = scipy.sparse.csr_matrix(
            (np.ones(upper_starts[-1], dtype=bool), columns[~is_lower], upper_starts), shape=(count, count)
        )[::-1]
        self._upper_blocks = floats(self._upper.nnz, size, size)
        self._struct = Struct(
            count,
            self._pivots,
            np.concatenate([[0], np.cumsum(middles - starts[:-1])]),
            self._upper.indptr.astype(np.int64),
            columns[is_lower],
            self._upper.indices.astype(np.int32, copy=False),
            floats(len(columns) - self._upper.nnz, size, size),
            self._upper_blocks,
        )
        self._work = floats(count, size)

    def factor(self, blocks: Array) -> bool:
        """Whether all pivots are regular."""
        return bool(self._code.call("factor", self._struct, *self._matrix, blocks))

    def solve_lower(self, right_side: Array) -> Array:
        """Returns the kept nodes' right side, which must become their solution before `solve_upper`."""
        np.take(right_side, self._order, axis=0, out=self._work, mode="clip")
        self._code.call("solve_lower", self._struct, self._work)
        return self._work[self._pivots :]

    def solve_upper(self) -> Array:
        self._code.call("solve_upper", self._struct, self._work)
        return np.take(self._work, self._place, axis=0, out=floats(*self._work.shape), mode="clip")

    def complement(self) -> tuple[Array, Array, Array]:
        """The Schur complement on the kept nodes: its blocks, with their rows and columns among those."""
        kept = len(self._order) - self._pivots
        starts = self._upper.indptr[: kept + 1]
        rows = np.repeat(np.arange(kept)[::-1], np.diff(starts))
        return self._upper_blocks[: len(rows)], rows, self._upper.indices[: len(rows)] - self._pivots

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
