"""What the equations are evaluated at."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pgradiv.equations.boundary.hydrostatics import Hydrostatics
from pgradiv.fem.cells import Cells
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout


@dataclass(frozen=True)
class Parameters:
    """The numbers that a study may vary."""

    nu: float
    gamma: float
    time: float = 0.0
    mass_shift: float = 0.0  # σ in ∂u/∂t ≈ σ (u − anchor)
    upwinding: float = 0.0  # the strength of streamline diffusion, for flows that only start a solve
    damped: tuple[str, ...] = ()  # the outflows that damp backflow now, beside those with backflow = true
    stabilization: float = 1.0  # the share of C that is kept. Only multigrid's coarser levels have less.


@dataclass(frozen=True, eq=False)
class Flow:
    state: Array
    parameters: Parameters
    newton: bool = True  # or else the linearisation holds the wind fixed, as Picard's method does
    wind: Array | None = None  # in place of the state's velocity, for the Oseen problem
    anchor: Array | None = None  # BDF's weighted mean of past states. If None, σ enters the matrix only.
    lumped_anchor: Mapping[str, float] = field(default_factory=dict)  # the same for the lumped unknowns
    lumped: Mapping[str, float] = field(default_factory=dict)  # those themselves, once they are known
    solid: "Flow | None" = None  # the same for the solids, if there are any
    frozen: Array | None = None  # in a frozen flow, the steady state, whose scalars are those that drive it
    is_adjoint: bool = False  # Then the linearisation is transposed.
    is_exact: bool = False  # Then it has the slopes of upwinding too, which cost a solve more than they gain.

    @cached_property
    def shared(self) -> dict[str, Any]:
        """What a term has made for the residual, and needs again for the linearisation."""
        return {}

    @property
    def parts(self) -> "list[Flow]":
        return [self] if self.solid is None else [self, self.solid]

    @property
    def of_momentum(self) -> "Flow":
        """The flow whose forces are reported. In a frozen flow the scalars have moved on since."""
        return self if self.frozen is None else Flow(self.frozen, self.parameters, lumped=self.lumped)

    def wind_in(self, layout: Layout) -> Array:
        return self.state[:, layout.velocity] if self.wind is None else self.wind


class Sample:
    """A flow as the terms see it: on local nodes, and at the quadrature points of each run of cells."""

    only_boundary = False  # then a term may leave out the cells that add nothing at the boundary's nodes

    def __init__(
        self, space: Space, layout: Layout, flow: Flow, known: Callable[[float], Hydrostatics]
    ) -> None:
        self.hydrostatics = partial(known, flow.parameters.time)
        self.parameters, self.newton = flow.parameters, flow.newton and flow.wind is None
        self.state, self.shared = np.asfortranarray(space.halo.extend(flow.state)), flow.shared
        self.wind = self.state[:, layout.velocity] if flow.wind is None else space.halo.extend(flow.wind)
        self.has_given_wind, self.lumped_anchor = flow.wind is not None, flow.lumped_anchor
        self.lumped, self.is_exact = flow.lumped, flow.is_exact
        self.driving_state = self.state if flow.frozen is None else space.halo.extend(flow.frozen)
        self.anchor = None if flow.anchor is None else np.asfortranarray(space.halo.extend(flow.anchor))
        self.runs = [AtPoints(cells, self.state[:, layout.carried], self.wind) for cells in space.cells]


class AtPoints:
    """The carried fields in one run of cells. Each array is made when a term first asks for it."""

    def __init__(self, cells: Cells, carried: Array, wind: Array) -> None:
        self.cells, self._carried, self._wind = cells, carried, wind

    @cached_property
    def gradient(self) -> Array:
        """(direction, field, cell, point)."""
        return self.cells.gradients(self.cells.gather(self._carried))

    @property
    def wind(self) -> Array:
        """(component, cell, point)."""
        return self.cells.values(self.cells.gather(self._wind))
