"""Drawing a 3D boundary with Matplotlib, which needs no display and no OpenGL. Triangles are painted from
the back to the front."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial import ConvexHull

from pgradiv.fem.space import Space
from pgradiv.meshing.surface import SHARP, Surface, area_vectors, dot, spread_directions, sums_by, unit
from pgradiv.output.figure import Axes, Triangulation, TriMesh, scale_bar
from pgradiv.problem.units import Units
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_on_root

# How a facet with so many nodes splits into triangles.
SPLITS = {
    3: [[0, 1, 2]],
    4: [[0, 1, 2], [0, 2, 3]],
    6: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    9: [[0, 4, 8], [4, 1, 8], [1, 5, 8], [5, 2, 8], [2, 6, 8], [6, 3, 8], [3, 7, 8], [7, 0, 8]],
}
_LIGHT = unit(np.array([-0.3, 0.5, 1.0]))  # from the viewer's upper left
_PIXELS = 60  # along the outline by which views are compared
_BOXY = 0.3  # the share of flat walls above which a view along an axis would hide the depth


@dataclass(frozen=True, eq=False)
class Shell:
    """A whole boundary, with outward triangles in a patch for each group, and fields at its points."""

    surface: Surface
    fields: Mapping[str, Array]
    units: Units = Units()

    @classmethod
    def gathered(
        cls, space: Space, groups: Mapping[str, Array], fields: Mapping[str, Array], units: Units
    ) -> "Shell":
        """Whole on rank 0, and empty elsewhere. A facet in several groups is in the last of them."""
        patch_of = np.full(len(space.mesh.facets), -1)
        for patch, mask in enumerate(groups.values()):
            patch_of[mask] = patch
        triangles, patches = [np.zeros((0, 3), dtype=int)], [np.zeros(0, dtype=int)]
        for sides in space.sides(patch_of >= 0):
            for split in SPLITS[sides.nodes.shape[1]]:
                nodes = sides.nodes[:, split]
                a, b, c = space.coordinates[nodes.T]
                is_outward = dot(np.cross(b - a, c - a), sides.normal.mean(axis=2).T) > 0
                triangles.append(np.where(is_outward[:, None], nodes, nodes[:, ::-1]))
                patches.append(patch_of[sides.facets])
        nodes = np.concatenate(triangles).ravel()
        on_root = partial(gather_on_root, space.comm)
        _, first, corners = np.unique(on_root(space.numbering.natural_index[nodes]), True, True)
        points, labels = on_root(space.coordinates[nodes])[first], on_root(np.concatenate(patches))
        values = {name: on_root(space.halo.extend(field)[nodes])[first] for name, field in fields.items()}
        return cls(Surface(points, corners.reshape(-1, 3), labels, tuple(groups)), values, units)

    @cached_property
    def has_bodies(self) -> bool:
        """Whether it is a casing round things that it would hide, or a plain box."""
        surface = self.surface
        hull = ConvexHull(surface.points, qhull_options="QJ")
        volume = surface.volumes.sum()
        return surface.areas.sum() > 1.02 * hull.area and volume > 0.3 * hull.volume

    @cached_property
    def view(self) -> Array:
        """Rows for right, up and towards the viewer: the side from which its outline is largest."""
        surface = self.surface
        weights = surface.areas / surface.areas.sum()
        offsets = surface.centres - weights @ surface.centres
        if weights[np.abs(surface.normals).max(axis=1) > 0.999].sum() > _BOXY:
            right, up, towards = np.eye(3)[
                np.argsort(-np.ptp(surface.points, axis=0).round(9), kind="stable")
            ]
            towards = unit(np.cross(right, up) + 0.3 * right + 0.5 * up)
        else:
            sample = offsets[:: len(offsets) // 20_000 + 1] * _PIXELS / surface.size

            def outline(direction: Array) -> int:
                frame = np.linalg.svd(direction[None])[2][1:]
                return len(np.unique(np.floor(sample @ frame.T) @ [1, 10 * _PIXELS]))

            towards = max(spread_directions(160)[:80], key=outline)
            flat = offsets - np.outer(offsets @ towards, towards)
            right = np.linalg.eigh(flat.T @ (weights[:, None] * flat))[1][:, 2]
            right *= np.sign(right[np.abs(right).argmax()])
        right = unit(right - (right @ towards) * towards)
        return np.array([right, np.cross(towards, right), towards])

    def seen(self, from_behind: bool = False) -> Surface:
        """In the view's coordinates."""
        return replace(
            self.surface,
            points=self.surface.points @ self.view.T * [(-1) ** from_behind, 1, (-1) ** from_behind],
        )


def is_visible(surface: Surface, points: Array) -> Array:
    """Mark the points that no triangle hides. Both are in a view's coordinates."""
    corners, result = surface.corners, np.ones(len(points), dtype=bool)
    low, high = corners.min(axis=1), corners.max(axis=1)
    for index, point in enumerate(points):
        nearer = corners[
            (low[:, 2] > point[2]) & ((low[:, :2] < point[:2]) & (point[:2] < high[:, :2])).all(axis=1)
        ]
        fans = [
            np.stack([nearer[:, i - 1], nearer[:, i], 0 * nearer[:, i] + point], axis=1) for i in range(3)
        ]
        turns = np.sign([area_vectors(fan)[:, 2] for fan in fans])
        result[index] = not (np.abs(turns.sum(axis=0)) == 3).any()
    return result


def turned_to(view: Array, towards: Array) -> Array:
    """Return the view from another direction, turned no more than it must be."""
    right = max((row - (row @ towards) * towards for row in view * [[1], [0.5], [0.5]]), key=np.linalg.norm)
    return np.array([unit(right), np.cross(towards, unit(right)), towards])


def brightness(surface: Surface) -> Array:
    """(triangle, corner), smooth except across sharp edges."""
    vectors = np.repeat(surface.area_vectors, 3, axis=0)
    smooth = unit(sums_by(surface.triangles.ravel(), vectors, len(surface.points)))[surface.triangles]
    own = surface.normals[:, None]
    return 0.45 + 0.55 * np.abs(np.where(dot(smooth, own)[..., None] > (1 + SHARP) / 2, smooth, own) @ _LIGHT)


def paint(axes: Axes, surface: Surface, colours: Array) -> None:
    """Shaded. `colours` are (triangle, corner, red green and blue)."""
    order = np.argsort(surface.centres[:, 2])
    shaded = (colours[..., :3] * brightness(surface)[..., None])[order].reshape(-1, 3)
    x, y, _ = surface.corners[order].reshape(-1, 3).T
    if len(x):
        mesh = TriMesh(Triangulation(x, y, np.arange(len(x)).reshape(-1, 3)))
        mesh.set_facecolor(shaded.clip(0, 1))
        axes.add_collection(mesh, autolim=False)


def frame(axes: Axes, surface: Surface, view: Array, units: Units) -> None:
    """Fit the axes round it, with arrows for x, y and z in one corner and a scale in the other."""
    low, high = surface.points[:, :2].min(axis=0), surface.points[:, :2].max(axis=0)
    margin = 0.06 * (high - low).max()
    axes.set(
        xlim=(low[0] - 2 * margin, high[0] + margin / 2),
        ylim=(low[1] - margin, high[1] + margin / 2),
        aspect=1,
    )
    axes.set_axis_off()
    scale_bar(axes, units)
    corner = low - [1.1 * margin, 0]
    for name, arrow in zip("xyz", 0.7 * margin * view[:2].T):
        if np.linalg.norm(arrow) > 0.1 * margin:
            axes.plot(*np.transpose([corner, corner + arrow]), color="0.4", linewidth=0.8)
            axes.text(*corner + 1.25 * arrow, name, color="0.4", fontsize=8, ha="center", va="center")


def panels(surface: Surface, count: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """The rows and columns for several pictures of it, and the figure's size in inches."""
    width, height = np.ptp(surface.points[:, :2], axis=0)
    shape = float(np.clip((height + 0.1 * width) / (1.15 * width), 0.15, 1.2))
    columns = 2 if count > 1 and shape > 0.5 else 1
    rows, inches = -(-count // columns), 9 if columns == 1 else 6
    return (rows, columns), (columns * (inches + 1.2), rows * (min(inches * shape, 7) + 0.4) + 0.4)


def glass(walls: Surface, has_bodies: bool) -> Array:
    """Return a colour for each triangle.

    It is denser where the wall is seen at a slant, which draws its outline.
    """
    slant, is_far = 1 - np.abs(walls.normals[:, 2]), walls.normals[:, 2] < 0
    opacity = np.where(is_far, 0.55, 0.04) if has_bodies else 0.1 + 0.35 * slant**2
    return np.c_[np.outer(brightness(walls).mean(axis=1), [0.78, 0.81, 0.85]), opacity]
