"""What a boundary's `near` picks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.patches import WholeBoundary
from pgradiv.runtime.errors import InputError, format_point
from pgradiv.runtime.petsc import ROUNDING, Array

_TIED = 1.05  # facets within this factor of the least distance are as near, and the smallest boundary wins
_FARTHEST = 0.5  # of the mesh's size: a point further from it is likely in other units


def picked_near(mesh: Mesh, near: Array, what: str) -> dict[str, str | Callable[..., Any]]:
    """Pick for each point the smallest group at the nearest facet, or else a test for its patch.

    The keys say what they are, for the log.
    """
    picked: dict[str, str | Callable[..., Any]] = {}
    boundary = WholeBoundary(mesh)
    # A group of all facets tells none apart.
    groups = {name: mask for name, mask in boundary.groups.items() if not mask.all()}
    is_named = np.any([np.zeros(len(boundary.centres), dtype=bool), *groups.values()], axis=0)
    for point in near:
        distances = boundary.distances(point)
        if distances.min() > _FARTHEST * mesh.size:
            low, high = map(format_point, mesh.bounds)
            raise InputError(
                f"{what}: {format_point(point)} is far from the mesh, which spans {low} to {high}. "
                "Give it in the units that `scale` leads to."
            )
        is_nearest = distances <= _TIED * distances.min() + ROUNDING * mesh.size
        found = [(name, mask) for name, mask in groups.items() if mask[is_nearest].any()]
        if (is_bare := is_nearest & ~is_named).any():
            found += [
                ("", (boundary.patches == patch) & ~is_named)
                for patch in np.unique(boundary.patches[is_bare])
            ]
        # Their centres decide between equals, or the partition would.
        name, chosen = min(found, key=lambda pair: (pair[1].sum(), min(boundary.centres[pair[1]].tolist())))
        centre = format_point(boundary.centres[chosen].mean(axis=0).round(12) + 0.0)
        label = f"'{name}'" if name else f"the patch of {chosen.sum():,} facets round {centre}"
        picked[label] = name or boundary.test_for(chosen)
    return picked
