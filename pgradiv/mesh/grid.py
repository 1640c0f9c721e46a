"""Boxes of quads or hexahedra, perhaps with a part cut out, partitioned by a DMDA."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, GroupRule, Location, Mesh
from pgradiv.mesh.shapes import HEXAHEDRON, QUAD
from pgradiv.runtime import MPI, Array, Comm, PETSc


@dataclass(frozen=True)
class Segment:
    """A stretch of an axis whose ends are grid lines on every coarser grid too."""

    start: float
    stop: float
    cells: int
    stretch: float = 1.0  # about the ratio of the largest cell to the smallest
    fine_ends: tuple[bool, bool] = (True, True)

    def lines(self) -> Array:
        fraction = np.linspace(0, 1, self.cells + 1)
        if self.stretch > 1:
            steepness = math.acosh(math.sqrt(self.stretch))
            graded = np.tanh(steepness * np.interp(fraction, [0, 1], [-self.fine_ends[0], self.fine_ends[1]]))
            fraction = (graded - graded[0]) / (graded[-1] - graded[0])
        return self.start * (1 - fraction) + self.stop * fraction


class Grid(Mesh):
    """Its sides are the groups xmin, xmax, ymin, ... Cells whose centres are `solid` are left out,
    and so are the nodes that only they touch: no vector, matrix or file ever holds them."""

    def __init__(
        self,
        comm: Comm,
        axes: list[list[Segment]],
        solid: Callable[[Array], Array] | None = None,
        rules: tuple[GroupRule, ...] = (),
    ) -> None:
        self.axes, self._solid, self._rules = axes, solid, rules
        self.lines = [np.unique(np.concatenate([part.lines() for part in axis])) for axis in axes]
        self._counts = np.array([len(lines) - 1 for lines in self.lines])
        self._start, self._size = _local_box(comm, self._counts)

        shape = QUAD if len(axes) == 2 else HEXAHEDRON
        box = np.stack([index.ravel(order="F") for index in np.indices(self._size)], axis=1)
        is_fluid = self._is_fluid(box + self._start)
        self._cell_at = np.where(is_fluid, np.cumsum(is_fluid) - 1, -1)
        cells = box[is_fluid] + self._start
        corners = cells[:, None, :] + np.array(shape.corners)
        vertices = corners @ np.cumprod([1, *(self._counts[:-1] + 1)])
        points = np.stack([lines[corners[..., axis]] for axis, lines in enumerate(self.lines)], axis=-1)

        side_centres = shape.nodes(1)[np.array(shape.sides)].mean(axis=1)
        outward = np.rint(2 * (side_centres - shape.centre)).astype(int)
        cell, side = np.nonzero(np.stack([~self._is_fluid(cells + step) for step in outward], axis=1))
        beyond = cells[cell] + outward[side]
        groups = {}
        for axis, name in enumerate("xyz"[: len(axes)]):
            groups[f"{name}min"] = beyond[:, axis] < 0
            groups[f"{name}max"] = beyond[:, axis] >= self._counts[axis]
        super().__init__(
            comm,
            [CellBlock(shape, vertices, points)],
            int(np.prod(self._counts + 1)),
            Facets(np.zeros_like(cell), cell, side),
            groups,
        )
        self.fingerprint = " × ".join(f"[{x[0]:.12g}, {x[-1]:.12g}] in {len(x) - 1}" for x in self.lines)
        for rule in rules:
            self.groups = rule(self.facet_corners().mean(axis=1), self.groups)

    def regrouped(self, rule: GroupRule) -> "Grid":
        return Grid(self.comm, self.axes, self._solid, (*self._rules, rule))

    def refined(self) -> "Grid":
        return self._with_cells(lambda count: 2 * count)

    def coarser(self) -> "Grid | None":
        """Half the cells, rounded up: with an odd count the two grids are not nested."""
        return self._with_cells(lambda count: (count + 1) // 2) if self._counts.min() >= 4 else None

    def locate(self, points: Array) -> Location:
        cell = np.full(len(points), -1)
        reference = np.zeros(points.shape)
        slack = 1e-10 * np.array([lines[-1] - lines[0] for lines in self.lines])
        # A point on a grid line is in the cells on both sides, of which only one may be here.
        for nudge in product((1, -1), repeat=self.dim):
            missing = np.flatnonzero(cell < 0)
            nudged = points[missing] + slack * nudge
            index = np.stack([np.searchsorted(ls, x) - 1 for ls, x in zip(self.lines, nudged.T)], axis=1)
            inside = ((index >= self._start) & (index < self._start + self._size)).all(axis=1)
            found, index = missing[inside], index[inside]
            cell[found] = self._cell_at[(index - self._start) @ np.cumprod([1, *self._size[:-1]])]
            for axis, lines in enumerate(self.lines):
                low, high = lines[index[:, axis]], lines[index[:, axis] + 1]
                reference[found, axis] = (points[found, axis] - low) / (high - low)
        return Location(np.minimum(cell, 0), cell, reference)

    def _with_cells(self, count: Callable[[int], int]) -> "Grid":
        axes = [[replace(part, cells=count(part.cells)) for part in axis] for axis in self.axes]
        return Grid(self.comm, axes, self._solid, self._rules)

    def _is_fluid(self, cells: Array) -> Array:
        fluid = ((cells >= 0) & (cells < self._counts)).all(axis=1)
        if self._solid is not None:
            centres = [(lines[i] + lines[i + 1]) / 2 for lines, i in zip(self.lines, cells[fluid].T)]
            fluid[fluid] = ~self._solid(np.stack(centres, axis=1))
        return fluid


def _local_box(comm: Comm, counts: Array) -> tuple[Array, Array]:
    """The first cell and the size of this rank's box. Ranks that the grid cannot feed get none."""
    layout = _process_layout(comm.size, counts)
    members = comm.Split(0 if comm.rank < math.prod(layout) else MPI.UNDEFINED)
    if members == MPI.COMM_NULL:
        return np.zeros_like(counts), np.zeros_like(counts)
    dmda = PETSc.DMDA().create(len(counts), sizes=counts, proc_sizes=layout, stencil_width=0, comm=members)
    start, size = dmda.getCorners()
    dmda.destroy()
    members.Free()
    return np.array(start), np.array(size)


def _process_layout(ranks: int, counts: Array) -> tuple[int, ...]:
    """Ranks along each axis: as many as fit, with the smallest interfaces."""
    divisors = [d for d in range(1, ranks + 1) if ranks % d == 0]
    fitting = [
        layout
        for layout in product(divisors, repeat=len(counts))
        if math.prod(layout) == ranks and (layout <= counts).all()
    ]
    if not fitting:
        return _process_layout(ranks - 1, counts)
    return min(fitting, key=lambda layout: (layout / counts).sum())
