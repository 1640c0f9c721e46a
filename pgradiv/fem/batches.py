"""The cells of one shape, laid out for the compiled kernels. batches.h describes the layout."""

from collections.abc import Iterable
from functools import cached_property
from itertools import groupby

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.element import Element
from pgradiv.fem.graph import CellGraph
from pgradiv.runtime.compiled import Kernels, Struct, has_instructions, kernels
from pgradiv.runtime.petsc import MPI, Array

# A vector that is wider than the processor's registers would be kept in memory.
LANES = 8 if has_instructions("avx512f") else 4


class Batches:
    """The cells that touch the boundary come first. They alone give the reactions there."""

    def __init__(
        self, graph: CellGraph, earlier: list[Cells], runs: list[Cells], is_on_boundary: Array
    ) -> None:
        self._graph, self.runs, self.among_runs = graph, runs, slice(len(earlier), len(earlier) + len(runs))
        self._first_entry = sum(cells.nodes.size * cells.nodes.shape[1] for cells in earlier)
        element, is_revolved = runs[0].element, runs[0].radius is not None
        is_inner = ~np.concatenate([is_on_boundary[cells.nodes].any(axis=1) for cells in runs])
        order = np.argsort(is_inner, kind="stable")
        self._order = np.append(order, np.repeat(order[-1:], -len(order) % LANES))
        self._counts = {False: len(self._order) // LANES, True: -(-int((~is_inner).sum()) // LANES)}
        # All ranks must agree on this, so that they ask for the same kernels.
        self.is_uniform = graph.comm.allreduce(all(cells.is_uniform for cells in runs), MPI.LAND)
        self.maps = maps = 1 if self.is_uniform else len(element.weights)
        inverses = (
            np.broadcast_to(c.inverse, (*c.inverse.shape[:3], maps)).transpose(2, 3, 0, 1) for c in runs
        )
        volume = self.packed(cells.dx[:, :maps] / element.weights[:maps] for cells in runs)
        volume[-1:, :, len(order) % LANES or LANES :] = 0  # the copies that fill the last batch add nothing
        members = (
            self.packed(cells.nodes.astype(np.int32) for cells in runs),
            self.packed(inverses),
            volume,
            self.packed(cells.radius for cells in runs) if is_revolved else None,
            *map(
                np.ascontiguousarray, (element.weights, element.basis, element.gradients.transpose(1, 2, 0))
            ),
        )
        self._structs = {key: Struct(count, graph.size, *members) for key, count in self._counts.items()}
        self._constants = constants_of(element, self.is_uniform, is_revolved)

    def kernels(self, source: str, **constants: int) -> Kernels | None:
        return kernels(self._graph.comm, source, **self._constants, **constants)

    @cached_property
    def entries(self) -> Array:
        """The graph's entry for each cell's nodes i and j."""
        pairs = self.runs[0].nodes.shape[1] ** 2
        stop = self._first_entry + pairs * sum(len(cells.nodes) for cells in self.runs)
        return self.packed(
            [self._graph.cell_entries[self._first_entry : stop].astype(np.int32).reshape(-1, pairs)]
        )

    def struct(self, only_boundary: bool) -> Struct:
        return self._structs[only_boundary]

    def empty_by_slope(self, only_boundary: bool) -> Array:
        return np.empty((self._counts[only_boundary], self._constants["SLOPES"], LANES))

    def packed(self, by_run: Iterable[Array]) -> Array:
        """(batch, ..., lane) from each run's (cell, ...). Copies of the last cell fill the last batch."""
        rows = np.concatenate(list(by_run)).take(self._order, axis=0)
        return np.ascontiguousarray(
            np.moveaxis(rows.reshape(len(rows) // LANES, LANES, *rows.shape[1:]), 1, -1)
        )


def constants_of(element: Element, is_uniform: bool, is_revolved: bool) -> dict[str, int]:
    """Return those that batches.h needs."""
    points = len(element.weights)
    return {
        "LANES": LANES,
        "DIM": element.shape.dim,
        "NODES": element.basis.shape[1],
        "POINTS": points,
        "UNIFORM": is_uniform,
        "SLOPES": element.distinct_gradients.shape[1] if is_uniform else points,
        "REVOLVED": is_revolved,
    }


def batches_of(graph: CellGraph, runs: list[Cells], is_on_boundary: Array) -> list[Batches]:
    """One for each shape. Every rank has a run of each, if only an empty one."""
    groups = [list(group) for _, group in groupby(runs, lambda cells: cells.shape.name)]
    return [Batches(graph, runs[: runs.index(group[0])], group, is_on_boundary) for group in groups]
