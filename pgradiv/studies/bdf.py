"""Backward differentiation with steps of any length."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

from pgradiv.equations.flow import Flow
from pgradiv.runtime.arrays import Array

_NUDGE = 1e-3  # of a step, for a polynomial's slope
MAX_STATES = 5  # order 4, and one more for its error


@dataclass
class Past:
    """The last few states, latest first. With the step to try next, it is all that a resumed run needs."""

    times: list[float]
    states: list[Array]
    lumped: list[dict[str, float]] = field(default_factory=list)  # with each state, its lumped unknowns
    solids: list[Array] = field(default_factory=list)  # and the solids' state, if there are any
    frozen: Array | None = None  # a frozen flow's steady state, if scalars acted on it
    step_count: int = 0
    snapshots: int = 0  # that its folder holds
    next_step: float | None = None
    order: int | None = None  # of the last step
    # By outflow, the volumes that have left and entered so far.
    volumes: dict[str, list[float]] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)  # of the run's own checks
    # With a period: the times that the last cycle's steps reached, and how far each cycle was from the last.
    cycle_times: list[float] = field(default_factory=list)
    cycle_changes: list[float] = field(default_factory=list)
    # What the averages need: plain data, and arrays over the nodes.
    averaging: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    # The last steps' linear iterations and residuals, for the summary.
    step_costs: list[tuple[int, float]] = field(default_factory=list)

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def of_solids(self) -> "Past":
        return Past(self.times, self.solids)

    def push(self, flow: Flow) -> None:
        self.times, self.states = [flow.parameters.time, *self.times], [flow.state, *self.states]
        self.lumped = [dict(flow.lumped), *self.lumped]
        self.solids = [] if flow.solid is None else [flow.solid.state, *self.solids]
        self.forget_all_but(MAX_STATES)
        self.step_count += 1

    def forget_all_but(self, count: int) -> None:
        del self.times[count:], self.states[count:], self.lumped[count:], self.solids[count:]

    def at(self, time: float, count: int = MAX_STATES) -> Array:
        """The polynomial through the last `count` states."""
        return combined(lagrange(self.times[:count], time), self.states)

    def with_derivative(self, flow: Flow, order: int) -> Flow:
        """A flow at a later time, with σ and the anchors in ∂u/∂t = σ (u − anchor)."""
        gaps = flow.parameters.time - np.array(self.times[:order])
        sigma = float((1 / gaps).sum())
        weights = lagrange(self.times[:order], flow.parameters.time) / (gaps * sigma)
        parameters, lumped = replace(flow.parameters, mass_shift=sigma), self._combined_lumped(weights)
        solid = flow.solid and self.of_solids.with_derivative(flow.solid, order)
        return replace(
            flow,
            parameters=parameters,
            anchor=combined(weights, self.states),
            lumped_anchor=lumped,
            solid=solid,
        )

    def flow_at(self, time: float, latest: Flow, count: int) -> Flow:
        """Within the latest flow's step, on the polynomial through `count` states and with its slope."""
        times, sigma = self.times[:count], latest.parameters.mass_shift
        weights, nudge = lagrange(times, time), _NUDGE / (sigma or 1)
        slopes = (lagrange(times, time + nudge) - lagrange(times, time - nudge)) / (2 * nudge)
        return Flow(
            combined(weights, self.states),
            replace(latest.parameters, time=time),
            anchor=combined(weights - slopes / sigma, self.states) if sigma else None,
            lumped=self._combined_lumped(weights),
            frozen=latest.frozen,
            solid=latest.solid and self.of_solids.flow_at(time, latest.solid, count),
        )

    def error_share(self, time: float, order: int) -> float:
        """The step's own error, over the distance from the polynomial through one more state."""
        return float(1 / (1 / (time - np.array(self.times[:order]))).sum() / (time - self.times[order]))

    def _combined_lumped(self, weights: Array) -> dict[str, float]:
        names = self.lumped[0] if self.lumped else ()
        return {
            name: float(sum(w * values[name] for w, values in zip(weights, self.lumped))) for name in names
        }


def combined(weights: Array, arrays: list[Array]) -> Array:
    total = (weights[0] * arrays[0]).ravel()
    for weight, array in zip(weights[1:], arrays[1:]) if total.size else ():
        daxpy(array.ravel(), total, a=weight)  # in place, with no temporary array
    return total.reshape(arrays[0].shape)


def lagrange(times: list[float], time: float) -> Array:
    return np.array(
        [math.prod((time - t) / (own - t) for t in times if t != own) for own in times], dtype=float
    )
