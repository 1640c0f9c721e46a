"""What every run checks of itself, and the warnings that it gives."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.results import symptoms
from pgradiv.results.bounds import LARGE_OVERSHOOT, overshoot_of
from pgradiv.results.jumps import jumps_inside_cells
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.corners import CornerPressure
from pgradiv.equations.terms.mean_level import Outlet
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.parallel import extent_of, global_max
from pgradiv.problem.conditions import FlowRate, Outflow
from pgradiv.problem.evaluation import varies_in_space
from pgradiv.problem.rheology import WIDEST_RATIO
from pgradiv.problem.scalars import Entering, Flux, Value
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import has_ended, repeats, whole_cycles
from pgradiv.studies.openings import Openings, Passages
from pgradiv.runtime.timing import phase

# The ratios above which it warns. symptoms.py defines them.
_LIMITS = {"leak": 0.05, "wiggles": 0.4, "divergence": 0.1, "distortion": 0.3}
_BACKFLOW = 1e-6, 0.01  # of what leaves, in a steady flow and over a run in time
_PULSING_BACKFLOW = 0.1  # the same, where a developed pulsatile flow turns round near the walls by itself
_STEEP = 0.2  # the sine of the angle to a boundary, above which entering fluid is backflow
_INLET = 0.9  # where more than this share of what leaves comes in, the boundary is meant as an inlet
_NOISE = 1e-6  # of a scalar's size, which the iteration may leave
_SAMPLES = 10  # of the costly measures, over a run in time


class Checks:
    """`findings` hold all that it has seen so far, as plain data that a checkpoint can keep."""

    def __init__(self, equations: Equations, findings: dict[str, Any]) -> None:
        self._equations, self._problem, self._findings = equations, equations.problem, findings
        self._told: set[str] = set()

    def start_from(self, state: Array) -> None:
        """A run's first state counts among its data."""
        for name, field in self._bounded.items():
            if f"range {name}" not in self._findings:
                self._widen(name, state[:, field])

    @phase("analysis")
    def after_step(self, flow: Flow, past: Past) -> list[str]:
        """Returns the warnings that are new."""
        assert self._problem.time is not None
        self._look_at_scalars(flow)
        due = int(_SAMPLES * past.time / self._problem.time.span + ROUNDING)
        if due != self._findings.get("due", 0):
            self._findings["due"] = due
            self._measure(flow)
        new = {key: text for key, text in self._overshoots() if key not in self._told}
        self._told |= set(new)
        return list(new.values())

    @phase("analysis")
    def warnings(self, flow: Flow, past: Past | None = None) -> list[str]:
        """Of a steady flow, or of a whole run in time."""
        if past is None:
            self._look_at_scalars(flow)
            self._measure(flow)
        passages = Openings(self._equations).rates(flow.state) if past is None else past.volumes
        if past is None:
            passages = {name: rates for name, rates in passages.items() if self._enters_steeply(name, flow)}
        return [
            *self._problem.origin.warnings,
            *self._problem.mesh.traits.remarks.warnings,
            *self._backflows(passages, is_in_time=past is not None),
            *(text for _, text in self._overshoots()),
            *self._undershoots(),
            *(self._one_sided_overshoots(flow) if past is None else ()),
            *self._single_cells(),
            *self._symptoms(),
            *self._clipped_viscosity(flow),
            *(() if past is None else self._cycles(past)),
            *(
                f"{key} jumps inside a cell, near {format_point(place)}, where the elements cannot follow "
                "it. Put the sides of cells on the jump, or smooth it over a few cells."
                for key, place in jumps_inside_cells(self._problem, self._equations.space)
            ),
        ]

    @cached_property
    def _bounded(self) -> dict[str, int]:
        """The fields that a maximum principle holds within the range of their data."""

        def is_zero(datum: Any) -> bool:
            return not callable(datum) and datum == 0

        def is_bounded(name: str) -> bool:
            rates = [
                source for part in (False, True) for _, source in problem.material_data(name, "source", part)
            ]
            rates += [condition.flux for _, condition in problem.scalars[name].conditions(Flux)]
            # The range is followed in the fluid alone, so it would miss what a solid is given later on.
            return all(map(is_zero, rates)) and not (problem.time and problem.is_conjugate(name))

        problem = self._problem
        return {name: field for name, field in problem.layout.scalars.items() if is_bounded(name)}

    @cached_property
    def _outlets(self) -> dict[str, Outlet]:
        """Those whose pressure is uniform, though the fluid's may have to vary."""
        problem = self._problem
        can_vary = (
            problem.mesh.dim == 3
            or problem.derived.has_swirl
            or problem.force is not None
            or bool(problem.scalars)
        )
        return {
            name: Outlet(problem, self._equations.space, name)
            for name, outflow in problem.boundaries(Outflow)
            if can_vary and outflow.level is None and not varies_in_space(outflow.pressure)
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

    def _look_at_scalars(self, flow: Flow) -> None:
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

    def _measure(self, flow: Flow) -> None:
        equations, sample = self._equations, self._equations.sample(flow)
        ratios = {
            "wiggles": symptoms.wiggles(equations, sample),
            "divergence": symptoms.divergence(equations, sample),
        }
        if equations.space.degree == 1:
            ratios["leak"] = symptoms.leak(equations, sample)
        ratios |= {
            f"distortion {name}": symptoms.distortion(equations, sample, o)
            for name, o in self._outlets.items()
        }
        for key, ratio in ratios.items():
            self._findings.setdefault(key, []).append([*ratio, flow.parameters.time])

    def _when(self, time: float) -> str:
        return "" if self._problem.time is None else f" at t = {time:.4g}"

    def _overshoots(self) -> Iterator[tuple[str, str]]:
        for name in self._bounded:
            excess, place, time = self._findings.get(f"overshoot {name}", [0, [], 0])
            low, high = self._findings.get(f"range {name}") or (0, 0)
            if excess > LARGE_OVERSHOOT * (high - low) + _NOISE * self._problem.derived.extents[name].size:
                yield (
                    name,
                    (
                        f"{name} is {excess:.3g} outside the range of its data, {low:.6g} to {high:.6g}, "
                        f"near {format_point(place)}{self._when(time)}. Refine the mesh there, or smooth a "
                        "sudden change in the data."
                    ),
                )

    def _undershoots(self) -> Iterator[str]:
        """Of those that react, and so have no upper bound."""
        for name in (name for name in self._problem.derived.positive_scalars if name not in self._bounded):
            depth, place, time, highest = self._findings.get(f"undershoot {name}", [0, [], 0, 0])
            if depth > LARGE_OVERSHOOT * highest + _NOISE * self._problem.derived.extents[name].size:
                yield (
                    f"{name} falls to {-depth:.3g} near {format_point(place)}{self._when(time)}, though its "
                    "data keep it positive. Refine the mesh there."
                )

    def _one_sided_overshoots(self, flow: Flow) -> Iterator[str]:
        """Look at the steady scalars that are only heated, or only cooled, and so have one bound."""
        problem = self._problem
        for name in problem.scalars:
            if name not in self._bounded and name not in problem.derived.positive_scalars:
                bounds, span, excess, place = overshoot_of(self._equations, flow, name)
                if excess > LARGE_OVERSHOOT * span + _NOISE * problem.derived.extents[name].size:
                    yield (
                        f"{name} is {excess:.3g} outside the range of its data, which keep it on one side of "
                        f"{min(bounds, key=abs):.6g}, near {format_point(place)}. Refine the mesh there."
                    )

    def _single_cells(self) -> Iterator[str]:
        """A corner has one loose pressure. A cell with more of them lies in a passage that it fills alone."""
        space, candidates = self._equations.space, [(np.zeros(1), np.zeros((1, self._equations.dim)))]
        for term in (term for term in self._equations.terms if isinstance(term, CornerPressure)):
            candidates += [
                (np.einsum("cvv->c", part.projectors), space.coordinates[part.nodes].mean(axis=1))
                for part in term.loose
            ]
        count, place = symptoms.worst_place(space.comm, candidates)
        if count > 1.5:
            yield (
                "the mesh is too coarse for the flow: a single cell fills the passage near "
                f"{format_point(place)}. Refine it there."
            )

    def _enters_steeply(self, name: str, flow: Flow) -> bool:
        """A stream that runs along a far boundary drifts in and out of it, which is no eddy."""
        space = self._equations.space
        velocity, excess = space.halo.extend(flow.state[:, : space.dim]), [np.zeros(1)]
        for sides in space.sides(space.mesh.groups[name]):
            speeds = np.linalg.norm(sides.cells.values(sides.cells.gather(velocity)), axis=0)
            excess.append((-sides.normal_component(velocity) - _STEEP * speeds).ravel())
        return global_max(space.comm, np.concatenate(excess)) > 0

    def _backflows(self, passages: Passages, is_in_time: bool) -> Iterator[str]:
        is_pulsing = is_in_time and any(
            c.profile == "womersley" for _, c in self._problem.boundaries(FlowRate)
        )
        for name, (leaving, entering) in passages.items():
            if _BACKFLOW[is_in_time] * leaving < entering < _INLET * leaving:
                option = " (--length)" if self._problem.origin.identity.get("length") else ""
                cause = (
                    "the flow turns round there, or an eddy crosses it"
                    if is_in_time
                    else "an eddy may cross it"
                )
                unknown = [
                    f"{key}.entering"
                    for key, scalar in self._problem.scalars.items()
                    if not isinstance(scalar.boundaries.get(name), Value | Entering)
                ]
                if is_pulsing and entering < _PULSING_BACKFLOW * leaving and not unknown:
                    continue
                yield (
                    f"backflow at '{name}': {100 * entering / leaving:.2g}% of what leaves comes back in, "
                    f"so {cause}. Use a longer domain{option}"
                    + f", or give it {' and '.join(unknown)}" * bool(unknown)
                    + "."
                )

    def _clipped_viscosity(self, flow: Flow) -> Iterator[str]:
        problem, space = self._problem, self._equations.space
        if (law := problem.thinning) is None or not law.typical_fields:
            return
        places, extents = problem.layout.scalars, problem.derived.extents
        values = {name: flow.state[:, places[name]] + extents[name].offset for name in law.typical_fields}
        excess = np.abs(np.log(law(np.full(space.owned_count, law.unit_rate), values))) - np.log(WIDEST_RATIO)
        worst, place = symptoms.worst_place(
            space.comm, [(1 + excess, space.coordinates[: space.owned_count])]
        )
        if worst > 1 - ROUNDING:
            yield (
                f"the viscosity near {format_point(place)} is not positive, or is over a million times more "
                "or less than its typical value, and was held at that limit. Check its law at the scalars' "
                "values there."
            )

    def _cycles(self, past: Past) -> Iterator[str]:
        time = self._problem.time
        if time is not None and time.period and has_ended(time, past) and not repeats(time, past):
            count = whole_cycles(time, past.time)
            if past.averaging.get("is_storing"):
                yield (
                    f"the flow does not repeat: in cycle {count} a solid or a zone still warms or cools, and "
                    "the averages are of that one cycle."
                    + " Leave out the end, and the run skips that slow change."
                    * bool(time.end)
                )
                return
            yield (
                f"the flow does not repeat: cycle {count} differs from the one before by "
                f"{100 * past.cycle_changes[-1]:.2g}%, and the averages are of that one cycle. "
                "Give a later end. If it never settles, take average_from in place of the period."
                if past.cycle_changes
                else "the averages are of the first cycle, with the start in it. Give a later end, or none."
            )

    def _symptoms(self) -> Iterator[str]:
        is_coarse = False
        for key, samples in self._findings.items():
            kind, _, name = key.partition(" ")
            if kind not in _LIMITS:
                continue
            # A flow may pass through rest, so no sample's denominator is under half of the largest.
            least = max(sample[1] for sample in samples) / 2
            ratio, place, time = max((part / max(whole, least), *rest) for part, whole, *rest in samples)
            where = f"{format_point(place)}{self._when(time)}"
            if ratio <= _LIMITS[kind] or (is_coarse and kind == "divergence"):
                continue
            is_coarse |= kind == "wiggles"
            yield {
                "wiggles": f"the mesh is too coarse for the flow: the velocity wiggles from cell to cell, "
                f"most near {where}. Refine it there.",
                "divergence": f"the mesh is too coarse for the flow: the divergence is {ratio:.0%} of the "
                f"velocity's gradient, most near {where}. Refine it there.",
                "leak": f"the pressure's stabilization carries {ratio:.0%} as much fluid as the velocity "
                f"does, most near {where}. Refine the mesh there, or use degree 2.",
                "distortion": f"the uniform pressure on '{name}' distorts the flow near {where}, as "
                'gravity, buoyancy or swirl needs it to vary there. Give that boundary level = "mean".',
            }[kind]
