"""The entries of K = [A_γ Bᵀ; B −C] and of Ŝ on one level, as the operators take them.

Rows and columns are scaled by the equations' units, so that no iteration count depends on the user's.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Entries, Graph
from pgradiv.fem.interpolation import Interpolation
from pgradiv.layout import Layout
from pgradiv.runtime import Array

_INERTIA = 0.1  # σh² times this acts on the shortest waves as ν + γ does
_DAMPING = 0.15  # of a convection entry. At 0.05 the Q2 cavity fails from Re = 5000, and 0.3 slows jets.


class Level:
    """It holds the flow that it was last linearised about."""

    layout: Layout
    dim: int
    graph: Graph
    assembler: Assembler
    flow: Flow
    is_smoothed = True
    has_varying_viscosity: bool
    finer: "Level | None" = None
    prolongation: Interpolation  # to the finer level

    def linearise(self, flow: Flow) -> None:
        self.flow = flow
        vars(self).pop("carried", None)

    def follow(self) -> None:
        """Linearise about the finer level's flow."""
        raise NotImplementedError

    @cached_property
    def carried(self) -> Entries:
        """A_γ."""
        return self._carried()

    def coupling(self) -> Entries:
        """B and −C."""
        raise NotImplementedError

    def pin(self) -> Array:
        """Added to −C, it makes K regular for enclosed flow. With a compatible right-hand side the
        solution is still exact: it is the one whose pressure is 0 at the pinned node."""
        raise NotImplementedError

    def schur(self) -> Array:
        """Ŝ = M/(ν+γ) + C."""
        raise NotImplementedError

    def darcy(self) -> Array | None:
        """The Schur complement where a short time step or a drag outweighs viscosity, if there is either."""
        raise NotImplementedError

    def damping(self) -> Array:
        """By owned node, what incomplete factors need on their diagonal to be stable at high Re."""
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
        self.equations, self.layout, self.dim, self.graph = (
            equations,
            equations.layout,
            space.dim,
            space.graph,
        )
        self.assembler = space.banded_assembler if smoothed and not plain else space.assembler
        self.is_smoothed, self.has_varying_viscosity = smoothed, problem.thinning is not None
        ones = np.ones(self.layout.size)
        scales = (finer.row_scales, finer.field_scales) if finer else scales
        self.row_scales: Array
        self.field_scales: Array
        self.row_scales, self.field_scales = (
            (ones, ones) if plain else scales or (equations.row_scales, equations.field_scales)
        )
        # Near the entries round it, so that a tilted plane loses no digits in any units. On a smoothed
        # level it is smaller, or Galerkin products would take it for a penalty.
        size = 1e-3 * space.node_sections if smoothed else problem.length ** (self.dim - 1)
        self._constrained_diagonal = problem.speed * size
        if finer is not None:
            self.finer, self.prolongation = finer, finer.equations.prolongation

    def follow(self) -> None:
        assert isinstance(self.finer, MeshLevel)
        flow = self.finer.equations.flow_on_coarser(self.finer.flow)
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
        pinned = self.graph.diagonal[self.equations.pressure_anchors]
        entries[pinned] = -self._stabilization()[pinned]
        return entries

    def schur(self) -> Array:
        return self.pressure_scale * self.equations.viscous_schur(self.flow) + self._stabilization()

    def darcy(self) -> Array | None:
        entries = self.equations.darcy_schur(self.flow)
        return None if entries is None else self.pressure_scale * entries + self._stabilization()

    def damping(self) -> Array:
        return damping_of(self.equations, self.flow, self.equations.problem.speed)

    def project(self, owned: Array, part: slice) -> Array:
        return self.equations.constraints.project(owned, part)

    @property
    def pressure_scale(self) -> float:
        """Of the Schur complement."""
        return self.row_scales[self.layout.pressure] * self.field_scales[self.layout.pressure]

    def _carried(self) -> Entries:
        return self.equations.constraints.eliminate(
            self._scaled(with_pressure=False), self._constrained_diagonal
        )

    def _stabilization(self) -> Array:
        return self.pressure_scale * self.equations.stabilization(self.flow.parameters)

    def _scaled(self, with_pressure: bool) -> Entries:
        entries = self.equations.linearisation(self.flow, with_pressure)
        for (row, column), values in entries.items():
            if (scale := self.row_scales[row] * self.field_scales[column]) != 1:
                values *= scale
        return entries


def damping_of(equations: Equations, flow: Flow, least_speed: float = 0.0) -> Array:
    """By owned node, what incomplete factors need on the velocity's diagonal to be stable at high Re."""
    space, graph = equations.space, equations.space.graph
    neighbours = graph.local_matrix(np.ones(len(graph.columns)))
    squares = space.halo.extend((flow.wind_in(equations.layout) ** 2).sum(axis=1))
    total, count = space.halo.reduce(np.column_stack([neighbours @ squares, np.diff(graph.starts)])).T
    return _DAMPING * np.sqrt(total / count).clip(least_speed) * space.node_sections
