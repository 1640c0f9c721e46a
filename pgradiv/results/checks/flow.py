"""The checks of the flow itself: its input, its mesh, its openings, its viscosity and its cycles."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.terms.corners import CornerPressure
from pgradiv.equations.terms.mean_level import Outlet
from pgradiv.problem.conditions import FlowRate, Outflow
from pgradiv.problem.evaluation import varies_in_space
from pgradiv.problem.rheology import WIDEST_RATIO
from pgradiv.problem.scalars import Entering, Value
from pgradiv.results.checks import symptoms
from pgradiv.results.checks.base import Check
from pgradiv.results.checks.jumps import jumps_inside_cells
from pgradiv.results.settling import has_settled
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.parallel import global_max
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import has_ended, repeats, whole_cycles
from pgradiv.studies.openings import Openings

# The ratios above which it warns. symptoms.py defines them.
_LIMITS = {"leak": 0.05, "wiggles": 0.4, "divergence": 0.1, "distortion": 0.3}
_BACKFLOW = 1e-6, 0.01  # of what leaves, in a steady flow and over a run in time
_PULSING_BACKFLOW = 0.1  # the same, where a developed pulsatile flow turns round near the walls by itself
_STEEP = 0.2  # the sine of the angle to a boundary, above which entering fluid is backflow
_INLET = 0.9  # where more than this share of what leaves comes in, the boundary is meant as an inlet


class Input(Check):
    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        yield from (*self._problem.origin.warnings, *self._problem.mesh.traits.remarks.warnings)
        for key, place in jumps_inside_cells(self._problem, self._equations.space):
            yield (
                f"{key} jumps inside a cell, near {format_point(place)}, where the elements cannot follow "
                "it. Put the sides of cells on the jump, or smooth it over a few cells."
            )


class Backflow(Check):
    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        is_in_time, passages = (
            past is not None,
            past.volumes if past else Openings(self._equations).rates(flow.state),
        )
        passages = {
            name: both for name, both in passages.items() if is_in_time or self._enters_steeply(name, flow)
        }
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

    def _enters_steeply(self, name: str, flow: Flow) -> bool:
        """A stream that runs along a far boundary drifts in and out of it, which is no eddy."""
        space = self._equations.space
        velocity, excess = space.halo.extend(flow.state[:, : space.dim]), [np.zeros(1)]
        for sides in space.sides(space.mesh.groups[name]):
            speeds = np.linalg.norm(sides.cells.values(sides.cells.gather(velocity)), axis=0)
            excess.append((-sides.normal_component(velocity) - _STEEP * speeds).ravel())
        return global_max(space.comm, np.concatenate(excess)) > 0


class SingleCells(Check):
    """A corner has one loose pressure. A cell with more of them lies in a passage that it fills alone."""

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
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


class Symptoms(Check):
    is_costly = True

    def look(self, flow: Flow, past: Past | None) -> None:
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

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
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

    @cached_property
    def _outlets(self) -> dict[str, Outlet]:
        """Collect the outlets whose pressure is uniform, though the fluid's may have to vary."""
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


class ClippedViscosity(Check):
    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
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


class Repetition(Check):
    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        time = self._problem.time
        if (
            time is not None
            and past is not None
            and time.period
            and has_ended(time, past)
            and not repeats(time, past)
        ):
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


class Scatter(Check):
    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        time = self._problem.time
        if time and past and time.averages_until_settled and has_ended(time, past) and not has_settled(past):
            found = past.averaging["settling"]
            how = (
                "still swings ever wider"
                if found["share"] is None
                else f"is known only to {found['share']:.1%}"
            )
            yield (
                f"the averages have not settled by t = {past.time:.4g}: {found['worst']} {how}. If the "
                "history "
                "still drifts, give a later average_from. Otherwise give an end, or a larger settled."
            )
