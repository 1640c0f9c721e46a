"""The entries of K = [A_γ Bᵀ; B −C] and of Ŝ on one level, as the operators take them.

Rows and columns are scaled by the equations' units, so that no iteration count depends on the user's.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.stokes import stabilization_weight
from pgradiv.equations.terms.thinning import VaryingViscosity
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Entries, Graph
from pgradiv.fem.interpolation import Interpolation
from pgradiv.problem.conditions import Outflow
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout
from pgradiv.solvers.coarser import coarser

_INERTIA = 0.1  # for the shortest waves, a time step is like an added viscosity of this times σh²
_DAMPING = 0.15  # of speed × node area. At 0.05 the Q2 cavity fails from Re = 5000, and 0.3 slows jets.


class Level:
    """It holds the flow that it was last linearised about."""

    layout: Layout
    dim: int
    graph: Graph
    flow: Flow
    is_smoothed = True
    has_varying_viscosity: bool
    finer: "Level | None" = None
    prolongation: Interpolation  # to the finer level

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.graph, banded=True)

    def linearise(self, flow: Flow) -> None:
        self.flow = flow
        vars(self).pop("carried", None)

    def follow(self) -> None:
        """Linearise about the finer level's flow."""
        raise NotImplementedError

    @cached_property
    def carried(self) -> Entries:
        """Return the entries of A_γ."""
        return self._carried()

    def coupling(self) -> Entries:
        """Return the entries of B and −C."""
        raise NotImplementedError

    def pin(self) -> Array:
        """Added to −C, it makes K regular for enclosed flow. With a compatible right-hand side the
        solution is still exact: it is the one whose pressure is 0 at the pinned node."""
        raise NotImplementedError

    def schur(self) -> Array:
        """Return the entries of Ŝ = M/(ν+γ) + C."""
        raise NotImplementedError

    def darcy(self) -> Array | None:
        """Return the Schur complement of any short time step or drag, which outweighs viscosity."""
        raise NotImplementedError

    def damping(self) -> Array:
        """Return by owned node what incomplete factors need on their diagonal at high Re."""
        raise NotImplementedError

    def project(self, owned: Array, part: slice) -> Array:
        """Remove the constrained components, in place."""
        return owned

    def _carried(self) -> Entries:
        raise NotImplementedError


class MeshLevel(Level):
    """The equations, discretised on a mesh."""

    def __init__(
        self,
        equations: Equations,
        finer: "MeshLevel | None" = None,
        smoothed: bool = False,
        plain: bool = False,
        scales: tuple[Array, Array] | None = None,
    ) -> None:
        """A `smoothed` level gets incomplete factors. A `plain` one is neither scaled nor reordered."""
        space, problem = equations.space, equations.problem
        self.equations, self.layout, self.dim = equations, equations.layout, space.dim
        self.graph = space.graph
        self._is_banded = smoothed and not plain
        self.is_smoothed, self.has_varying_viscosity = smoothed, problem.thinning is not None
        ones = np.ones(self.layout.size)
        scales = (finer.row_scales, finer.field_scales) if finer else scales
        self.row_scales: Array
        self.field_scales: Array
        self.row_scales, self.field_scales = (
            (ones, ones) if plain else scales or (equations.row_scales, equations.field_scales)
        )
        # The diagonal of constrained rows. On oblique slip walls it is added to real entries, so it must
        # match their size. On a smoothed level it is smaller, or Galerkin products would make it a penalty.
        size = 1e-3 * space.node_sections if smoothed else problem.length ** (self.dim - 1)
        self.constrained_diagonal = problem.speed * size
        if finer is not None:
            self.finer, self.prolongation = finer, coarser(finer.equations).prolongation

    @cached_property
    def assembler(self) -> Assembler:
        return self.equations.space.banded_assembler if self._is_banded else self.equations.space.assembler

    def follow(self) -> None:
        assert isinstance(self.finer, MeshLevel)
        flow = coarser(self.finer.equations).sampled_flow(self.finer.flow)
        if flow.anchor is not None:
            flow = replace(
                flow, parameters=replace(flow.parameters, stabilization=self._stabilization_share(flow))
            )
        self.linearise(flow)

    def _stabilization_share(self, flow: Flow) -> float:
        """At a short time step the Schur complement shrinks, and C does not. A coarser level's own C would
        then dwarf what the finer level has for smooth pressures, and the level would correct none of them."""
        assert isinstance(self.finer, MeshLevel)
        space, parameters = self.equations.space, flow.parameters
        is_refined = self.finer.equations.space.degree == space.degree
        inherited = parameters.stabilization / 4**space.degree * is_refined
        inertia = (
            _INERTIA * parameters.mass_shift * space.node_spacing**2 / (parameters.nu + parameters.gamma)
        )
        return min(inherited + 1 / (1 + inertia), 1.0)

    def coupling(self) -> Entries:
        return self.equations.constraints.eliminate(self._scaled(with_pressure=True))

    def pin(self) -> Array:
        entries = np.zeros(len(self.graph.columns))
        pinned = self.graph.diagonal[pinned_nodes(self.equations)]
        entries[pinned] = -self._stabilization()[pinned]
        return entries

    def schur(self) -> Array:
        return self.pressure_scale * self._viscous_schur() + self._stabilization()

    def darcy(self) -> Array | None:
        entries = self._darcy_schur()
        return None if entries is None else self.pressure_scale * entries + self._stabilization()

    def damping(self) -> Array:
        return damping_of(self.equations, self.flow, self.equations.problem.speed)

    def project(self, owned: Array, part: slice) -> Array:
        return self.equations.constraints.project(owned, part)

    @property
    def pressure_scale(self) -> float:
        """Return the scale of the Schur complement."""
        return self.row_scales[self.layout.pressure] * self.field_scales[self.layout.pressure]

    def _carried(self) -> Entries:
        return self.equations.constraints.eliminate(
            self._scaled(with_pressure=False), self.constrained_diagonal
        )

    def _stabilization(self) -> Array:
        """Return the entries of C."""
        weight = stabilization_weight(self.equations.problem, self.flow.parameters)
        return self.pressure_scale * (weight * self.equations.stabilization)

    def _viscous_schur(self) -> Array:
        """Return M/(ν + γ), with the local ν."""
        equations, space, parameters = self.equations, self.equations.space, self.flow.parameters
        if not self.has_varying_viscosity:
            return space.matrices.mass / (parameters.nu + parameters.gamma)
        runs = zip(space.cells, equations.term(VaryingViscosity).viscosities(equations.sample(self.flow)))
        return space.graph.sum_cells(cells.mass(1 / (nu + parameters.gamma)) for cells, nu in runs)

    def _darcy_schur(self) -> Array | None:
        """Return −div(∇p/r), held at the outflows, for a resistance r to the velocity. None without one."""
        equations, space, sample = self.equations, self.equations.space, self.equations.sample(self.flow)
        parts = [term.resistance(sample) for term in equations.terms]
        uniform = sum(part for part in parts if not isinstance(part, list))
        varying = [part for part in parts if isinstance(part, list)]
        if not uniform and not varying:
            return None
        # Viscosity resists as much as this even at the largest scale.
        uniform += (sample.parameters.nu + sample.parameters.gamma) / space.mesh.size**2
        entries = space.matrices.laplacian / uniform
        if varying:
            unit, runs = np.eye(self.dim)[:, :, None, None], zip(space.cells, zip(*varying))
            entries = space.graph.sum_cells(c.slot_products(unit / (uniform + sum(r))) for c, r in runs)
        is_held = space.nodes_on(equations.problem.facets_with(Outflow, space.mesh))
        is_held[pinned_nodes(equations)] = True
        entries[space.graph.diagonal[is_held]] *= 2
        return entries

    def _scaled(self, with_pressure: bool) -> Entries:
        entries = self.equations.linearisation(self.flow, with_pressure)
        for (row, column), values in entries.items():
            if (scale := self.row_scales[row] * self.field_scales[column]) != 1:
                values *= scale
        return entries


def pinned_nodes(equations: Equations) -> Array:
    """Return the owned nodes at which a factorisation may fix the pressure of an enclosed flow."""
    space = equations.space
    natural = space.numbering.natural_index[: space.owned_count]
    return np.flatnonzero(np.isin(natural, space.pieces.first_nodes[equations.is_closed]))


def damping_of(equations: Equations, flow: Flow, least_speed: float = 0.0) -> Array:
    """Return by owned node what incomplete factors need on the diagonal to be stable at high Re."""
    space, graph = equations.space, equations.space.graph
    neighbours = graph.local_matrix(np.ones(len(graph.columns)))
    squares = space.halo.extend((flow.wind_in(equations.layout) ** 2).sum(axis=1))
    total, count = space.halo.reduce(np.column_stack([neighbours @ squares, np.diff(graph.starts)])).T
    return _DAMPING * np.sqrt(total / count).clip(least_speed) * space.node_sections
