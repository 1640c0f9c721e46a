"""Comparing a mesh with the file that it was made of: where it must be finer, and what it has lost."""

import gmsh
import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing.geometries import Geometry
from pgradiv.meshing.proximity import halved_until, nearest_in_triangles, nearest_on
from pgradiv.meshing.request import Request
from pgradiv.meshing.sizing import CELLS_ACROSS, Sizes
from pgradiv.meshing.skin import Skin
from pgradiv.meshing.spots import Allowance, Spots
from pgradiv.meshing.surface import Array, Surface, area_vectors, dot
from pgradiv.runtime.errors import format_point

_WARNED, _REFINED, _AIMED = 0.01, 0.008, 0.004  # the errors of a patch's area
_FAR = 0.15  # how far the file's surface may be from the mesh, in the cell sizes of degree 2
_GRADED = 2  # Small cells cost so many times their own number, as their neighbours shrink too.
_ROUGH = 0.5  # A patch is rough if its bends cancel to under this share of their sum.
_MAX_LISTED = 3  # patches whose loss a warning gives in figures


class Comparison:
    def __init__(self, geometry: Geometry, skin: Skin, sizes: Sizes, request: Request) -> None:
        """`sizes` are those of the first try, which say how near the mesh must be."""
        self._geometry, self._surface, self._request = geometry, skin.surface, request
        quarters = skin.quarters()
        finer = skin.surface.sums(np.linalg.norm(area_vectors(quarters), axis=1).reshape(4, -1).sum(axis=0))
        # The quarters have three quarters of what the flat triangles lack of the curved ones.
        areas = finer + (finer - skin.surface.sums(skin.surface.areas)) / 3
        self._errors = np.divide(areas, geometry.areas, out=1 + 0 * areas, where=geometry.areas > 0) - 1
        points = geometry.detail.points[np.unique(geometry.detail.triangles)]
        allowed = _FAR * sizes(points) * CELLS_ACROSS[request.degree] / CELLS_ACROSS[2]
        nearest = quarters[cKDTree(quarters.mean(axis=1)).query(points)[1]]
        gaps = np.linalg.norm(nearest_in_triangles(nearest, points) - points, axis=1)
        suspects = np.flatnonzero(gaps > allowed)
        gaps[suspects] = np.linalg.norm(nearest_on(quarters, points[suspects])[0] - points[suspects], axis=1)
        self._far, self._gaps = points[gaps > allowed], gaps[gaps > allowed]

    def finer_spots(self, sizes: Sizes, allowance: Allowance, spent: float) -> Spots:
        """Ask for smaller cells where the mesh falls short, the cheapest first, as far as they
        are allowed."""
        factor, far_sizes = max(self._request.size, 1) ** 2, sizes(self._far)
        needs = [_thinned(Spots(self._far, far_sizes / 2))]
        for patch in np.flatnonzero(np.abs(self._errors) > _REFINED * factor):
            if not _is_rough(self._geometry.detail, patch):
                share = np.sqrt(_AIMED * factor / abs(self._errors[patch])).clip(0.4)
                needs.append(self._where_bent(patch, share))
        # Each need is met from its largest cells down, as those lose the most and cost the least.
        parts = [
            (
                _GRADED * allowance.cost(areas[own], spots.sizes[own]).sum(),
                Spots(spots.points[own], spots.sizes[own]),
            )
            for areas, spots in needs
            for levels in [np.floor(np.log2(spots.sizes))]
            for own in np.equal.outer(np.unique(levels), levels)
        ]
        parts.sort(key=lambda part: part[0])
        totals = spent + np.cumsum([cost for cost, _ in parts])
        return sum(
            (spots for (_, spots), total in zip(parts, totals) if total < allowance.for_areas), Spots()
        )

    def warnings(self, origins: dict[int, int]) -> list[str]:
        """Measure Gmsh's finished mesh.

        `origins` has each of its patches, with the geometry's that it is part of.
        """
        request, geometry, texts = self._request, self._geometry, []
        names, areas = np.array(geometry.outline.names), np.zeros(len(geometry.areas))
        for patch in (patch for patch, origin in origins.items() if origin >= 0):
            areas[origins[patch]] += _area_in_gmsh(patch + 1)
        errors = {
            name: areas[names == name].sum() / geometry.areas[names == name].sum() - 1
            for name in names[areas > 0]
        }
        if short := sorted(
            (name for name in errors if abs(errors[name]) > _WARNED), key=lambda n: -abs(errors[n])
        ):
            listed = [
                f"'{name}' has {100 * abs(errors[name]):.2g}% {'more' if errors[name] > 0 else 'less'} area, "
                "near " + format_point(request.scaled(self._worst_place(np.flatnonzero(names == name))))
                for name in short[:_MAX_LISTED]
            ]
            others = ", ".join(f"'{name}'" for name in short[_MAX_LISTED:])
            texts.append("; ".join(listed) + f"; and so, to a lesser degree, have {others}" * bool(others))
        if len(self._far):
            place = format_point(request.scaled(self._far[self._gaps.argmax()]))
            texts.append(f"its surface is {request.scale * self._gaps.max():.2g} away near {place}")
        advice = "A smaller `mesh_size` brings it nearer. If the file is rough there, smooth it."
        return [f"the mesh is not quite the file's shape: {text}. {advice}" for text in texts]

    def _where_bent(self, patch: int, share: float) -> tuple[Array, Spots]:
        """Return the areas and the new sizes of the patch's triangles that turn the most."""
        surface = self._surface
        own, turns = surface.patches == patch, self._turns()
        own &= turns >= turns[own].max() / 3
        sizes = share * np.median(surface.side_lengths.reshape(-1, 3)[own], axis=1)
        sizes = np.minimum(
            sizes, share * 2.3 * surface.areas[own] / surface.side_lengths.reshape(-1, 3)[own].max(axis=1)
        )
        sizes = sizes.clip(np.median(sizes) / 2)
        pieces, parents = halved_until(surface.corners[own], 4 * sizes, 50_000)
        return surface.areas[own][parents] / np.bincount(parents)[parents], Spots(
            pieces.mean(axis=1), sizes[parents]
        )

    def _turns(self) -> Array:
        """Return each triangle's largest angle to a neighbour in its own patch."""
        surface, turns = self._surface, np.zeros(len(self._surface))
        pairs = surface.neighbours[np.equal(*surface.patches[surface.neighbours.T])]
        np.maximum.at(
            turns, pairs, np.arccos(np.abs(dot(*surface.normals[pairs.T])).clip(0, 1)).round(3)[:, None]
        )
        return turns

    def _worst_place(self, patches: Array) -> Array:
        own = np.isin(self._surface.patches, patches)
        return self._surface.centres[own][self._turns()[own].argmax()]


def _thinned(spots: Spots) -> tuple[Array, Spots]:
    """Keep one in each box of about twice its size. Also return the areas that those stand for."""
    boxes = 2.0 ** np.ceil(np.log2(2 * spots.sizes))[:, None]
    kept = np.unique(np.c_[np.floor(spots.points / boxes), boxes], axis=0, return_index=True)[1]
    return 4 * spots.sizes[kept] ** 2, Spots(spots.points[kept], spots.sizes[kept])


def _is_rough(surface: Surface, patch: int) -> bool:
    """A scan's noise adds area that no mesh of a useful size would follow.

    Its bends cancel round each point.
    """
    twins = surface.twins[(surface.patches[surface.neighbours] == patch).all(axis=1)]
    one, other = twins.T // 3
    bends = (
        np.arccos(dot(surface.normals[one], surface.normals[other]).clip(-1, 1))
        * surface.side_lengths[twins[:, 0]]
    )
    signs = np.sign(dot(surface.centres[one] - surface.centres[other], surface.normals[one]))
    return bool(
        np.abs(np.bincount(np.r_[one, other], np.tile(signs * bends, 2))).sum() < _ROUGH * 2 * bends.sum()
    )


def _area_in_gmsh(face: int) -> float:
    mesh, area = gmsh.model.mesh, 0.0
    for kind in mesh.getElementTypes(2, face):
        places, weights = mesh.getIntegrationPoints(kind, "Gauss4")
        area += (np.reshape(mesh.getJacobians(kind, places, face)[1], (-1, len(weights))) @ weights).sum()
    return area
