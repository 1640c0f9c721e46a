"""The heat that time steps miss, where a capacity depends on its own scalar.

A step stores the capacity at its end times the change. If it leaps over a peak of the capacity, as at a
melting point, the heat in that peak is lost, and every balance at one moment still holds.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.materials import field_values
from pgradiv.problem.evaluation import call, fields_of
from pgradiv.results.balances.regions import regions_of
from pgradiv.results.checks.base import Check
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors
from pgradiv.studies.bdf import Past

_SAMPLES = 24  # of the capacity, along each point's change within a step
_LIMIT = 0.02  # of all the heat that has been stored or given back


class LatentHeat(Check):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        equations, findings = self._equations, self._findings
        problem, self._sums = equations.problem, findings.setdefault("latent heat", {})  # missed, and moved
        self._regions = {
            name: [region for part in equations.parts for region in regions_of(part, name)]
            for name in problem.scalars
            for is_solid in (False, True)
            if any(name in fields_of(datum) for _, datum in problem.material_data(name, "capacity", is_solid))
        }

    def look(self, flow: Flow, past: Past | None) -> None:
        """Compare the last step's integral of the capacity with the trapezoidal rule's."""
        if past is None:
            return
        parts = zip(self._equations.parts, (past.states, past.solids)) if self._regions else ()
        states = [[part.space.halo.extend(state) for state in own[:2]] for part, own in parts]
        for name in self._regions if len(past.states) > 1 else ():
            with shared_errors(self._equations.comm):
                mine = sum(self._heats(name, states, past.time), np.zeros(2))
            missed, moved = global_sum(self._equations.comm, mine) + self._sums.get(name, [0, 0])
            self._sums[name] = [float(missed), float(moved)]

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        for name, (missed, moved) in self._sums.items():
            if missed > _LIMIT * moved:
                yield (
                    f"the steps are too long for the capacity of {name}, which changes so fast that they "
                    f"miss about {100 * missed / moved:.2g}% of its heat. Give a shorter step, or none."
                )

    def _heats(self, name: str, states: list[list[Array]], time: float) -> Iterator[Array]:
        problem, shares = self._equations.problem, np.linspace(0, 1, _SAMPLES)
        for region in (
            region for region in self._regions[name] if name in fields_of(region.data["capacity"])
        ):
            capacity = region.data["capacity"]
            for cells in region.runs:
                new, old = (
                    field_values(problem, fields_of(capacity), cells, x) for x in states[region.is_solid]
                )
                between = ({key: old[key] + share * (new[key] - old[key]) for key in new} for share in shares)
                along = np.array([call(capacity, cells.positions(), time, values) for values in between])
                ends, change = (along[0] + along[-1]) / 2, np.abs(new[name] - old[name])
                true = (along.sum(axis=0) - ends) / (_SAMPLES - 1)
                yield np.array([cells.integrals(change * part).sum() for part in (np.abs(true - ends), true)])
