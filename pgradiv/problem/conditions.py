"""What may hold on a boundary. `where` picks its facets by their centres, in place of a group of the mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pgradiv.problem.evaluation import Datum, Vector

Where = Callable[..., Any] | str | None
PROFILES = ("developed", "uniform", "womersley")
LUMPED_KEYS = ("resistance", "windkessel", "share")


@dataclass(frozen=True, kw_only=True)
class _Picked:
    """Two more ways to pick a boundary's facets."""

    near: Sequence[float] | Sequence[Sequence[float]] | None = None  # the groups or patches nearest to these
    rest: bool | None = None  # all that no other boundary has

    @property
    def is_open(self) -> bool:
        """Tell whether fluid may pass."""
        return isinstance(self, Velocity | FlowRate | Outflow)


@dataclass(frozen=True)
class Wall(_Picked):
    """No slip."""

    where: Where = None


@dataclass(frozen=True)
class Velocity(_Picked):
    """A given velocity. Where it meets a wall, the wall holds."""

    value: Vector
    where: Where = None


@dataclass(frozen=True)
class FlowRate(_Picked):
    """The volume that enters in unit time: a number, or a function of t."""

    rate: Datum
    profile: str = "developed"
    where: Where = None


@dataclass(frozen=True)
class Windkessel:
    """A resistance, and behind it a capacitance that drains through a second one."""

    proximal: float
    capacitance: float
    distal: float

    @property
    def time_constant(self) -> float:
        return self.distal * self.capacitance


@dataclass(frozen=True)
class Outflow(_Picked):
    """The natural condition ν ∂u/∂n + (γ div u − p) n = −pressure n."""

    pressure: Datum = 0.0
    where: Where = None
    backflow: bool | None = None  # whether re-entering flow is damped
    level: str | None = None  # "mean": the pressure is the mean, and its variation passes through
    # At most one of these. `pressure` is then what lies beyond it.
    resistance: float | None = None  # pressure over the outward flux
    windkessel: Windkessel | None = None
    share: float | None = None  # of all that leaves

    @property
    def is_lumped(self) -> bool:
        return bool(self.resistance or self.windkessel or self.share is not None)

    @property
    def resistances(self) -> tuple[float, float]:
        """Return the resistances before and behind any capacitance."""
        return (
            (self.windkessel.proximal, self.windkessel.distal)
            if self.windkessel
            else (self.resistance or 0, 0)
        )


@dataclass(frozen=True)
class Slip(_Picked):
    """No flow through it and no shear stress: a slip wall or a plane of symmetry."""

    where: Where = None


@dataclass(frozen=True)
class Axis(Slip):
    """The axis of an axisymmetric flow, on which there is no swirl either."""


@dataclass(frozen=True)
class Periodic(_Picked):
    """One with the boundary `partner`, of which it is a moved copy."""

    partner: str
    where: Where = None
    flow_rate: Datum | None = None  # inwards through this one, which a force along the period then drives


@dataclass(frozen=True)
class SolidFace(Wall):
    """A boundary with no condition for the flow, as it lies on solids."""


Condition = Wall | Velocity | FlowRate | Outflow | Slip | Periodic
