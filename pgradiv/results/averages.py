"""Means over time, over each cycle or from a given time on. All that they need so far is kept in the Past."""

from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.outlets import capacitor_key
from pgradiv.fem.space import Space
from pgradiv.results.nesting import Place, leaves, with_leaves
from pgradiv.results.readings import Readings
from pgradiv.results.reductions import OverTime, Reductions
from pgradiv.results.reporter import Reporter, in_three_dimensions
from pgradiv.results.settling import Settling
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.studies.bdf import Past, combined, lagrange
from pgradiv.studies.cycles import DEFAULT_SETTLED, has_ended, is_at_cycle_end, next_stop, seeks_periodic_flow
from pgradiv.studies.drift import Capacitors, measured_share, viscous_share
from pgradiv.studies.warming import remaining_rise, stored_scalars

_SAMPLES = 4  # the polynomial through so many is integrated over each step, which has the scheme's order
_GAUSS = np.polynomial.legendre.leggauss(3)
_LOOKS = 9  # within each step, for the extremes
_LEAD = 8  # steps before the averages begin, from which samples are taken
_LEAD_IN = 0.9  # of a cycle. The state there is kept, for runs on other meshes to start from.
_STILL = 1e-6  # of the largest shear stress: the least mean one, so that the residence time stays finite
# What a solid has yet to rise counts this many times, as its own rise may be a small part of the range.
_RISE_WEIGHT = 10
_WORTH_A_JUMP = 0.3  # of `settled`
_RELAXATION = 1e-4, 3  # the least and the greatest share of an estimated rise that is taken


def is_averaged(equations: Equations) -> bool:
    time = equations.problem.time
    return time is not None and (time.period is not None or time.average_from is not None)


def sampled_results(readings: Readings) -> dict[str, Any]:
    """Return the numbers that are averaged: the results, and the formulas that are reduced over time."""
    return readings.results | {"timed": readings.reductions.timed()}


def change_averaged_report(past: Past, shape: dict[str, Any], stale: list[Place]) -> None:
    """Give the sums the `shape` of new results. A number that was not averaged so far has no average."""
    kept = past.averaging
    if "shape" not in kept:
        return
    old = [
        None if any(place[: len(start)] == start for start in stale) else place
        for place in leaves(kept["shape"])
    ]

    def reshaped(numbers: list[float]) -> list[float]:
        known = dict(zip(old, numbers))
        return [known.get(place, np.nan) for place in leaves(shape)]

    kept |= {key: reshaped(kept[key]) for key in ("sums", "means") if key in kept}
    kept |= {"samples": [reshaped(sample) for sample in kept["samples"]], "shape": shape}
    # The samples only shape the next steps' polynomials. The present value serves for one that is new.
    present = list(leaves(shape).values())
    kept["samples"] = [np.where(np.isnan(sample), present, sample).tolist() for sample in kept["samples"]]


class Averages:
    """A sample has a row for each node: the state with the reported pressure, and then the wall shear stress.

    Any solids' rows follow the fluid's. Sums have one more column, for that stress's size.
    """

    def __init__(self, equations: Equations, reporter: Reporter, past: Past) -> None:
        assert equations.problem.time is not None
        self._equations, self._reporter, self._past = equations, reporter, past
        self._time, self._layout = equations.problem.time, equations.layout

    def begin(self) -> None:
        """Start the averages, unless the run has been taking them already."""
        time, past, asked = self._time, self._past, [self._time.period, self._time.average_from]
        if past.averaging.get("asked") == asked:
            return
        start = time.average_from
        if start is None:
            start = past.time if is_at_cycle_end(time, past.time) else next_stop(time, past.time)
        if start < past.time:
            raise InputError(
                f"the checkpoint is at t = {past.time:.6g}, and has no averages from {start:.6g}. "
                "Give a later average_from, or start again."
            )
        past.averaging, past.arrays = {"asked": asked, "start": start, "times": [], "samples": []}, {}
        past.cycle_changes.clear()
        if start == past.time and seeks_periodic_flow(self._equations.problem):
            self._mark_cycle_end()

    def after_step(self, readings: Readings, before: float) -> None:
        flow = readings.flow
        past, kept, now = self._past, self._past.averaging, flow.parameters.time
        if now + _LEAD * (now - before) < kept["start"]:
            return
        stress = readings.wall_shear_stress
        sample = np.column_stack([flow.state, stress])
        sample[:, self._layout.pressure] = readings.pressure
        for solid in flow.parts[1:]:
            sample = np.vstack([sample, np.pad(solid.state, ((0, 0), (0, stress.shape[1])))])
        kept["shape"] = sampled_results(readings)
        # No polynomial follows an impulsive start, or a jump after which the method starts afresh.
        count = max(min(_SAMPLES, len(kept["times"]) + 1, len(past.times), past.step_count - 2), 1)
        kept["times"] = [now, *kept["times"]][:count]
        kept["samples"] = [[*leaves(kept["shape"]).values()], *kept["samples"]][:count]
        samples = [sample, *(past.arrays[f"sample/{index}"] for index in range(count - 1))]
        past.arrays |= {f"sample/{index}": part for index, part in enumerate(samples)}
        if now > kept["start"]:
            self._integrate(max(before, kept["start"]), now, samples)
            if is_at_cycle_end(self._time, now):
                self._end_cycle(flow)
            elif self._time.period and before - kept["start"] < _LEAD_IN * self._time.period:
                kept["lead"], past.arrays["lead"] = (
                    [now, dict(flow.lumped)],
                    np.vstack([p.state for p in flow.parts]),
                )
        elif now == kept["start"] and seeks_periodic_flow(self._equations.problem):
            self._mark_cycle_end()
        if self._time.averages_until_settled:
            settling = Settling(self._equations.problem, past)
            settling.see(readings.results)
            if settling.is_due:
                settling.mark(self.with_quantities(readings))

    def with_quantities(self, readings: Readings) -> dict[str, Any]:
        """Return the means so far, with the quantities that need the whole of the averaged time."""
        (means, (timed, fields)), asked = self.results(), self._equations.problem.quantities
        in_fluid = {name: own[: self._equations.space.owned_count] for name, own in fields.items()}
        reductions = Reductions(readings, asked, OverTime(timed, in_fluid))
        late = {
            name: reductions.value(key) for name, key in asked.named.items() if asked.steps[key].is_averaged
        }
        return means | ({"quantities": means["quantities"] | late} if means and late else {})

    def results(self) -> tuple[dict[str, Any], OverTime]:
        """Return the summary's `averages`, and the fields with the rest.

        Both are empty before there is any.
        """
        kept, layout, problem = self._past.averaging, self._layout, self._equations.problem
        if ("means" if self._time.period else "sums") not in kept:
            return {}, OverTime({}, {})
        numbers, means = (kept["means"], self._past.arrays["means"]) if self._time.period else self._means()
        results = with_leaves(kept["shape"], dict(zip(leaves(kept["shape"]), numbers)))
        count = self._equations.space.owned_count  # The mean fields serve probes that were added later too.
        results["probes"] = self._reporter.at_probes(
            means[:count, : layout.size],
            None if self._equations.solid is None else means[count:, : layout.size],
        )
        *stress, tawss = means[:, layout.size :].T
        net, largest = (
            np.linalg.norm(stress, axis=0),
            self._equations.comm.allreduce(tawss.max(initial=0), max),
        )
        on_walls = {
            "tawss": tawss,
            "osi": np.divide(tawss - net, 2 * tawss, out=0 * net, where=tawss > _STILL * largest).clip(0),
            "rrt": np.divide(1, np.maximum(net, _STILL * largest), out=0 * net, where=tawss > 0),
        }
        for key in ("tawss", "osi"):
            for name, both in self._reporter.on_walls(
                on_walls[key][: self._equations.space.owned_count]
            ).items():
                results["walls"].setdefault(name, {})[key] = both
        fields = {
            "velocity": in_three_dimensions(means[:, layout.velocity]),
            "pressure": means[:, layout.pressure],
        }
        fields |= {
            name: means[:, f] + problem.derived.extents[name].offset for name, f in layout.scalars.items()
        }
        fields = {f"mean_{name}": values for name, values in fields.items()} | on_walls
        extremes = kept.get("last_extremes" if self._time.period else "extremes", {})
        # A formula that was added within the window has no mean, and its extremes are of a part only.
        timed = {
            key: [mean, *extremes[key]]
            for key, mean in results.pop("timed", {}).items()
            if key in extremes and mean == mean
        }
        return results, OverTime(
            timed, {name: own for name, own in fields.items() if name not in layout.scalars}
        )

    def _integrate(self, start: float, stop: float, samples: list[Array]) -> None:
        kept, arrays, size = self._past.averaging, self._past.arrays, self._layout.size
        moments, lengths = start + (stop - start) * (_GAUSS[0] + 1) / 2, (stop - start) * _GAUSS[1] / 2
        at_moments = np.array([lagrange(kept["times"], moment) for moment in moments])
        weights = lengths @ at_moments
        on_walls = np.flatnonzero(self._reporter.surfaces.walls.patch.is_on)
        stresses = np.tensordot(at_moments, [own.take(on_walls, axis=0)[:, size:] for own in samples], axes=1)
        count, width = samples[0].shape
        sums = arrays.setdefault("sums", np.zeros((count, width + 1)))
        sums[:, :width] += combined(weights, samples)
        sums[on_walls, width] += lengths @ np.sqrt(np.einsum("mna,mna->mn", stresses, stresses))
        kept["sums"] = (weights @ kept["samples"] + kept.get("sums", 0)).tolist()
        if timed := kept["shape"]["timed"]:
            densely = [lagrange(kept["times"], moment) for moment in np.linspace(start, stop, _LOOKS)]
            for key, values in zip(timed, (np.array(densely) @ kept["samples"]).T[-len(timed) :]):
                values = np.append(values, kept.setdefault("extremes", {}).get(key, ()))
                kept["extremes"][key] = [float(values.min()), float(values.max())]
        kept["energy"] = max(kept.get("energy", 0), kept["shape"]["kinetic_energy"])

    def _means(self) -> tuple[list[float], Array]:
        kept = self._past.averaging
        length = self._past.time - kept["start"]
        return [total / length for total in kept["sums"]], self._past.arrays["sums"] / length

    def _end_cycle(self, flow: Flow) -> None:
        past, kept, arrays = self._past, self._past.averaging, self._past.arrays
        kept["means"], means = self._means()
        state = np.vstack([part.state for part in flow.parts])
        if "cycle_end" in arrays:
            pressures = np.array([self._capacitors(), kept["capacitors"]])
            scale = np.abs(pressures[0]).max(initial=self._equations.problem.speed**2)
            at_ends = np.abs(pressures[0] - pressures[1]).max(initial=0) / scale
            at_ends = max(at_ends, self._change(state - arrays["cycle_end"], state))
            changes = [at_ends, self._change_of_means(means, state, at_ends), self._drift(state)]
            rise = self._remaining_rise(flow, state - arrays["cycle_end"], means, state)
            to_go = 0.0 if rise is None else _RISE_WEIGHT * self._change(rise, state)
            kept["is_storing"] = bool(to_go > max(changes))
            past.cycle_changes.append(float(max(*changes, to_go)))
            is_worth_it = to_go > _WORTH_A_JUMP * (self._time.settled or DEFAULT_SETTLED)
            if (
                rise is not None
                and is_worth_it
                and self._time.end is None
                and not has_ended(self._time, past)
            ):
                self._jump(rise)
            else:
                arrays.pop("rise", None)
            if self._time.end is None and not has_ended(self._time, past):
                self._skip_drift()
        self._mark_cycle_end()
        arrays["means"] = means
        kept |= {"start": past.time, "last_extremes": kept.pop("extremes", {})}
        del arrays["sums"], kept["sums"], kept["energy"]

    def _mark_cycle_end(self) -> None:
        past = self._past
        past.arrays["cycle_end"] = np.vstack([past.states[0], *past.solids[:1]])
        past.averaging["capacitors"] = self._capacitors()

    def _capacitors(self) -> list[float]:
        lumped = self._past.lumped[0] if self._past.lumped else {}
        return [
            lumped[key] for key in map(capacitor_key, self._equations.problem.conditions) if key in lumped
        ]

    def _change_of_means(self, means: Array, state: Array, at_ends: float) -> float:
        """A flow that differs from beat to beat may still come to nearly the same rest between them.

        With the same data, two cycles' means differ only because their starts did. So the next cycle's means
        will differ from these in proportion to the change `at_ends`, and that cycle need not be run.
        """
        kept, arrays = self._past.averaging, self._past.arrays
        change = self._change(means - arrays["means"], state) if "means" in arrays else 0.0
        if seeks_periodic_flow(self._equations.problem):
            change *= min(at_ends / (kept.get("change_at_ends") or at_ends or 1), 1)
            kept["change_at_ends"] = float(at_ends)
        return change

    def _drift(self, state: Array) -> float:
        """Return what is still to change in the velocity, or is out of balance in a Windkessel.

        Either may be far more than one cycle's change.
        """
        equations, kept, arrays = self._equations, self._past.averaging, self._past.arrays
        change, fluid = (
            state - arrays["cycle_end"],
            np.s_[: equations.space.owned_count, self._layout.velocity],
        )
        share, self._way_left = viscous_share(equations, change[fluid], self._time.span), None
        if "last_change" in arrays:
            measured, is_one_mode = measured_share(equations, change[fluid], arrays["last_change"][fluid])
            share = min(share, measured)
            if is_one_mode and 0.5 < measured < 1 and equations.problem.derived.has_periodic_data:
                self._way_left = share / (1 - share) * change[fluid]
                kept["slowest"] = max(share, kept.get("slowest", 0))
        share = max(share, kept.get("slowest", 0))  # After a skip, quicker modes hide the slow one.
        arrays["last_change"], in_flow = change, np.zeros_like(change)
        in_flow[fluid] = change[fluid]
        self._imbalance = self._stores.imbalance(*self._stored_pressures(kept)) if self._stores else 0.0
        left = share / (1 - share) * self._change(in_flow, state)
        # One cycle's error in time may happen to cancel a slow drift, so two in a row must show none.
        left_before, kept["drift"] = kept.get("drift", 0) * ("slowest" in kept), float(left)
        return max(left, left_before, self._imbalance)

    def _skip_drift(self) -> None:
        """Move all past states to where the drift would end."""
        past, kept = self._past, self._past.averaging
        if self._stores and self._imbalance > _WORTH_A_JUMP * (self._time.settled or DEFAULT_SETTLED):
            jumps = self._stores.jump(*self._stored_pressures(kept), kept.setdefault("charging", {}))
            added = dict(zip(map(capacitor_key, self._stores.names), jumps.tolist()))
            past.lumped = [{key: x + added.get(key, 0) for key, x in own.items()} for own in past.lumped]
        elif self._way_left is not None:
            past.states = [own.copy() for own in past.states]
            for own in past.states:
                own[:, self._layout.velocity] += self._way_left
            kept.pop("charging", None)
        else:
            return
        # Data that do not repeat only look like a drift, and earn the run no more cycles.
        if self._equations.problem.derived.has_periodic_data:
            kept.setdefault("first_skip", len(past.cycle_changes))
        del past.arrays["last_change"]

    def _stored_pressures(self, kept: dict[str, Any]) -> tuple[Array, Array]:
        """At this cycle's start and at its end."""
        assert self._stores is not None
        names = [
            name for name in self._equations.problem.conditions if capacitor_key(name) in self._past.lumped[0]
        ]
        order = [names.index(name) for name in self._stores.names]
        return np.take(kept["capacitors"], order), np.take(self._capacitors(), order)

    @cached_property
    def _stores(self) -> Capacitors | None:
        outlets = self._equations.outlets
        has_any = (
            outlets is not None and outlets.time_constants.any() and not self._equations.problem.is_frozen
        )
        return Capacitors(self._equations, self._time.span) if has_any else None

    def _remaining_rise(self, flow: Flow, change: Array, means: Array, state: Array) -> Array | None:
        """Estimate how far the stored scalars have yet to go. Return None if a cycle gets there."""
        equations, kept, arrays = self._equations, self._past.averaging, self._past.arrays
        if not self._stored_scalars:
            return None
        wind, rates = means[: len(flow.state), self._layout.velocity], change / self._time.span
        rise = remaining_rise(equations, self._stored_scalars, flow, wind, rates)
        # A flow that swings to and fro takes more heat than its mean does. Aitken's rule learns by how much.
        if (last := arrays.get("rise")) is not None:
            sizes = np.ones(self._layout.size)
            sizes[list(self._layout.scalars.values())] = equations.scalar_sizes(state)
            gained = (last - rise) / sizes
            along, square = global_sum(
                equations.comm, [np.vdot(last / sizes, gained), np.vdot(gained, gained)]
            )
            kept["relaxation"] = float(
                np.clip(kept.get("relaxation", 1) * abs(along) / (square or 1), *_RELAXATION)
            )
        arrays["rise"], relaxed = rise, kept.get("relaxation", 1) * rise
        return (
            relaxed if self._change(rise, state) > self._change(change * rise.astype(bool), state) else None
        )

    def _jump(self, rise: Array) -> None:
        """Add the rise to all past states, so that the next cycle starts near the one that repeats."""
        past, count = self._past, self._equations.space.owned_count
        past.states = [own + rise[:count] for own in past.states]
        past.solids = [own + rise[count:] for own in past.solids]

    @cached_property
    def _stored_scalars(self) -> list[str]:
        return stored_scalars(self._equations.problem)

    def _change(self, difference: Array, state: Array) -> float:
        """Return a change's root mean square, over the cycle's top speed or a scalar's range."""
        equations, layout, space = self._equations, self._layout, self._equations.space
        parts = zip(equations.parts, np.split(difference[:, layout.carried], [space.owned_count]))
        squares = np.max([_mean_squares(part.space, rows) for part, rows in parts], axis=0)
        greatest = max(
            2 * self._past.averaging["energy"] / space.volume, (ROUNDING * equations.problem.speed) ** 2
        )
        of_scalars = squares[layout.components :] / equations.scalar_sizes(state) ** 2
        return float(np.sqrt(max([squares[layout.velocity].sum() / greatest, *of_scalars])))


def _mean_squares(space: Space, owned: Array) -> Array:
    local = space.halo.extend(owned)
    squares = np.einsum("nf,nf->f", local, space.graph.local_matrix(space.matrices.mass) @ local)
    return global_sum(space.comm, squares).clip(0) / space.volume
