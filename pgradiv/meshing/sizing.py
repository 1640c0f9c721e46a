"""Cell sizes that follow the width of a passage and the curvature of its walls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing.proximity import halved_until
from pgradiv.meshing.surface import Array, Surface, across, area_vectors, dot, spread_directions

Sizes = Callable[[Array], Array]  # the cell size that is wanted at each of some places

# By degree: the cells across a passage, and round a full turn of a wall.
CELLS_ACROSS, CELLS_AROUND = {1: 14.0, 2: 6.0}, {1: 28.0, 2: 14.0}
# The unknowns above which the default sizes give way, so that a first run takes minutes on a workstation.
BUDGET = 400_000
_FEWEST_ACROSS = {1: (5.0, 2.0), 2: (2.5, 0.4)}  # of a tube and of a slit, once they do
_CURVED_FINER = 3  # curvature makes cells at most so many times smaller than the width does
_COARSER_SOLID = 9  # times the size that a passage of its width would get
_GRADING = 0.3  # the most by which the size grows over a unit distance
_OPPOSITE = -0.6  # the cosine between the normals of two walls that face each other
_PARALLEL = -0.9  # likewise, for walls that make no wedge
_NARROWEST = 0.01  # of the mean width: a narrower gap is taken for a fold, and gets no smaller cells
_NARROWER = 2  # a wedge counts as at most so many times narrower than the passage beside it
_SAMPLES, _MAX_SAMPLES = 6_000, 40_000
_NEIGHBOURS = 10
_SLIVER = 0.02  # of a box's face: a sample with less area may be a fold, which would pass for a narrow gap


@dataclass(frozen=True, eq=False)
class Field:
    """Values at scattered points. Any other place has the value of the nearest one."""

    points: Array
    values: Array

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points)

    def __call__(self, places: Array | tuple[float, ...]) -> Array:
        return self.values[self._tree.query(places)[1]]


@dataclass(frozen=True, eq=False)
class Passages:
    """Samples of the walls of each solid."""

    points: Array
    areas: Array
    widths: Array  # the diameter of the largest ball that touches there, and fits under the opposite wall
    depths: Array  # the volume that belongs to a unit of that area
    curvatures: Array  # (sample, 2): the greatest, and the greatest that is hollow as a pipe's
    is_fluid: Array

    @classmethod
    def of(cls, bodies: list[Surface], are_fluid: list[bool]) -> "Passages":
        samples = [_sampled(body) for body in bodies]
        is_fluid = np.repeat(are_fluid, [len(sample[0]) for sample in samples])
        return cls(*map(np.concatenate, zip(*samples)), is_fluid)  # type: ignore[call-arg]

    @property
    def fluid_widths(self) -> Field:
        return Field(self.points[self.is_fluid], self.widths[self.is_fluid])

    def sizes(self, degree: int, least: float = 0.0) -> Array:
        """No cell is under `least`, unless a passage would then all but close."""
        by_width = self.widths / CELLS_ACROSS[degree]
        by_curvature = 2 * np.pi / CELLS_AROUND[degree] / self.curvatures[:, 0].clip(1e-300)
        is_tube = self.curvatures[:, 1] * self.widths > 1
        coarsest = self.widths / np.where(is_tube, *_FEWEST_ACROSS[degree])
        coarsest[~is_tube] = coarsest[~is_tube].clip(np.average(by_width, weights=self.areas) / _CURVED_FINER)
        wanted = by_curvature.clip(by_width / _CURVED_FINER, by_width)
        # Conduction is smooth, so a solid needs no more than a cell across a wall.
        longest = np.ptp(self.points, axis=0).max() / (2 * CELLS_ACROSS[degree])
        in_solids = by_curvature.clip(by_width, np.minimum(_COARSER_SOLID * by_width, longest))
        sizes = np.maximum(wanted, np.minimum(least, coarsest))
        return self.graded(np.where(self.is_fluid, sizes, np.maximum(in_solids, min(least, longest))))

    def affordable_sizes(self, degree: int, layers: int) -> Array:
        least, sizes = 0.0, self.sizes(degree)
        while (
            self.unknowns(sizes, degree, layers) > BUDGET and least < self.widths.max() / CELLS_ACROSS[degree]
        ):
            least = 1.1 * max(least, sizes.min())
            sizes = self.sizes(degree, least)
        return sizes

    def graded(self, sizes: Array) -> Array:
        gaps, nearest = self._neighbours
        for _ in range(30):
            sizes, before = (sizes[nearest] + _GRADING * gaps).min(axis=1), sizes
            if (sizes > 0.99 * before).all():
                break
        return sizes

    def unknowns(self, sizes: Array, degree: int, layers: int) -> int:
        """Estimate the unknowns from the vertices of even triangles and tetrahedra."""
        areas = np.where(self.is_fluid, 1, 0.1) * self.areas  # a solid has no flow and no layers
        on_walls, inside = areas @ (1.25 / sizes**2), areas @ (0.55 * self.depths / sizes**3)
        nodes = degree**2 * (0.2 + 0.9 * degree * layers) * on_walls + degree**3 * inside
        return int(4 * max(nodes, 2 * degree**2 * on_walls))  # the latter, where a gap is one cell across

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        return cKDTree(self.points).query(self.points, _NEIGHBOURS)


def _sampled(solid: Surface) -> tuple[Array, ...]:
    """Sample the walls evenly, and then more closely where the passage proved narrow."""
    spacing = 2.5 * np.sqrt(solid.areas.sum() / _SAMPLES)
    pieces, parents = halved_until(solid.corners, np.full(len(solid), spacing))
    points, normals, patches, areas = _thinned(solid, pieces, parents, np.full(len(pieces), spacing / 3))
    closer = np.minimum(Field(points, _widths(points, normals, solid.size))(pieces.mean(axis=1)) / 2, spacing)
    needed = np.linalg.norm(area_vectors(pieces), axis=1) @ (3 / closer) ** 2
    closer = np.minimum(closer * max(np.sqrt(needed / _MAX_SAMPLES), 1), spacing)
    pieces, halves_of = halved_until(pieces, closer)
    points, normals, patches, areas = _thinned(solid, pieces, parents[halves_of], closer[halves_of] / 3)
    tree, widths = cKDTree(points), _widths(points, normals, solid.size)
    widths = np.median(widths[tree.query(points, _NEIGHBOURS)[1]], axis=1)  # a scan's noise
    widths = widths.clip(_NARROWEST * np.average(widths, weights=areas))
    depths = widths * abs(solid.volumes.sum()) / (areas @ widths)
    return points, areas, widths, depths, _curvatures(tree, normals, patches, widths)


def _thinned(solid: Surface, pieces: Array, parents: Array, spacings: Array) -> tuple[Array, ...]:
    """Keep one centre in each box of about that spacing, with its normal, its patch and the area that it
    stands for.
    """
    centres, levels = pieces.mean(axis=1), np.round(np.log2(spacings))
    normals, patches = solid.normals[parents], solid.patches[parents]
    boxes = np.column_stack([np.floor(centres / 2 ** levels[:, None]), levels, np.round(normals), patches])
    keys = boxes.astype(np.int64) @ 1_000_003 ** np.arange(boxes.shape[1])  # a hash, which may overflow
    areas = np.linalg.norm(area_vectors(pieces), axis=1)
    order = np.argsort(-areas, kind="stable")
    _, first, box_of = np.unique(keys[order], return_index=True, return_inverse=True)
    areas = np.bincount(box_of, areas[order])
    is_kept = areas > _SLIVER * spacings[order[first]] ** 2
    chosen = order[first][is_kept]
    return centres[chosen], normals[chosen], patches[chosen], areas[is_kept]


def _widths(points: Array, normals: Array, size: float) -> Array:
    """Each ball shrinks until it holds no sample of an opposite wall (Ma, Bae and Choi 2012).

    Walls at right angles do not count, or the width would fall to 0 in every corner.
    """
    radii, directions = np.full(len(points), size / 2), spread_directions(40)
    is_wedge = np.zeros(len(points), dtype=bool)
    class_of = (normals @ directions.T).argmax(axis=1)
    for index, direction in enumerate(directions):
        rows, opposite = np.flatnonzero(class_of == index), np.flatnonzero(normals @ direction < _OPPOSITE)
        tree = cKDTree(points[opposite], compact_nodes=False, balanced_tree=False) if len(opposite) else None
        while tree is not None and len(rows):
            centres = points[rows] - radii[rows, None] * normals[rows]
            touched = opposite[tree.query(centres, eps=0.02, workers=2)[1]]
            chords = points[touched] - points[rows]
            touching = dot(chords, chords) / (-2 * dot(chords, normals[rows])).clip(1e-100)
            is_smaller = (touching < 0.97 * radii[rows]) & (touching > 0)
            rows = rows[is_smaller]
            radii[rows] = touching[is_smaller]
            is_wedge[rows] = dot(normals[rows], normals[touched[is_smaller]]) > _PARALLEL
    # A ball in a wedge tells nothing of the passage, unless one between parallel walls nearby agrees.
    if is_wedge.all():
        return 2 * radii
    nearby = Field(points[~is_wedge], radii[~is_wedge])(points)
    return 2 * np.where(nearby < size / 2, np.maximum(radii, nearby / _NARROWER), radii)


def _curvatures(tree: cKDTree, normals: Array, patches: Array, widths: Array) -> Array:
    """Estimate the curvatures from how far the normal turns within about a cell.

    Finer roughness and sharp edges do not count.
    """
    points, result, frames = tree.data, np.zeros((len(normals), 2)), across(normals)
    for step in np.concatenate([frames, -frames], axis=1).swapaxes(0, 1):
        other = tree.query(points + widths[:, None] / 5 * step)[1]
        chords, turns = points[other] - points, normals[other] - normals
        lengths = np.maximum(np.linalg.norm(chords, axis=1), widths / 10)
        greatest = np.linalg.norm(turns, axis=1) / lengths * (patches[other] == patches)
        result = np.maximum(result, np.column_stack([greatest, greatest * (dot(turns, chords) > 0)]))
    return np.median(result[tree.query(points, _NEIGHBOURS)[1]], axis=1)
