"""Finding a region's cells, facets and fragments on one mesh."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pgradiv.fem import cutting
from pgradiv.fem.cells import Cells
from pgradiv.fem.cutting import Level, Simplices
from pgradiv.fem.element import element
from pgradiv.fem.fragments import Fragments
from pgradiv.fem.sections import CrossSection
from pgradiv.fem.space import Space
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.expressions import Expression
from pgradiv.problem.regions import Region
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import global_sum, shared_errors

_CELLS_AT_A_TIME = 4000
_SMALL = 0.1  # of a cell: a smaller fragment of a volume gets fewer quadrature points


class Run(NamedTuple):
    cells: Any  # `Cells` or `Fragments`
    normal: Array | None


def domain_of(space: Space, region: Region) -> "Domain":
    if region not in space.domains:
        space.domains[region] = Domain(space, region)
    return space.domains[region]


class Domain:
    """`whole` marks the facets, or by block the cells, that lie in it. `fragments` are the rest, by block."""

    def __init__(self, space: Space, region: Region) -> None:
        self.space, self.region, self._runs = space, region, dict[int, list[Run]]()
        if region.is_section:
            self.section = CrossSection(space, np.array(region.point), np.array(region.normal))
            return
        mesh, self.fragments = space.mesh, list[Simplices]()
        cells = mesh.cells_in(region.zone) if region.zone else [np.ones(len(b), bool) for b in mesh.blocks]
        # Each cut is a test, its smooth levels, and the cells in which it applies.
        cuts: list[tuple[Level, list[Level] | None, list[Array]]] = []
        if region.beyond is not None:
            section = domain_of(space, region.beyond).section
            if (side := section.smaller_side()) is None:
                raise InputError("that section does not cut the fluid in two. Move it, or use `where`.")
            cells, sign = [own & beyond for own, beyond in zip(cells, side[0])], side[1]
            crossed = [np.isin(np.arange(len(own)), faces.cell) for own, faces in zip(cells, section.faces)]
            cuts.append((lambda points: sign * section.level(points) > 0, [section.level], crossed))
        if (where := region.where) is not None:
            levels = [_level(part) for part in where.levels()] if isinstance(where, Expression) else None
            cuts.append((lambda points: evaluate_scalar(where, points, "where") != 0, levels, cells))  # type: ignore[arg-type]
        is_named = np.any([mesh.groups[name] for name in region.boundary or ()], axis=0)
        self.whole: Any = np.zeros(len(mesh.facets), bool) if region.boundary else list(cells)
        with shared_errors(space.comm):
            for index, block in enumerate(mesh.blocks):
                facets = np.flatnonzero(is_named & (mesh.facets.block == index))
                facets = facets[cells[index][mesh.facets.cell[facets]]]
                members = mesh.facets.cell[facets] if region.boundary else np.flatnonzero(cells[index])
                is_in, is_cut = self._classified(index, members, facets, cuts)
                if region.boundary:
                    self.whole[facets] = is_in & ~is_cut
                    parts = Simplices.of_sides(
                        block, space.degree, members[is_cut], mesh.facets.side[facets[is_cut]]
                    )
                else:
                    self.whole[index] = np.isin(np.arange(len(block)), members[is_in & ~is_cut])
                    parts = Simplices.of_cells(block, space.degree, members[is_cut])
                for holds, levels, applies in cuts:
                    parts = parts[~applies[index][parts.cell]] + _inside(
                        parts[applies[index][parts.cell]], holds, levels
                    )
                self.fragments.append(parts)

    @cached_property
    def size(self) -> float:
        """Return its area or its volume."""
        return float(global_sum(self.space.comm, sum(run.cells.dx.sum() for run in self.runs())))

    def runs(self, rule: int = 2) -> list[Run]:
        rule = min(rule, self.space.degree)
        if rule not in self._runs:
            self._runs[rule] = list(self._made(rule))
        return self._runs[rule]

    def _made(self, rule: int) -> Iterator[Run]:
        space, region = self.space, self.region
        if region.is_section:
            yield from (Run(part, part.normal) for part in self.section.fragments(rule))
            return
        for index, simplices in enumerate(self.fragments):
            is_small = (simplices.sizes < _SMALL) & (simplices.simplex.dim == 3)
            for chosen, own in ((~is_small, rule), (is_small, min(rule, 1))):
                if chosen.any():
                    yield Run(part := Fragments(space, index, simplices[chosen], own), part.normal)
        if region.boundary:
            yield from (Run(sides.cells, sides.normal) for sides in space.sides(self.whole, rule))
            return
        if rule == space.degree and all(mask.all() for mask in self.whole):
            yield from (Run(cells, None) for cells in space.cells if len(cells.nodes))
            return
        for block, nodes, mask in zip(space.mesh.blocks, space.cell_nodes, self.whole):
            tables, geometry, chosen = (
                element(block.shape, space.degree, rule),
                block.geometry(space.degree),
                np.flatnonzero(mask),
            )
            for first in range(0, len(chosen), _CELLS_AT_A_TIME):
                own = chosen[first : first + _CELLS_AT_A_TIME]
                yield Run(Cells(tables, nodes[own], geometry[own], space.is_axisymmetric), None)

    def _classified(self, index: int, members: Array, facets: Array, cuts: list) -> tuple[Array, Array]:
        """Tell for each cell or facet whether its centre is in the region, and whether a rim may cross it."""
        mesh, block = self.space.mesh, self.space.mesh.blocks[index]
        is_in, is_cut = np.ones(len(members), bool), np.zeros(len(members), bool)
        if cuts and len(members):
            nodes = block.shape.basis(min(self.space.degree, block.geometry_degree), block.shape.nodes(2))
            points = np.moveaxis(nodes @ block.geometry(self.space.degree)[members], 2, 0)
            centres = (
                mesh.facets[facets].centres(mesh.blocks) if self.region.boundary else block.centres[members]
            ).T
            for holds, levels, applies in cuts:
                crossed = (
                    [np.ptp(1 * holds(points), axis=1) > 0]
                    if levels is None
                    else [cutting.may_vanish(level(points)) for level in levels]
                )
                is_cut |= applies[index][members] & np.any(crossed, axis=0)
                is_in &= ~applies[index][members] | holds(centres)
        return is_in, is_cut


def _level(expression: Expression) -> Level:
    return lambda points: expression(*points) + np.zeros(points.shape[1:])


def _inside(simplices: Simplices, holds: Level, levels: list[Level] | None) -> Simplices:
    """Return the fragments that pass a test. A simplex that passes as a whole stays in one piece."""
    pieces = Simplices(
        simplices.shape, simplices.geometry[simplices.cell], np.arange(len(simplices)), simplices.corners
    )
    pieces = cutting.split_by_test(pieces, holds) if levels is None else pieces
    for level in levels or ():
        pieces = cutting.split(pieces, level)
    passes = holds(pieces.centres())
    is_whole = np.bincount(pieces.cell, ~passes, len(simplices)) == 0
    pieces = pieces[passes & ~is_whole[pieces.cell]]
    return simplices[is_whole] + Simplices(
        simplices.shape, simplices.geometry, simplices.cell[pieces.cell], pieces.corners
    )
