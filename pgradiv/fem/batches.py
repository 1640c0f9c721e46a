"""The cells of one shape, laid out for the compiled kernels. batches.h describes the layout."""

from collections.abc import Iterable
from functools import cached_property
from itertools import groupby

import numpy as np

from pgradiv.compiled import Kernels, Struct, kernels
from pgradiv.fem.cells import Cells
from pgradiv.fem.graph import CellGraph
from pgradiv.runtime import MPI, Array

LANES = 8


class Batches:
    def __init__(self, graph: CellGraph, runs: list[Cells], first_run: int) -> None:
        self._graph, comm, node_count = graph, graph.comm, graph.size
        self.runs, self.among_runs = runs, slice(first_run, first_run + len(runs))
        element, is_revolved = runs[0].element, runs[0].radius is not None
        self.points, cell_count = len(element.weights), sum(len(cells.nodes) for cells in runs)
        self.count = -(-cell_count // LANES)
        # All ranks must agree on this, so that they ask for the same kernels.
        self.is_uniform = comm.allreduce(all(cells.is_uniform for cells in runs), MPI.LAND)
        self.slopes = element.distinct_gradients.shape[1] if self.is_uniform else self.points
        self.maps = maps = 1 if self.is_uniform else self.points
        inverses = (
            np.broadcast_to(c.inverse, (*c.inverse.shape[:3], maps)).transpose(2, 3, 0, 1) for c in runs
        )
        volume = self.packed((cells.dx / element.weights)[:, :maps] for cells in runs)
        volume[-1:, :, cell_count % LANES or LANES :] = 0  # the copies that fill the last batch add nothing
        self.struct = Struct(
            self.count,
            node_count,
            self.packed(cells.nodes.astype(np.int32) for cells in runs),
            self.packed(inverses),
            volume,
            self.packed(cells.radius for cells in runs) if is_revolved else volume,
            np.ascontiguousarray(element.weights),
            np.ascontiguousarray(element.basis),
            np.ascontiguousarray(element.gradients.transpose(1, 2, 0)),
        )
        self._constants = {
            "DIM": element.shape.dim,
            "NODES": element.basis.shape[1],
            "POINTS": self.points,
            "UNIFORM": self.is_uniform,
            "SLOPES": self.slopes,
            "REVOLVED": is_revolved,
        }

    def kernels(self, source: str, **constants: int) -> Kernels | None:
        return kernels(self._graph.comm, source, **self._constants, **constants)

    @cached_property
    def entries(self) -> Array:
        """The graph's entry for each cell's nodes i and j."""
        return self.packed(
            self._graph.entries_of(cells.nodes).astype(np.int32).reshape(-1, cells.nodes.shape[1] ** 2)
            for cells in self.runs
        )

    def empty(self, *shape: int) -> Array:
        return np.empty((self.count, *shape, LANES))

    def packed(self, by_run: Iterable[Array]) -> Array:
        """(batch, ..., lane) from each run's (cell, ...). Copies of the last cell fill the last batch."""
        parts = list(by_run)
        missing = self.count * LANES - sum(map(len, parts))
        rows = np.concatenate([*parts, np.repeat(parts[-1][-1:], missing, axis=0)])
        return np.ascontiguousarray(np.moveaxis(rows.reshape(self.count, LANES, *rows.shape[1:]), 1, -1))


def batches_of(graph: CellGraph, runs: list[Cells]) -> list[Batches]:
    """One for each shape. Every rank has a run of each, if only an empty one."""
    groups = [list(group) for _, group in groupby(runs, lambda cells: cells.shape.name)]
    return [Batches(graph, group, runs.index(group[0])) for group in groups]
