"""Cross-sections: the connected piece of a plane that is nearest to a point."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.fem.cutting import Simplices, surface
from pgradiv.fem.fragments import Fragments
from pgradiv.fem.graph import Graph
from pgradiv.fem.pieces import find_pieces
from pgradiv.fem.space import Space
from pgradiv.meshing.proximity import nearest_in_triangles
from pgradiv.meshing.surface import across, spread_directions
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere, global_any, global_sum

_SAME_POINT = 1e-7  # of the mesh's size
_DIRECTIONS = {2: 12, 3: 24}  # that are tried first, in the search for the smallest section
_FINEST_TURN = 0.004  # in radians


class CrossSection:
    """`faces` has this rank's simplices of it, by block. `whole` has all, as (simplex, corner, direction)."""

    def __init__(self, space: Space, point: Array, normal: Array, is_rough: bool = False) -> None:
        """A rough one cuts each cell as if it were straight."""
        self.space, self.point, self.normal = space, point, normal / np.linalg.norm(normal)
        # A plane along the sides of cells takes them from the cells behind it. An inlet has none there.
        self._cut(1, is_rough)
        if (gap := self.gap) > _SAME_POINT * space.mesh.size and not is_rough:
            self._cut(-1, is_rough)
            if self.gap >= gap:
                self._cut(1, is_rough)

    def level(self, points: Array) -> Array:
        return np.tensordot(self.normal, points, axes=1) - self.normal @ self.point

    def fragments(self, rule: int) -> list[Fragments]:
        return [
            Fragments(self.space, k, part, rule, self.normal)
            for k, part in enumerate(self.faces)
            if len(part)
        ]

    @cached_property
    def area(self) -> float:
        return float(global_sum(self.space.comm, sum(part.dx.sum() for part in self.fragments(1))))

    def ends_on(self, facets: Array) -> bool:
        """Tell whether its rim reaches these boundary facets."""
        from scipy.spatial import cKDTree  # which is slow to import

        corners = self.space.mesh.facet_corners()[facets]
        ends = np.stack([corners, np.roll(corners, 1, axis=1)]).reshape(2, -1, self.space.dim)
        first, second = self.level(ends[0].T), self.level(ends[1].T)
        crosses = (first * second <= 0) & (first != second)
        points = (
            ends[0, crosses]
            + (first / np.where(crosses, first - second, 1))[crosses, None] * (ends[1] - ends[0])[crosses]
        )
        gaps = cKDTree(self.whole.reshape(-1, self.space.dim)).query(points)[0]
        return global_any(self.space.comm, bool((gaps < 0.05 * self.space.node_spacing).any()))

    def smaller_side(self) -> tuple[list[Array], int] | None:
        """Mark by block the cells that it cuts off or cuts through, and return the level's sign on that side.

        Return None if the fluid is still in one piece without the section.
        """
        linear, links, touched = self.space.linear, [], np.zeros((self.space.linear.local_count, 2))
        for block, nodes, faces in zip(linear.mesh.blocks, linear.cell_nodes, self.faces):
            is_cut = np.isin(np.arange(len(block)), faces.cell)
            is_above = self._sense * self._at_points(block.node_points(1)) >= 0
            touched[nodes[is_cut], 1 * is_above[is_cut]] = 1
            is_linked = ~is_cut[:, None, None] | (is_above[:, :, None] == is_above[:, None])
            links.append(
                [
                    np.broadcast_to(ends, is_linked.shape)[is_linked]
                    for ends in (nodes[:, :, None], nodes[:, None])
                ]
            )
        rows, columns = np.hstack(links)
        pattern = scipy.sparse.csr_matrix(
            (np.ones(len(rows), bool), (rows, columns)), (linear.local_count,) * 2
        )
        pieces = find_pieces(Graph(linear.comm, linear.numbering, pattern), linear.numbering.natural_index)
        below, above = (pieces.sums(part) > 0 for part in linear.halo.reduce(touched).T)
        if (below & above).any():
            return None
        volumes = pieces.sums(linear.node_volumes)
        side = below if volumes @ below <= volumes @ above else above
        cells = [side[pieces.label[nodes]].any(axis=1) for nodes in linear.cell_nodes]
        return cells, self._sense * (-1 if side is below else 1)

    def _cut(self, sense: int, is_rough: bool) -> None:
        self._sense, self.gap, comm = sense, np.inf, self.space.comm
        self.faces = [self._in_block(index, is_rough) for index in range(len(self.space.mesh.blocks))]
        mine = np.vstack([np.moveaxis(part.positions(part.corners), 0, 2) for part in self.faces])
        self.whole: Array = gather_everywhere(comm, mine)
        if len(self.whole):
            self._keep_nearest(comm.scan(len(mine)) - len(mine))

    def _at_points(self, points: Array) -> Array:
        values = points @ self.normal - self.normal @ self.point
        return np.where(np.abs(values) < 1e-9 * np.ptp(values, axis=1, keepdims=True), 0, values)

    def _in_block(self, index: int, is_rough: bool) -> Simplices:
        block, degree = self.space.mesh.blocks[index], 1 if is_rough else self.space.degree
        if (key := ("spheres", index)) not in self.space.domains:  # A search tries many planes.
            radii = np.linalg.norm(block.points - block.centres[:, None], axis=2).max(axis=1)
            self.space.domains[key] = block.centres.T.copy(), radii
        centres, radii = self.space.domains[key]
        near = np.flatnonzero(np.abs(self.level(centres)) < 1.5 * radii)
        values = self._sense * self._at_points(block.geometry(degree)[near])
        bulge = 0.2 * np.ptp(values, axis=1) * (degree == block.geometry_degree == 2)
        cells = near[(values.min(axis=1) < bulge) & (values.max(axis=1) >= -bulge)]
        simplices = Simplices.of_cells(block, degree, cells)
        simplices = simplices.halved() if degree == 2 else simplices
        return surface(simplices, lambda points: self._sense * self.level(points))

    def _keep_nearest(self, first: int) -> None:
        from scipy.spatial import cKDTree

        (count, corners, dim), size = self.whole.shape, self.space.mesh.size
        pairs = (
            cKDTree(self.whole.reshape(-1, dim)).query_pairs(_SAME_POINT * size, output_type="ndarray")
            // corners
        )
        labels = connected_components(
            scipy.sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (count, count)), False
        )[1]
        gaps = _distances(self.whole, self.point)
        is_kept, self.gap = labels == labels[gaps.argmin()], float(gaps.min())
        starts = first + np.cumsum([0, *map(len, self.faces)])
        self.faces = [part[is_kept[start : start + len(part)]] for part, start in zip(self.faces, starts)]
        self.whole = self.whole[is_kept]


def smallest_normal(space: Space, point: Array, openings: Array) -> Array | None:
    """Find the smallest section through a point, of those that do not leave through these open facets."""

    def area(normal: Array, is_rough: bool = True) -> float:
        section = CrossSection(space, point, normal, is_rough)
        return np.inf if not len(section.whole) or section.ends_on(openings) else section.area

    angles = np.pi * np.arange(_DIRECTIONS[2]) / _DIRECTIONS[2]
    tried = (
        np.c_[np.cos(angles), np.sin(angles)]
        if space.dim == 2
        else np.vstack([np.eye(3), spread_directions(2 * _DIRECTIONS[3])[: _DIRECTIONS[3]]])
    )
    # Near an opening only the sections that are nearly parallel to it stay inside.
    normals = [sides.normal[:, :, 0].T for sides in space.sides(openings)]
    centres = [sides.cells.positions()[:, :, 0].T for sides in space.sides(openings)]
    nearest = sorted(
        zip(
            np.linalg.norm(np.vstack([*centres, np.full(space.dim, np.inf)]) - point, axis=1),
            np.vstack([*normals, tried[0]]).tolist(),
        )
    )[0]
    tried = np.vstack([tried, min(space.comm.allgather(nearest))[1]])
    areas = [area(normal) for normal in tried]
    best, least, turn = tried[np.argmin(areas)], min(areas), 0.25
    while turn > _FINEST_TURN and np.isfinite(least):
        # The area has a smooth minimum and a rough wall adds noise, so a parabola's vertex is the best guess.
        shift = np.zeros(space.dim)
        for tangent in across(best) if space.dim == 3 else [best[::-1] * [1, -1]]:
            behind, ahead = (area(best + sign * turn * tangent) for sign in (-1, 1))
            bend = behind + ahead - 2 * least
            downhill = 1.0 if ahead < min(behind, least) else -1.0 if behind < least else 0.0
            shift += (
                turn
                * tangent
                * (np.clip((behind - ahead) / (2 * bend), -1, 1) if 0 < bend < np.inf else downhill)
            )
        moved = (best + shift) / np.linalg.norm(best + shift)
        if is_better := (found := area(moved)) < least:
            best, least = moved, found
        turn *= 1 if is_better and np.linalg.norm(shift) > 0.9 * turn else 0.35
    return best if np.isfinite(least) else None


def _distances(simplices: Array, point: Array) -> Array:
    if len(point) == 3:
        with np.errstate(all="ignore"):
            nearest = nearest_in_triangles(simplices, np.tile(point, (len(simplices), 1)))
    else:
        start, along = simplices[:, 0], simplices[:, 1] - simplices[:, 0]
        shares = ((point - start) * along).sum(axis=1) / (along**2).sum(axis=1).clip(1e-300)
        nearest = start + shares.clip(0, 1)[:, None] * along
    return np.nan_to_num(np.linalg.norm(nearest - point, axis=1), nan=np.inf)
