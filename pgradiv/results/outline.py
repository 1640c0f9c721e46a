"""The boundary of a 2D flow as chains of edges, with the flux and shear along it.

It is small enough for every rank to hold whole.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import depth_first_order

from pgradiv.fem.quadrature import cell_rule
from pgradiv.fem.space import Space
from pgradiv.mesh.shapes import LINE
from pgradiv.runtime.parallel import gather_everywhere
from pgradiv.runtime.petsc import ROUNDING, Array


@dataclass
class Crossing:
    """A point where the wall shear changes sign."""

    point: Array
    is_separation: bool  # or else a reattachment


class Outline:
    """Edges run with the fluid on their left. Arrays are by edge, in an order that no partition changes."""

    def __init__(self, space: Space, velocity: Array, wall_stress: Array | None = None) -> None:
        """With `wall_stress`, the shear is that in place of the velocity's slope."""
        stress = None if wall_stress is None else space.halo.extend(wall_stress[:, :2])
        local, nodes = space.halo.extend(velocity[:, :2]), space.facet_nodes.copy()
        count, to_middle = len(nodes), _half_edge_shares(space.degree)
        flux, first_half, shear = np.zeros((3, count))
        for sides in space.sides(np.ones(count, dtype=bool)):
            cells, here, normal = sides.cells, sides.facets, sides.normal
            tangent = np.array([-normal[1], normal[0]])
            chord = space.coordinates[nodes[here, 1]] - space.coordinates[nodes[here, 0]]
            is_reversed = (chord.T * tangent.mean(axis=2)).sum(axis=0) < 0
            nodes[here[is_reversed], :2] = nodes[here[is_reversed], 1::-1]
            pieces = sides.normal_component(local) * cells.dx
            flux[here] = pieces.sum(axis=1)
            first_half[here] = np.where(is_reversed, pieces[:, ::-1] @ to_middle, pieces @ to_middle)
            if stress is None:
                pull = -(cells.gradients(cells.gather(local)) * normal[:, None]).sum(axis=0)
            else:
                pull = cells.values(cells.gather(stress))
            lengths = cells.planar_dx
            shear[here] = ((pull * tangent).sum(axis=0) * lengths).sum(axis=1) / lengths.sum(axis=1)

        natural = gather_everywhere(space.comm, space.numbering.natural_index[nodes])
        order = np.lexsort((natural[:, 1], natural[:, 0]))

        def everywhere(rows: Array) -> Array:
            return gather_everywhere(space.comm, rows)[order]

        self.nodes = natural[order]  # start, end and, for degree 2, middle
        self.points = everywhere(space.coordinates[nodes])
        self.centres = self.points[:, 2] if space.degree == 2 else self.points.mean(axis=1)
        self.flux, self.flux_to_middle = everywhere(flux), everywhere(first_half)
        self.shear = everywhere(shear)  # along the edge
        self._piece = everywhere(space.pieces.label[nodes[:, 0]])
        self.groups = {name: everywhere(chosen) for name, chosen in space.mesh.groups.items()}

    def outer_loops(self) -> list[Array]:
        """Return the edges round each piece of fluid, from the lowest vertex, and of those the leftmost."""
        starts, loops = self.points[:, 0], []
        successors = self._successors(np.ones(len(starts), dtype=bool))
        for piece in np.unique(self._piece):
            heights = np.where(self._piece == piece, starts[:, 1], np.inf)
            is_lowest = heights <= heights.min() + ROUNDING * np.ptp(starts[:, 1])
            loops.append(
                depth_first_order(successors, np.argmin(np.where(is_lowest, starts[:, 0], np.inf)))[0]
            )
        return loops

    def chains(self, name: str) -> list[Array]:
        """Return the edges of each connected piece of a boundary.

        A closed piece ends with its first edge again.
        """
        left = self.groups[name].copy()
        successors, result = self._successors(left), []
        has_predecessor = successors.getnnz(axis=0) > 0
        while left.any():
            open_ends = np.flatnonzero(left & ~has_predecessor)
            chain = depth_first_order(successors, open_ends[0] if len(open_ends) else np.argmax(left))[0]
            left[chain] = False
            result.append(chain if len(open_ends) else np.append(chain, chain[0]))
        return result

    def crossings(self, name: str) -> list[Crossing]:
        found = []
        for chain in self.chains(name):
            # Rounding errors in a still corner are no eddies.
            chain = chain[np.abs(self.shear[chain]) > ROUNDING * np.abs(self.shear).max()]
            shear, centres = self.shear[chain], self.centres[chain]
            for i in np.flatnonzero(shear[:-1] * shear[1:] < 0):
                fraction = shear[i] / (shear[i] - shear[i + 1])
                found.append(
                    Crossing(centres[i] + fraction * (centres[i + 1] - centres[i]), bool(shear[i] > 0))
                )
        return found

    def _successors(self, chosen: Array) -> scipy.sparse.csr_matrix:
        edges = np.flatnonzero(chosen)
        vertices = np.unique(self.nodes[edges, :2], return_inverse=True)[1].reshape(-1, 2)
        shape = (len(chosen), 2 * len(chosen))
        starts, ends = (scipy.sparse.csr_matrix((np.ones(len(edges)), (edges, v)), shape) for v in vertices.T)
        return (ends @ starts.T).tocsr()


def reattachment(outline: Outline) -> dict[str, float | None]:
    """Find the step's r1, where the lower eddy ends, and r2 and r3, which bound the upper one."""
    lower, upper = (_longest_eddy(outline, name) for name in ("bottom", "top"))
    return {"r1": lower[1], "r2": upper[0], "r3": upper[1]}


def _longest_eddy(outline: Outline, name: str) -> tuple[float | None, float | None]:
    """Find where the longest eddy starts and ends in x. None for an end that is not on this wall."""
    x = outline.centres[outline.groups[name], 0]
    crossings = sorted(outline.crossings(name), key=lambda crossing: crossing.point[0])
    if not crossings:
        return None, None
    marks = [x.min(), *(float(crossing.point[0]) for crossing in crossings), x.max()]
    # Flow runs backwards after a separation.
    is_eddy = [not crossings[0].is_separation, *(crossing.is_separation for crossing in crossings)]
    longest = int(np.argmax(np.diff(marks) * is_eddy))
    return marks[longest] if longest > 0 else None, marks[longest + 1] if longest < len(crossings) else None


def _half_edge_shares(degree: int) -> Array:
    """Return the share of each quadrature point's integral that falls in an edge's first half."""
    points, weights = cell_rule(LINE, degree)
    powers = np.arange(1, len(points) + 1)
    return np.linalg.solve(points[:, 0] ** (powers[:, None] - 1), 0.5**powers / powers) / weights
