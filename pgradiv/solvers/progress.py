"""What a solve tells whoever runs it."""

from dataclasses import dataclass

from pgradiv.runtime import Array
from pgradiv.solvers.equations import Equations


@dataclass(frozen=True)
class Step:
    """One nonlinear step."""

    method: str  # "Picard" or "Newton"
    unknowns: int  # tells the mesh
    nu: float
    residual: float  # after the step
    update: float  # the largest change of velocity, over the flow's speed
    linear_iterations: int


@dataclass
class Iterate:
    """A state on the final mesh or a coarser one, perhaps for a larger viscosity than the problem's."""

    equations: Equations
    state: Array
    nu: float


class Observer:
    """Its methods are called on all ranks."""

    def note(self, message: str) -> None:
        """A choice that the solver made."""

    def step(self, step: Step, iterate: Iterate) -> None:
        """May raise Interrupted."""

    def should_stop(self) -> bool:
        """Whether to abandon the step under way. Must agree on all ranks."""
        return False
