"""A matrix of small dense blocks as a PETSc Mat of type `python`.

Compiled kernels fill and read it in place.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.fem.graph import Graph
from pgradiv.runtime.parallel import Halo
from pgradiv.runtime.petsc import Array, Mat, PETSc, Vec
from pgradiv.solvers.kernels.blocks import floats, required_kernels


def python_matrix(context: object, rows: Graph, columns: Graph, height: int, width: int) -> Mat:
    """Return a Mat that has `height` rows and `width` columns for each node of these graphs."""
    sizes = [(g.owned_count * n, g.node_count * n) for g, n in ((rows, height), (columns, width))]
    return PETSc.Mat().createPython(sizes, context, comm=rows.comm).setUp()


def as_share(graph: Graph, given: Vec, share: Array) -> Array:
    """Copy a vector into the owned rows of `share`, and clear the other rows."""
    share[: graph.owned_count].ravel()[:] = given.array_r
    share[graph.owned_count :] = 0
    return share


def as_local(halo: Halo, given: Vec, local: Array, scale: float = 1.0) -> Array:
    """Copy a vector into all rows of `local`, which takes the ghosts' values from their owners."""
    owned = given.array_r.reshape(halo.owned_count, local.shape[1])
    np.multiply(owned, scale, out=local[: halo.owned_count], casting="same_kind")
    np.multiply(halo.ghosts_of(owned), scale, out=local[halo.owned_count :], casting="same_kind")
    return local


def put_owned(graph: Graph, local: Array, result: Vec, scale: float = 1.0) -> None:
    np.multiply(local[: graph.owned_count].ravel(), scale, out=result.array_w, dtype=float)


def put_sum(graph: Graph, share: Array, result: Vec, scale: float = 1.0) -> None:
    """Make a vector the sum of all ranks' shares."""
    put_owned(graph, share, result, scale)
    ghosts = np.multiply(share[graph.owned_count : graph.size], scale, dtype=float)
    graph.nodes.halo.add_to_owners(ghosts, result.array.reshape(graph.owned_count, share.shape[1]))


class BlockMatrix:
    """The matrix is `unit` times `blocks`, which keeps those within the range of single precision.

    That precision moves half the bytes, and its 7 digits are ample for a step of Newton's method.
    """

    def __init__(self, graph: Graph, dim: int, size: int, unit: float = 1.0, kind: type = np.float32) -> None:
        self.graph, self.dim, self.size, self.unit, self.kind = graph, dim, size, unit, kind
        self.code, self.starts = required_kernels(graph.comm, size, kind), graph.starts.astype(np.int64)
        self.blocks = floats(len(graph.columns), size, size, kind=kind)
        # Incomplete factors multiply the diagonal blocks by `growth`, and add `damping` by node and field.
        self.growth: Array | float = 1.0
        self.damping: Array | None = None
        self.pin: Array | float = 0.0  # Complete factors add these entries to the last field's.
        self.local, self._share = (floats(graph.size, size, kind=kind) for _ in range(2))  # room for work
        self.mat = python_matrix(self, graph, graph, size, size)

    def mult(self, mat: Mat, given: Vec, product: Vec) -> None:
        graph, share = self.graph, self._share
        local = as_local(graph.nodes.halo, given, self.local, self.unit)
        self.code.call("multiply", graph.size, self.starts, graph.columns, self.blocks, local, share)
        put_sum(graph, share, product)

    def createSubMatrix(self, mat: Mat, rows: Any, columns: Any, earlier: Mat | None) -> Mat:
        """Give PCFIELDSPLIT a block of [A Bᵀ; B −C], where the last field is the pressure."""
        sides = [part.getSize() == self.graph.node_count for part in (rows, columns)]
        part = earlier or python_matrix(
            _Gradient(self, *sides) if sides == [False, True] else Part(self, *sides),
            self.graph,
            self.graph,
            *(1 if is_pressure else self.size - 1 for is_pressure in sides),
        )
        part.assemble()  # which tells its factors that they are out of date
        return part

    def view(self, mat: Mat, viewer: Any) -> None:
        precision = "double" if self.kind is float else "single"
        viewer.printfASCII(f"{self.size} × {self.size} blocks in {precision} precision\n")


class Part:
    """The rows and the columns of a `BlockMatrix` that belong to the pressure, or to the other fields."""

    def __init__(self, whole: BlockMatrix, *is_pressure: bool) -> None:
        self.whole, last = whole, whole.size - 1
        self._rows, self._columns = (slice(last, None) if side else slice(last) for side in is_pressure)

    def mult(self, mat: Mat, given: Vec, product: Vec) -> None:
        padded, result = self.whole.mat.createVecs()
        columns = padded.array.reshape(-1, self.whole.size)[:, self._columns]
        columns[:] = given.array_r.reshape(columns.shape)
        self.whole.mat.mult(padded, result)
        product.array_w[:] = result.array_r.reshape(-1, self.whole.size)[:, self._rows].ravel()
        padded.destroy()
        result.destroy()


class _Gradient(Part):
    """Each smoothing step multiplies by Bᵀ, so that has a compact copy of its own."""

    @cached_property
    def _entries(self) -> Array:
        return floats(len(self.whole.blocks), self.whole.size - 1)

    def assemblyEnd(self, mat: Mat, kind: Any) -> None:
        whole = self.whole
        whole.code.call("copy_gradient", len(whole.blocks), whole.blocks, self._entries)

    def mult(self, mat: Mat, given: Vec, product: Vec) -> None:
        whole, graph = self.whole, self.whole.graph
        local = as_local(graph.nodes.halo, given, floats(graph.size, 1), whole.unit)
        share = floats(graph.size, whole.size - 1)
        whole.code.call(
            "multiply_gradient", graph.size, whole.starts, graph.columns, self._entries, local, share
        )
        put_sum(graph, share, product)
