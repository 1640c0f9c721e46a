"""The small cells round a shape's small things and behind its bodies, and how they grow away from those."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing.features import Feature, extents_of, points_on
from pgradiv.meshing.request import Findings, Request
from pgradiv.meshing.sizing import BUDGET, CELLS_ACROSS, CELLS_AROUND, Field
from pgradiv.meshing.surface import Array, Surface, connected, dot
from pgradiv.runtime.errors import format_point

_GROWTH = 0.3  # of the size, over a unit distance
_FEWEST_AROUND = {1: 15.0, 2: 8.0}  # by degree: cells round a full turn, that still have its area to 1%
_RESOLVED = 0.75  # A thing that wants at least this share of the passage's own size needs no more.
# In budgets: the unknowns above which the small things get only their fewest cells, and then fewer still.
_GENEROUS, _MOST = 1.5, 5.0
_FOR_AREAS = 2.5  # likewise, for refining the patches that lack area
_SAFE_MEMORY = 0.4  # of the unknowns at which a run would be refused
_WAKE_LENGTH, _WAKE_WIDENING = 16.0, 0.15  # in a body's diameters; the growth of its size over one of those
_WAKE_COST = 100_000  # unknowns


@dataclass(frozen=True, eq=False)
class Spots:
    """Cell sizes at some points. At a distance d from one, its size s has grown to √(s² + (growth × d)²)."""

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    sizes: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.sizes)

    def __add__(self, other: "Spots") -> "Spots":
        return Spots(np.vstack([self.points, other.points]), np.append(self.sizes, other.sizes))

    def __call__(self, places: Array) -> Array:
        if len(self) == 0:
            return np.full(len(places), np.inf)
        return _GROWTH * self._tree.query(np.column_stack([places, np.zeros(len(places))]), eps=0.05)[0]

    @cached_property
    def _tree(self) -> cKDTree:
        """With the size as a fourth coordinate, the least size is the nearest point's."""
        return cKDTree(np.c_[self.points, self.sizes / _GROWTH], compact_nodes=False, balanced_tree=False)


def spots_at(points: Array, size: float) -> Spots:
    return Spots(points, np.full(len(points), size))


@dataclass
class Allowance:
    """How many unknowns a mesh may have, and what the vertices on its walls cost."""

    request: Request
    layers: int

    @property
    def generous(self) -> float:
        return min(_GENEROUS * BUDGET / self.request.size**3, self.most)

    @property
    def for_areas(self) -> float:
        """Real parts have hundreds of narrow faces that hardly matter, so those get less than a pin does."""
        return min(_FOR_AREAS * BUDGET / min(self.request.size, 1) ** 3, self.most)

    @property
    def most(self) -> float:
        return min(_MOST * BUDGET / min(self.request.size, 1) ** 3, _SAFE_MEMORY * self.request.most_unknowns)

    def of_skin(self, surface: Surface) -> float:
        """Estimate the unknowns of the whole mesh, from its surface."""
        degree = self.request.degree
        return 4 * len(surface) / 2 * (degree**2 * (1 + degree * self.layers) + degree**3)

    def cost(self, areas: Array, sizes: Array) -> Array:
        """Estimate the unknowns on these areas, with the layers and the growing cells beside them."""
        degree = self.request.degree
        return 4 * 1.25 * areas / sizes**2 * (degree**2 * (1 + degree * self.layers) + 2 * degree**3)


class SmallThings:
    def __init__(self, features: list[Feature], fluids: list[Surface], wanted: Field, degree: int) -> None:
        """`fluids` face outwards, and `wanted` has the sizes that their passages ask for."""
        wetted = np.concatenate([fluid.patches for fluid in fluids])
        self._features = [feature for feature in features if np.isin(feature.surface.patches, wetted).any()]
        self._fluids, self._degree = fluids, degree
        outward = Field(np.vstack([f.centres for f in fluids]), np.vstack([f.normals for f in fluids]))
        samples = [
            f.surface.only(np.arange(0, len(f.surface), len(f.surface) // 50 + 1)) for f in self._features
        ]
        is_hollow = np.array(
            [dot(outward(own.centres), own.normals).mean() > 0 for own in samples], dtype=bool
        )
        self._radii = radii = np.array([feature.radius for feature in self._features])
        self._present = np.array([np.median(wanted(own.centres)) for own in samples])
        self._least = 2 * np.pi * radii / _FEWEST_AROUND[degree]
        best = radii * np.where(is_hollow, 2 / CELLS_ACROSS[degree], 2 * np.pi / CELLS_AROUND[degree])
        self._best = np.where(best < _RESOLVED * self._present, best, self._least)

    def fewest_unknowns(self, allowance: Allowance) -> float:
        return self._cost(allowance, self._least)

    def spots(self, allowance: Allowance, spent: float, found: Findings) -> Spots:
        """Give them what the allowance has left, after `spent` unknowns for the passages."""
        sizes, factor = self._best, allowance.request.size
        # The smallest things cost the most, so they give way first.
        least = self._best.min(initial=np.inf)
        while spent + self._cost(allowance, sizes) > allowance.generous and (sizes < self._least).any():
            sizes = np.maximum(sizes, np.minimum(self._least, least := 1.1 * least))
        least = self._least.min(initial=np.inf)
        while spent + self._cost(allowance, sizes) > max(allowance.most, 1.5 * spent):
            sizes = np.maximum(sizes, least := 1.1 * least)
        if (sizes > self._least).any():
            worst = (sizes / self._least).argmax()
            place = format_point(allowance.request.scaled(self._features[worst].surface.centres[0]))
            found.warnings.append(
                f"the part of radius {allowance.request.scale * self._radii[worst]:.2g} near {place} has "
                f"only {2 * np.pi * self._radii[worst] / (factor * sizes[worst]):.2g} cells round it, as "
                f"more would exceed {allowance.most:,.0f} unknowns. Give a smaller `mesh_size`, and enough "
                "memory."
            )
        spots = [
            spots_at(points_on(f.surface, factor * size), factor * size)
            for f, size in zip(self._features, sizes)
        ]
        bodies = [(body, fluid) for fluid in self._fluids for body in _bodies(fluid)]
        # Many bodies, as in a packed bed, get shorter wakes or none.
        left = max(allowance.generous - spent - self._cost(allowance, sizes), 1.5 * _WAKE_COST / factor**3)
        if bodies and (share := min(left * factor**3 / (len(bodies) * _WAKE_COST), 1)) > 0.2:
            spots += [self._wake(body, fluid, factor, share**2 * _WAKE_LENGTH) for body, fluid in bodies]
        return sum(spots, Spots())

    def _cost(self, allowance: Allowance, sizes: Array) -> float:
        """A triangle that several things share counts once, at the smallest of their sizes."""
        is_counted, total = (
            np.zeros(max((f.triangles.max() + 1 for f in self._features), default=0), dtype=bool),
            0.0,
        )
        for index in np.argsort(sizes):
            feature, size = self._features[index], allowance.request.size * sizes[index]
            if sizes[index] < self._present[index]:
                total += float(allowance.cost(feature.surface.areas @ ~is_counted[feature.triangles], size))
                is_counted[feature.triangles] = True
        return total

    def _wake(self, body: Array, fluid: Surface, factor: float, length: float) -> Spots:
        """Users leave the most room downstream, so the wake goes along the axis that has the most."""
        diameter = extents_of(fluid, body)[1] / np.sqrt(2)  # which is exact for a ball
        corners, box = fluid.corners[body].reshape(-1, 3), fluid.corners.reshape(-1, 3)
        low, high = corners.min(axis=0), corners.max(axis=0)
        rooms = np.append(box.max(axis=0) - high, low - box.min(axis=0))
        size = factor * np.pi * diameter / CELLS_AROUND[self._degree]
        skin = points_on(fluid.only(body), diameter / 4)
        spots, ways = spots_at(skin, size), np.flatnonzero(rooms > 0.9 * rooms.max())
        for way in ways if len(ways) <= 2 else ():
            direction = np.vstack([np.eye(3), -np.eye(3)])[way]
            along = np.arange(0, min(length, rooms[way] / diameter), 0.25)
            rear = skin + np.outer((skin @ direction).max() - skin @ direction, direction)
            rear = rear[np.unique(np.floor(rear / (diameter / 3)), axis=0, return_index=True)[1]]
            for distance in along:
                spots += spots_at(
                    rear + distance * diameter * direction, size * (1.2 + _WAKE_WIDENING * distance)
                )
        return spots


def _bodies(fluid: Surface) -> list[Array]:
    """List the triangles of each closed shell within the fluid."""
    shell_of = connected(fluid.neighbours, len(fluid))
    return [
        np.flatnonzero(shell_of == shell)
        for shell in np.flatnonzero(np.bincount(shell_of, fluid.volumes) < 0)
    ]
