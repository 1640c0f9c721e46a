"""A small model of a vessel, fitted to one periodic run, which foresees the run with other outlets.

The inflow is given. From a common pressure each outlet is reached through a resistance and an inertance,
which are fitted. The model gives only the change of each signal, so what it lacks of the flow cancels.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgradiv.problem.conditions import Condition, Outflow, Periodic
from pgradiv.problem.formulas import OVER_TIME, Step
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array

_SAMPLES = 512  # over the last cycle
_FITTED = 12  # harmonics
Signals = dict[str, Array]  # by the history's columns


class VesselModel:
    def __init__(self, solution: Solution) -> None:
        from scipy.interpolate import CubicSpline  # which are slow to import
        from scipy.optimize import nnls

        problem, history = solution.problem, solution.history
        assert problem.time is not None and problem.time.period is not None
        self._solution, self._outlets = solution, [name for name, _ in problem.boundaries(Outflow)]
        self._times = solution.time - problem.time.period * np.arange(_SAMPLES)[::-1] / _SAMPLES
        columns = (name for name in history if name.startswith(("flux_", "mean_pressure_")))
        self._signals = {name: CubicSpline(history["time"], history[name])(self._times) for name in columns}
        self._rates = 2j * np.pi / problem.time.period * np.arange(_SAMPLES // 2 + 1)
        self._flows = np.fft.rfft([self._signals[f"flux_{name}"] for name in self._outlets])
        common, vessels = self._signals[f"mean_pressure_{problem.derived.inlets[0]}"], []
        for name, flow in zip(self._outlets, self._flows):
            drop = np.fft.rfft(common - self._signals[f"mean_pressure_{name}"])
            rows = np.array([flow, self._rates * flow, drop])[:, :_FITTED]
            sizes = np.linalg.norm(rows, axis=1).clip(1e-300)
            *causes, effect = np.c_[rows.real, rows.imag] / sizes[:, None]
            resistance, inertance = nnls(np.transpose(causes), effect)[0] * sizes[2] / sizes[:2]
            vessels.append(max(resistance, 1e-3 * sizes[2] / sizes[0]) + inertance * self._rates)
        self._vessels = np.array(vessels)

    @staticmethod
    def suits(solution: Solution, others: Sequence[Problem], names: Sequence[str]) -> bool:
        """Tell whether the others differ only in their outlets, and the model has all that these quantities
        read.
        """
        problem, outlets = solution.problem, dict(solution.problem.boundaries(Outflow))
        if not (problem.time and problem.time.period and problem.derived.inlets) or any(
            problem.boundaries(Periodic)
        ):
            return False
        steps = [step for name in names for step in problem.quantities.steps_of(name)]
        sources = {step.source for step in steps}
        allowed = [f"boundary.{name}" for name in outlets] + ["gamma"]
        return (
            all(own.share is None and f"flux_{name}" in solution.history for name, own in outlets.items())
            and all(not step.place or _column_of(problem, step) in solution.history for step in steps)
            and all(
                other.mesh is problem.mesh
                and not differences(other.origin.identity, problem.origin.identity, allowed)
                and sources <= {step.source for step in other.quantities.steps.values()}
                and all(_beyond(own, outlets[name]) is not None for name, own in other.boundaries(Outflow))
                for other in others
            )
        )

    def quantities(self, conditions: Mapping[str, Condition], names: Sequence[str]) -> Array:
        """Foresee these quantities, for a run with these conditions."""
        known, changed = self._solution.results["quantities"], self._with(conditions)
        keys = [self._solution.problem.quantities.named[name] for name in names]
        new, old = (
            np.array([np.ravel(self._value(key, own))[-1] for key in keys])
            for own in (changed, self._signals)
        )
        return np.array([known[name] for name in names]) + new - old

    def _with(self, conditions: Mapping[str, Condition]) -> Signals:
        by_name: dict[str, Any] = {key.lower(): condition for key, condition in conditions.items()}
        old: list[Any] = [self._solution.problem.conditions[name] for name in self._outlets]
        new = [by_name.get(name.lower(), own) for name, own in zip(self._outlets, old)]
        impedances = np.array([*map(self._impedance, new)])
        pushes = (impedances - [*map(self._impedance, old)]) * self._flows  # at the flows that they had
        pushes[:, 0] += _SAMPLES * np.array([*map(_beyond, new, old)])
        admittances = 1 / (impedances + self._vessels)
        common = (admittances * pushes).sum(axis=0) / admittances.sum(axis=0)
        flows = admittances * (common - pushes)
        changes = {name: common for name in self._signals if name.startswith("mean_pressure_")}
        for name, flow, vessel in zip(self._outlets, flows, self._vessels):
            changes |= {f"flux_{name}": flow, f"mean_pressure_{name}": common - vessel * flow}
        return self._signals | {
            name: self._signals[name] + np.fft.irfft(own) for name, own in changes.items()
        }

    def _impedance(self, outlet: Outflow) -> Array:
        proximal, distal = outlet.resistances
        return proximal + distal / (
            1 + self._rates * (outlet.windkessel.time_constant if outlet.windkessel else 0)
        )

    def _value(self, key: str, signals: Signals) -> Any:
        problem = self._solution.problem
        step = problem.quantities.steps[key]
        assert step.expression is not None
        if step.place:
            return step.expression() * signals[_column_of(problem, step)]
        values = step.expression(
            t=self._times, fields={own: self._value(own, signals) for own in step.expression.fields}
        )
        return (
            getattr(np, step.operation.removeprefix("time_"))(values)
            if step.operation in OVER_TIME
            else values
        )


def _column_of(problem: Problem, step: Step) -> str:
    """Return the column of the history that a reduction is a multiple of, or nothing."""
    name, formula = (
        next((key for key in problem.conditions if key.lower() == step.place.lower()), None),
        step.expression,
    )
    if name is None or formula is None or formula.variables or step.place in problem.quantities.regions:
        return ""
    if step.operation == "flux" and not formula.fields:
        return f"flux_{name}"
    is_plain = formula.fields == ("pressure",) and np.isclose(
        formula(fields={"pressure": -3.0}), -3 * formula()
    )
    return f"mean_pressure_{name}" if step.operation == "mean" and is_plain else ""


def _beyond(new: Outflow, old: Outflow) -> float | None:
    """Return the change of the pressure beyond an outlet, or None if that is no one number."""
    ours: Any = new.pressure
    theirs: Any = old.pressure
    if callable(ours) and (getattr(ours, "variables", True) or getattr(theirs, "variables", False)):
        return 0.0 if str(ours) == str(theirs) else None
    return float(ours() if callable(ours) else ours) - float(theirs() if callable(theirs) else theirs)
