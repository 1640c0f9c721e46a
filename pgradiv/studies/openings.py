"""What passes through the outflows, which tells which of them serve as inlets."""

from collections.abc import Mapping
from dataclasses import replace

from pgradiv.equations.boundary.hydrostatics import load_varies
from pgradiv.equations.flow import Parameters
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.open_boundaries import dampable_outflows
from pgradiv.equations.terms.pressure_inlet import INLET_SHARE
from pgradiv.fem.normals import Crossings
from pgradiv.problem.conditions import FlowRate, Outflow, Velocity
from pgradiv.problem.evaluation import varies_in_time
from pgradiv.runtime.arrays import Array
from pgradiv.setup.scalar_setup import require_inflow_values

Passages = Mapping[str, list[float]]  # by outflow: what leaves, and what enters
_NOTICED = 1e-6, 1e-2  # of speed × area: the least net inflow that counts, in a steady flow and in time


class Openings:
    def __init__(self, equations: Equations) -> None:
        self._space, self._problem = equations.space, equations.problem
        self._crossings = Crossings(self._space, dict(self._problem.boundaries(Outflow)))

    def rates(self, state: Array) -> Passages:
        if not self._crossings.areas:
            return {}
        return self._crossings(self._space.halo.extend(state[:, : self._space.dim]))

    def with_damping(self, parameters: Parameters, volumes: Passages) -> Parameters:
        """An outlet whose flow only turns round for a part of each cycle keeps its damping."""
        names = (name for name in dampable_outflows(self._problem) if name in volumes)
        return replace(
            parameters, damped=tuple(n for n in names if volumes[n][0] >= INLET_SHARE * volumes[n][1])
        )

    def require_inflow_values(self, rates: Passages, volumes: Passages | None = None) -> None:
        """With `volumes`, in time. Where the data vary there, fluid may come back in for a while."""
        problem = self._problem
        if not problem.scalars:
            return
        least = {
            name: _NOTICED[volumes is not None] * problem.speed * area
            for name, area in self._crossings.areas.items()
        }
        given = [
            c.rate if isinstance(c, FlowRate) else c.value for _, c in problem.boundaries(Velocity | FlowRate)
        ]
        if volumes is not None and (load_varies(problem) or varies_in_time(given)):
            rates, least = volumes, dict.fromkeys(least, self._space.volume)
        require_inflow_values(
            problem, [name for name, (out, into) in rates.items() if into - out > least[name]]
        )
