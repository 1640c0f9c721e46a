"""The checks that a scalar keeps to the range which its data allow."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Flux
from pgradiv.results.bounds import LARGE_OVERSHOOT, overshoot_of
from pgradiv.results.checks import symptoms
from pgradiv.results.checks.base import Check
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.parallel import extent_of, global_max
from pgradiv.runtime.petsc import Array
from pgradiv.studies.bdf import Past

_NOISE = 1e-6  # of a scalar's size, which the iteration may leave


def _is_bounded(problem: Problem, name: str) -> bool:
    """Tell whether a maximum principle holds this scalar within the range of its data."""
    rates = [source for part in (False, True) for _, source in problem.material_data(name, "source", part)]
    rates += [condition.flux for _, condition in problem.scalars[name].conditions(Flux)]
    # The range is followed in the fluid alone, so it would miss what a solid is given later on.
    return all(not callable(rate) and rate == 0 for rate in rates) and not (
        problem.time and problem.is_conjugate(name)
    )


class Overshoot(Check):
    is_urgent = True

    def start_from(self, past: Past) -> None:
        """A run's first state counts among its data."""
        for name, field in self._bounded.items():
            if f"range {name}" not in self._findings:
                self._widen(name, past.states[0][:, field])

    def look(self, flow: Flow, past: Past | None) -> None:
        equations, time = self._equations, flow.parameters.time
        points = equations.space.coordinates[: equations.space.owned_count]
        for name, field in self._bounded.items():
            self._widen(name, flow.state[equations.constraints.nodes_held(name), field])
            if not (known := self._findings[f"range {name}"]):
                continue
            values = flow.state[:, field] + self._problem.derived.extents[name].offset
            excess, place = symptoms.worst_place(
                equations.comm, [(np.maximum(values - known[1], known[0] - values), points)]
            )
            if excess > self._findings.get(f"overshoot {name}", [0])[0]:
                self._findings[f"overshoot {name}"] = [excess, place, time]

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        for name in self._bounded:
            excess, place, time = self._findings.get(f"overshoot {name}", [0, [], 0])
            low, high = self._findings.get(f"range {name}") or (0, 0)
            if excess > LARGE_OVERSHOOT * (high - low) + _NOISE * self._problem.derived.extents[name].size:
                yield (
                    f"{name} is {excess:.3g} outside the range of its data, {low:.6g} to {high:.6g}, "
                    f"near {format_point(place)}{self._when(time)}. Refine the mesh there, or smooth a "
                    "sudden change in the data."
                )

    @cached_property
    def _bounded(self) -> dict[str, int]:
        return {
            name: field
            for name, field in self._problem.layout.scalars.items()
            if _is_bounded(self._problem, name)
        }

    def _widen(self, name: str, values: Array) -> None:
        extent = self._problem.derived.extents[name]
        known = [*self._findings.get(f"range {name}", ()), *(extent.given or ())]
        known += [
            x + extent.offset
            for x in extent_of(self._equations.comm, values[:, None]).ravel()
            if np.isfinite(x)
        ]
        self._findings[f"range {name}"] = [float(min(known)), float(max(known))] if known else []


class Undershoot(Check):
    """Scalars that react have no upper bound, but may have to stay positive."""

    def look(self, flow: Flow, past: Past | None) -> None:
        equations, time = self._equations, flow.parameters.time
        points = equations.space.coordinates[: equations.space.owned_count]
        for name in self._problem.derived.positive_scalars:
            values = (
                flow.state[:, equations.layout.scalars[name]] + self._problem.derived.extents[name].offset
            )
            depth, place = symptoms.worst_place(equations.comm, [(-values, points)])
            before, *where = self._findings.get(f"undershoot {name}", [0, [], 0, 0])
            highest = max(global_max(equations.comm, values), where[-1])
            self._findings[f"undershoot {name}"] = [
                *([depth, place, time] if depth > before else [before, *where[:2]]),
                highest,
            ]

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        for name in (
            name for name in self._problem.derived.positive_scalars if not _is_bounded(self._problem, name)
        ):
            depth, place, time, highest = self._findings.get(f"undershoot {name}", [0, [], 0, 0])
            if depth > LARGE_OVERSHOOT * highest + _NOISE * self._problem.derived.extents[name].size:
                yield (
                    f"{name} falls to {-depth:.3g} near {format_point(place)}{self._when(time)}, though its "
                    "data keep it positive. Refine the mesh there."
                )


class OneSidedOvershoot(Check):
    """A steady scalar that is only heated, or only cooled, has one bound."""

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        problem = self._problem
        for name in problem.scalars if past is None else ():
            if not _is_bounded(problem, name) and name not in problem.derived.positive_scalars:
                bounds, span, excess, place = overshoot_of(self._equations, flow, name)
                if excess > LARGE_OVERSHOOT * span + _NOISE * problem.derived.extents[name].size:
                    yield (
                        f"{name} is {excess:.3g} outside the range of its data, which keep it on one side of "
                        f"{min(bounds, key=abs):.6g}, near {format_point(place)}. Refine the mesh there."
                    )
