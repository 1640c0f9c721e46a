"""What a solve tells whoever runs it."""

from dataclasses import dataclass, replace

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.solver import Listener


@dataclass(frozen=True)
class Step:
    """One nonlinear step. Checkpoints store these fields by name."""

    method: str  # "Picard", "Newton", or "pseudo" for a step in pseudo-time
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
    solid: Array | None = None  # the solids' state, once the flow has converged

    @classmethod
    def of(cls, equations: Equations, flow: Flow) -> "Iterate":
        return cls(equations, flow.state, flow.parameters.nu, flow.solid and flow.solid.state)

    def as_flow(self) -> Flow:
        parameters = replace(self.equations.parameters, nu=self.nu)
        return Flow(
            self.state, parameters, solid=None if self.solid is None else Flow(self.solid, parameters)
        )


class Observer(Listener):
    def step(self, step: Step, iterate: Iterate) -> None:
        """Hear of a step. This may raise Interrupted."""

    def mesh_done(self, steps: list[Step], is_usable: bool) -> None:
        """Hear that the last step on a start mesh is done."""

    def without_steps(self) -> "Observer":
        """Return an observer for a solve that is only a part of a study."""
        return _Silent(self)


class _Silent(Observer):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def should_stop(self) -> bool:
        return self._observer.should_stop()
