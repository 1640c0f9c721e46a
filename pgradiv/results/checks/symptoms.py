"""Signs that a flow may be far from the truth. Each is a ratio, with the place where it is worst."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.mean_level import Outlet
from pgradiv.equations.terms.stokes import PressureStabilization, stabilization_weight
from pgradiv.equations.terms.streamline import stabilized_pressures
from pgradiv.fem.cells import Cells
from pgradiv.fem.matrices import fluctuating_basis
from pgradiv.fem.space import Space
from pgradiv.runtime.layout import RADIAL
from pgradiv.runtime.parallel import extent_of, global_sum
from pgradiv.runtime.petsc import Array, Comm

_UNIFORM = 0.03  # of speed over the mesh's size: a flow with less shear is measured against this
_STILL = 1e-3  # of the problem's speed: a slower flow is measured against this


class Ratio(NamedTuple):
    """Its parts can be summed over time."""

    part: float
    whole: float
    place: list[float]


def worst_place(comm: Comm, candidates: Iterable[tuple[Array, Array]]) -> tuple[float, list[float]]:
    """Return the largest of all ranks' values, and its point. `candidates` are pairs of values and points."""
    mine = [
        (float(values.max()), points[values.argmax()].tolist())
        for values, points in candidates
        if len(values)
    ]
    return max(pair for theirs in comm.allgather(mine) for pair in theirs)


def leak(equations: Equations, flow: Sample) -> Ratio:
    """Measure the flux that the pressure's stabilization carries, over the velocity's.

    Tested with a linear function, s(p, q) is that flux times the function's gradient. For degree 2 it is 0.
    """
    weight, fluxes = stabilization_weight(equations.problem, flow.parameters), []
    pressures = stabilized_pressures(equations.term(PressureStabilization), flow)
    for cells, pressure in zip(equations.space.cells, pressures):
        rough = np.einsum("cpj,cj->cp", fluctuating_basis(cells), pressure)
        positions = cells.positions()
        # The rough part has no mean, so any point of the cell serves as the origin.
        flux = weight * np.einsum("cp,acp->ac", rough * cells.dx, positions - positions[..., :1])
        fluxes.append((flux**2).sum(axis=0) / cells.integrals(1.0))
    return _ratio(equations, fluxes, _squares(equations, flow), root=True)


def wiggles(equations: Equations, flow: Sample) -> Ratio:
    """Measure how much the velocity's gradient jumps between cells, over the gradient itself.

    A resolved flow's gradient is nearly continuous. Wiggles make it change its sign in every cell.
    """
    space, velocity = equations.space, flow.state[:, equations.layout.velocity]
    gradients = [np.concatenate(cells.gradients(cells.gather(velocity))) for cells in space.cells]
    corners = space.linear
    hats = [cells.element.of_degree(1).basis for cells in space.cells]
    nodes = _corner_nodes(space)
    sums = corners.sum_at_nodes(
        (n, _moments(cells, np.concatenate([np.ones_like(g[:1]), g]), hat))
        for n, g, cells, hat in zip(nodes, gradients, space.cells, hats)
    )
    sums = corners.halo.combine(sums)
    smooth = np.ascontiguousarray((sums[:, 1:] / sums[:, :1]).T)
    jumps = [
        cells.integrals(_lengths(smooth.take(n, axis=1) @ hat.T - g))
        for n, g, cells, hat in zip(nodes, gradients, space.cells, hats)
    ]
    whole = sum(cells.integrals(_lengths(g)).sum() for g, cells in zip(gradients, space.cells))
    return _ratio(equations, jumps, whole + _least_shear(equations))


def divergence(equations: Equations, flow: Sample) -> Ratio:
    """Measure |div u| over |∇u|, in the mean."""
    velocity, parts, whole = flow.state[:, equations.layout.velocity], [], _least_shear(equations)
    for cells in equations.space.cells:
        gathered = cells.gather(velocity)
        gradient = cells.gradients(gathered)
        trace = np.trace(gradient) + (
            0 if cells.radius is None else cells.values(gathered[RADIAL]) / cells.radius
        )
        parts.append(cells.integrals(np.abs(trace)))
        whole += cells.integrals(_lengths(np.concatenate(gradient))).sum()
    return _ratio(equations, parts, whole)


def distortion(equations: Equations, flow: Sample, outlet: Outlet) -> Ratio:
    """Measure the pressure's variation that an outlet needs, over its dynamic pressure."""
    problem, comm = equations.problem, equations.comm
    needed = outlet.variation(flow.state) + flow.hydrostatics().potential
    values = np.concatenate([np.zeros(0), *(needed[sides.nodes].ravel() for sides in outlet.runs)])
    moments = (
        [
            (s.cells.dx * weight).sum()
            for weight in (1, s.normal_component(flow.state) ** 2, *s.cells.positions())
        ]
        for s in outlet.runs
    )
    area, squares, *centre = global_sum(comm, sum(moments, np.zeros(2 + equations.dim)))
    speed = max(np.sqrt(squares / area), 0.1 * problem.speed)
    own = speed * (speed + 8 * flow.parameters.nu / problem.length)
    return Ratio(float(np.ptp(extent_of(comm, values[:, None]))), float(own), [x / area for x in centre])


def _corner_nodes(space: Space) -> list[Array]:
    """List for each run of cells their nodes of degree 1."""
    firsts, result = dict[str, int](), []
    by_shape = {block.shape.name: nodes for block, nodes in zip(space.mesh.blocks, space.linear.cell_nodes)}
    for cells in space.cells:
        first = firsts.get(cells.shape.name, 0)
        firsts[cells.shape.name] = first + len(cells.nodes)
        result.append(by_shape[cells.shape.name][first : first + len(cells.nodes)])
    return result


def _moments(cells: Cells, field: Array, basis: Array) -> Array:
    """Integrate a field against each basis function. A field that is constant in each cell has one point."""
    return field * (cells.dx @ basis) if field.shape[-1] == 1 else (field * cells.dx) @ basis


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("acp,acp->cp", vectors, vectors))


def _densest(cells: Cells, by_cell: Array) -> tuple[Array, Array]:
    """Return the greatest value per volume and its cell's centre, or empty arrays without cells."""
    densities = by_cell / cells.integrals(1.0)
    chosen = [densities.argmax()] if len(densities) else []
    return densities[chosen], cells.geometry[chosen, : len(cells.shape.corners)].mean(axis=1)


def _squares(equations: Equations, flow: Sample) -> float:
    """This rank's share of the integral of |u|²."""
    space, velocity = equations.space, flow.state[:, equations.layout.velocity]
    least = (_STILL * equations.problem.speed) ** 2 * space.volume / space.comm.size
    return float((velocity * (space.graph.local_matrix(space.matrices.mass) @ velocity)).sum()) + least


def _least_shear(equations: Equations) -> float:
    """This rank's share of the integral of the least gradient that counts."""
    problem = equations.problem
    return _UNIFORM * problem.speed / equations.space.mesh.size * equations.space.volume / equations.comm.size


def _ratio(equations: Equations, by_cell: list[Array], whole: float, root: bool = False) -> Ratio:
    densities = map(_densest, equations.space.cells, by_cell)
    totals = global_sum(equations.comm, np.array([sum(part.sum() for part in by_cell), whole])) ** (
        0.5 if root else 1
    )
    return Ratio(float(totals[0]), float(totals[1]), worst_place(equations.comm, densities)[1])
