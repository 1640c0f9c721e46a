"""A boundary's normals at its nodes. All results are local arrays."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from pgradiv.fem.interpolation import sparse_rows
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum

_CANCELLED = 0.1  # a shorter sum of unit normals is of a baffle's two sides


def normal_products(space: Space, runs: list[Sides]) -> Array:
    """The sum of n nᵀ over the facets that touch each node. Its eigenvalues tell how far apart they are."""
    products = np.zeros((space.local_count, space.dim, space.dim))
    for sides in runs:
        mean = np.einsum("afp,bfp->fab", sides.normal, sides.normal) / sides.normal.shape[2]
        np.add.at(products, sides.nodes, mean[:, None])
    return space.halo.combine(products)


def flux_weights(space: Space, runs: list[Sides]) -> Array:
    """The integrals of φ_i n. Summed against nodal velocities, they give the flux."""
    return space.halo.combine(flux_shares(space, runs))


def flux_shares(space: Space, runs: list[Sides]) -> Array:
    """This rank's share of the flux weights."""
    parts = ((sides.cells.nodes, sides.cells.against_basis(sides.normal)) for sides in runs)
    return space.sum_at_nodes(parts, space.dim)


def normal_speeds(space: Space, runs: list[Sides]) -> scipy.sparse.csr_matrix:
    """The map from a velocity, one component after the other, to u·n at the runs' quadrature points."""
    parts = [scipy.sparse.csr_matrix((0, space.dim * space.local_count))]
    for sides in runs:
        weights = np.einsum(
            "afp,pj->fpaj", sides.normal, sides.cells.basis[:, sides.cells.element.side_nodes]
        )
        columns = sides.nodes[:, None, None, :] + space.local_count * np.arange(space.dim)[:, None]
        shape = (sides.cells.dx.size, -1)
        columns = np.broadcast_to(columns, weights.shape)
        parts.append(sparse_rows(columns.reshape(shape), weights.reshape(shape), parts[0].shape[1]))
    return scipy.sparse.vstack(parts, format="csr")


class Crossings:
    """The volumes that leave and enter through each of some boundaries in unit time."""

    def __init__(self, space: Space, names: Iterable[str]) -> None:
        runs = {name: space.sides(space.mesh.groups[name]) for name in names}
        self._space, self._speeds = space, [normal_speeds(space, part) for part in runs.values()]
        self._weights = [np.concatenate([[], *(s.cells.dx.ravel() for s in part)]) for part in runs.values()]
        self.areas = {name: global_sum(space.comm, dx.sum()) for name, dx in zip(runs, self._weights)}

    def __call__(self, local_velocity: Array) -> dict[str, list[float]]:
        velocity = local_velocity[:, : self._space.dim].ravel(order="F")
        fluxes = [(speeds @ velocity) * dx for speeds, dx in zip(self._speeds, self._weights)]
        totals = np.array([[flux.clip(min=0).sum(), -flux.clip(max=0).sum()] for flux in fluxes])
        return dict(zip(self.areas, global_sum(self._space.comm, totals).tolist()))


def node_normals(space: Space, runs: list[Sides]) -> Array:
    """Of length 1, or 0 off the boundary and at a baffle's rim.

    Along the flux weights, so that velocities across them carry no flux. A node whose function has next
    to no integral, as at a quadratic triangle's corner, gets the surface's own normal.
    """
    weights = flux_weights(space, runs)
    squares = space.sum_at_nodes((sides.cells.nodes, sides.cells.dx @ sides.cells.basis**2) for sides in runs)
    surface = space.sum_at_nodes(((sides.nodes, sides.node_normals()) for sides in runs), space.dim)
    squares, surface = space.halo.combine(squares), space.halo.combine(surface)
    is_defined = np.linalg.norm(surface, axis=1, keepdims=True) > _CANCELLED
    has_weight = np.linalg.norm(weights, axis=1) > 0.5 * squares.clip(1e-300)
    normals = np.where(has_weight[:, None], weights, surface)
    return is_defined * normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
