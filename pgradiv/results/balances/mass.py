"""The balance of mass: what enters also leaves, and nothing passes a wall or a plane of symmetry."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.system import Equations
from pgradiv.fem.normals import Crossings
from pgradiv.problem.conditions import Axis, Slip, Wall
from pgradiv.results.balances.account import STILL, Account

# A curved slip wall is tight at its nodes, whose normals are not quite its facets'. A built-in problem has
# plain nodal data, whose fluxes need not cancel. Either may miss this share of the flow.
_NODAL = 0.01


class MassBalance:
    def __init__(self, equations: Equations) -> None:
        self._problem, self._volume = equations.problem, equations.space.volume
        problem = equations.problem
        self._sealed = [n for n, c in problem.boundaries(Wall | Slip) if not isinstance(c, Axis)]
        flat = [] if problem.derived.has_curved_slip else self._sealed
        self._planes = Crossings(
            equations.space, [n for n in flat if isinstance(problem.conditions[n], Slip)]
        )

    def accounts(self, flow: Sample, results: Mapping[str, Any], boundaries: list[str]) -> Iterator[Account]:
        problem = self._problem
        fluxes = {name: flux for name, flux in results["fluxes"].items() if name in boundaries}
        leaks = {name: abs(results["fluxes"][name]) for name in self._sealed}
        if self._planes.areas:  # What leaves through one part of a plane could come back through another.
            leaks |= {name: max(both) for name, both in self._planes(flow.state).items()}
        passing = [flux for name, flux in fluxes.items() if name not in leaks]
        leaving, entering = (sum(max(sign * flux, 0.0) for flux in passing) for sign in (1, -1))
        speed = max(np.sqrt(2 * max(results["kinetic_energy"], 0) / self._volume), STILL * problem.speed)
        gross = max(leaving, entering, speed * problem.area)
        slack = _NODAL * gross * (problem.derived.has_curved_slip or problem.origin.is_built_in)
        leak, leaky = max(((leak, name) for name, leak in leaks.items()), default=(0.0, ""))
        net = abs(sum(fluxes.values()))
        fault = (
            f"fluid passes through '{leaky}', which should be tight"
            if leak > net
            else f"the fluxes do not balance, as {entering:.6g} enters and {leaving:.6g} leaves"
        )
        terms = {"entering": entering, "leaving": leaving, "leaking": sum(leaks.values())}
        yield Account(("mass",), terms, max(net, leak), slack, gross, fault)
