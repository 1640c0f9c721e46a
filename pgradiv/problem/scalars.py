"""Temperatures and concentrations: what they are given, and their sizes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pgradiv.problem.evaluation import Datum


@dataclass(frozen=True)
class Value:
    value: Datum


@dataclass(frozen=True)
class Flux:
    """What diffuses inwards through unit area."""

    flux: Datum


@dataclass(frozen=True)
class Transfer:
    """An inward flux of transfer × (ambient − the value)."""

    transfer: Datum
    ambient: Datum


@dataclass(frozen=True)
class Entering:
    """The value in fluid that enters here. Fluid that leaves keeps its own."""

    entering: Datum


ScalarCondition = Value | Flux | Transfer | Entering


class _NotGiven(float):
    """A default that can be told from the same number given."""


def is_given(initial: Datum) -> bool:
    return not isinstance(initial, _NotGiven)


@dataclass(frozen=True)
class Scalar:
    """A boundary without a condition lets nothing diffuse through it."""

    diffusivity: Datum | None = None
    boundaries: Mapping[str, ScalarCondition] = field(default_factory=dict)
    source: Datum = 0.0
    initial: Datum = _NotGiven(0.0)
    buoyancy: Sequence[float] | None = None  # the force per unit mass is this × (the value − reference)
    reference: float = 0.0
    # In place of the diffusivity. Sources, fluxes and transfer coefficients are then in the same units.
    conductivity: Datum | None = None
    capacity: float | None = None

    @property
    def conduction_key(self) -> str:
        return "diffusivity" if self.conductivity is None else "conductivity"

    @property
    def conduction(self) -> Datum:
        return getattr(self, self.conduction_key)

    @property
    def unit(self) -> float:
        """Return what its equation is divided by."""
        return self.capacity or 1.0

    @property
    def is_buoyant(self) -> bool:
        return self.buoyancy is not None and any(self.buoyancy)

    @property
    def has_initial(self) -> bool:
        return is_given(self.initial)

    def conditions(self, kind: Any) -> Iterator[tuple[str, Any]]:
        return ((name, c) for name, c in self.boundaries.items() if isinstance(c, kind))


@dataclass(frozen=True)
class Extent:
    """A state holds a scalar less its `offset`, so that 300 ± 1 K is solved as well as 0 ± 1 is."""

    offset: float
    size: float  # it makes the scalar's equation free of units, so it need only be roughly right
    given: tuple[float, float] | None = None  # the least and the greatest of its data
    least_size: float = 0.0  # errors are relative to this until the solution varies by more
    diffusivity: float = 1.0  # a typical one, in the fluid
    bounds: tuple[float, float] = (-math.inf, math.inf)  # what a steady flow's values cannot pass
