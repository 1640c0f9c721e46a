"""Boxes of quads or hexahedra, perhaps with a part cut out, partitioned by a DMDA."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, GroupRule, Groups, Location, Mesh, TagRule, Traits
from pgradiv.mesh.shapes import HEXAHEDRON, QUAD
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import MPI, ROUNDING, Array, Comm, PETSc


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
        original: "Grid | None" = None,
        tagger: TagRule | None = None,
    ) -> None:
        """`original` is the grid on which the groups were chosen."""
        self.axes, self._solid, self._rules, self._original = axes, solid, rules, original
        self._tagger = tagger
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
            [CellBlock(shape, vertices, points, np.zeros(len(cells), dtype=int))],
            int(np.prod(self._counts + 1)),
            Facets(np.zeros_like(cell), cell, side),
            groups,
        )
        self.fingerprint = " × ".join(f"[{x[0]:.12g}, {x[-1]:.12g}] in {len(x) - 1}" for x in self.lines)
        if tagger is not None:
            self.blocks[0].tags = tagger(self.blocks[0].centres, self.blocks[0].tags)
        for rule in rules:
            self.groups = rule(self.facet_centres(), self.groups)
        if original is not None:
            self.traits = original.traits
            self.keeps_boundaries = np.allclose(self._group_moments, original._group_moments, 0, ROUNDING)

    def regrouped(self, rule: GroupRule, traits: Traits) -> "Grid":
        def on_our_facets(centres: Array, groups: Groups) -> Groups:
            return rule(self._snapped(centres), groups)

        grid = Grid(self.comm, self.axes, self._solid, (*self._rules, on_our_facets), tagger=self._tagger)
        grid.traits, grid._original = traits, grid
        return grid

    def retagged(self, rule: TagRule, cell_groups: Mapping[str, tuple[int, ...]]) -> "Grid":
        def on_our_cells(centres: Array, tags: Array) -> Array:
            return rule(self._snapped(centres), tags)

        grid = Grid(self.comm, self.axes, self._solid, self._rules, tagger=on_our_cells)
        grid.traits, grid._original = replace(self.traits, cell_groups=cell_groups), grid
        return grid

    def _snapped(self, centres: Array) -> Array:
        """A finer grid's facet or cell goes with the one of ours that holds it."""
        snapped = centres.copy()
        for x, lines in zip(snapped.T, self.lines):
            cell = np.searchsorted(lines, x).clip(1, len(lines) - 1)
            is_along = (lines[0] < x) & (x < lines[-1])
            x[is_along] = ((lines[cell - 1] + lines[cell]) / 2)[is_along]
        return snapped

    def refined(self) -> "Grid":
        grid = self._with_cells(lambda count: 2 * count)
        grid.parent = self
        return grid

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
        return Grid(self.comm, axes, self._solid, self._rules, self._original, self._tagger)

    @cached_property
    def _group_moments(self) -> Array:
        """Each group's area and first moments, with the box scaled to a unit one."""
        low, high = np.transpose([lines[[0, -1]] for lines in self.lines])
        corners = (self.facet_corners() - low) / (high - low)
        sizes = np.ptp(corners, axis=1)
        areas = np.where(sizes > 0, sizes, 1).prod(axis=1)
        moments = areas[:, None] * np.column_stack([np.ones(len(areas)), corners.mean(axis=1)])
        return global_sum(self.comm, np.array([moments[mask].sum(axis=0) for mask in self.groups.values()]))

    def _is_fluid(self, cells: Array) -> Array:
        fluid = ((cells >= 0) & (cells < self._counts)).all(axis=1)
        if self._solid is not None:
            centres = [(lines[i] + lines[i + 1]) / 2 for lines, i in zip(self.lines, cells[fluid].T)]
            fluid[fluid] = ~self._solid(np.stack(centres, axis=1))
        return fluid


def _local_box(comm: Comm, counts: Array) -> tuple[Array, Array]:
    """The first cell and the size of this rank's box. Ranks that the grid cannot feed get none."""
    layout = process_layout(comm.size, counts)
    members = comm.Split(0 if comm.rank < math.prod(layout) else MPI.UNDEFINED)
    if members == MPI.COMM_NULL:
        return np.zeros_like(counts), np.zeros_like(counts)
    dmda = PETSc.DMDA().create(len(counts), sizes=counts, proc_sizes=layout, stencil_width=0, comm=members)
    start, size = dmda.getCorners()
    dmda.destroy()
    members.Free()
    return np.array(start), np.array(size)


def process_layout(ranks: int, counts: Array) -> tuple[int, ...]:
    """Ranks along each axis: as many as fit, with the smallest interfaces."""
    cells = [int(count) for count in counts]
    for used in range(min(ranks, math.prod(cells)), 0, -1):
        if fitting := list(_factorisations(used, cells)):
            break
    return min(fitting, key=lambda layout: (layout / counts).sum())


def _factorisations(number: int, bounds: list[int]) -> Iterator[tuple[int, ...]]:
    """With a factor within each bound."""
    if len(bounds) == 1:
        yield (number,)
        return
    first = np.arange(-(-number // math.prod(bounds[1:])), min(bounds[0], number) + 1)
    for factor in first[number % first == 0].tolist():
        for rest in _factorisations(number // factor, bounds[1:]):
            yield (factor, *rest)
