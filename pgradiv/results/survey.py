"""A mesh's boundaries, measured so that a user can tell which is which."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgradiv.fem.space import space_on
from pgradiv.mesh.base import Groups, Mesh
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import extent_of, global_sum

_FLAT = 0.95  # the projected area over the area, above which a boundary has a normal
_MAX_PATCHES = 30


def survey(mesh: Mesh, groups: Mapping[str, Array]) -> dict[str, dict[str, Any]]:
    """Give each boundary its facets, bounds, area and centre, a point on it, and any normal."""
    measures, corners = np.zeros((len(mesh.facets), 1 + 2 * mesh.dim)), mesh.facet_corners()
    space, centres = space_on(mesh, mesh.blocks[0].geometry_degree), mesh.facet_centres()
    for sides in space.sides(np.ones(len(mesh.facets), dtype=bool)):
        dx = sides.cells.planar_dx
        measures[sides.facets] = (
            np.array([dx, *(dx * sides.cells.positions()), *(dx * sides.normal)]).sum(axis=2).T
        )

    def tidy(vector: Array, size: float) -> list[float]:
        return np.where(np.abs(vector) < 1e-5 * size, 0.0, vector).tolist()

    def described(chosen: Array) -> dict[str, Any]:
        count = global_sum(mesh.comm, int(chosen.sum()))
        result = {
            "facets": count,
            "bounds": extent_of(mesh.comm, corners[chosen].reshape(-1, mesh.dim)).tolist(),
        }
        if count == 0:
            return result
        (area,), moment, projected = np.split(
            global_sum(mesh.comm, measures[chosen].sum(axis=0)), [1, 1 + mesh.dim]
        )
        gaps = np.linalg.norm(centres[chosen] - moment / area, axis=1)
        mine = [(gaps.min(), centres[chosen][gaps.argmin()].tolist())] if len(gaps) else []
        length = np.linalg.norm(projected)
        return result | {
            "area": float(area),
            "centre": tidy(moment / area, mesh.size),
            "point": tidy(np.array(min(mesh.comm.allreduce(mine))[1]), mesh.size),
            "normal": tidy(projected / length, 1) if length > _FLAT * area else None,
        }

    return {name: described(chosen) for name, chosen in groups.items()}


def unnamed_patches(mesh: Mesh) -> Groups:
    """Return the largest patches between sharp edges, of the facets that no group tells apart."""
    comm = mesh.comm
    telling = [mask for mask in mesh.listed_groups.values() if global_sum(comm, int((~mask).sum()))]
    is_named = np.any([np.zeros(len(mesh.facets), dtype=bool), *telling], axis=0)
    if not global_sum(comm, int((~is_named).sum())):
        return {}
    from pgradiv.mesh.patches import WholeBoundary  # SciPy's trees are slow to import

    first = comm.scan(len(is_named)) - len(is_named)
    labels = WholeBoundary(mesh).patches
    mine = np.where(is_named, -1, labels[first : first + len(is_named)])
    counts = global_sum(comm, np.bincount(mine[~is_named], minlength=labels.max() + 1))
    largest = np.argsort(-counts, kind="stable")[: min(_MAX_PATCHES, np.count_nonzero(counts))]
    return {f"patch{number}": mine == label for number, label in enumerate(largest, start=1)}
