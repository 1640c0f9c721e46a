"""How far a flow still is from the one that repeats, where each cycle takes it only a little of the way."""

from typing import Any

import numpy as np
import scipy.linalg

from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum

_SLOWEST = 0.995  # the greatest share of a disturbance that is taken to outlast a cycle
_ALIGNED = 0.95  # the cosine between two cycles' changes, from which they are one decaying mode
_LEAST_FLOW = 0.1  # of speed × area: the flow that an outlet's balance is judged against at least


def viscous_share(equations: Equations, change: Array, period: float) -> float:
    """Return the share of this change in the velocity that viscosity alone would leave after a cycle."""
    space, local = equations.space, equations.space.halo.extend(change)
    matrices = map(space.graph.local_matrix, (space.matrices.laplacian, space.matrices.mass))
    rough, whole = global_sum(space.comm, np.array([np.vdot(local, own @ local) for own in matrices]))
    return min(float(np.exp(-period * equations.problem.viscosity * rough / whole)), _SLOWEST) if whole else 0


def measured_share(equations: Equations, change: Array, earlier: Array) -> tuple[float, bool]:
    """Return a cycle's change over the one before, and whether the two have the same shape."""
    products = [np.vdot(change, change), np.vdot(earlier, earlier), np.vdot(change, earlier)]
    own, before, along = global_sum(equations.comm, np.array(products))
    return float(np.sqrt(own / (before or 1))), bool(along > _ALIGNED * np.sqrt(own * before))


class Capacitors:
    """The Windkessels that store fluid. Their pressures are over the density."""

    def __init__(self, equations: Equations, period: float) -> None:
        assert equations.outlets is not None
        self._equations, self._outlets, self._period = equations, equations.outlets, period
        self._chosen = np.flatnonzero(self._outlets.time_constants)
        self.names = [list(self._outlets.outlets)[index] for index in self._chosen]
        self._distal = self._outlets.distal[self._chosen]
        self._sizes = self._outlets.time_constants[self._chosen] / self._distal

    def imbalance(self, start: Array, end: Array) -> float:
        """Return the greatest mean flow that went into a capacitor over a cycle, over that beyond them."""
        problem, known = self._equations.problem, self._equations.hydrostatics(0.0).outflow_means
        flows = np.abs(end - [known[name][0] for name in self.names]) / self._distal
        stored = np.abs(self._sizes * (end - start)).max() / self._period
        return float(stored / flows.max(initial=_LEAST_FLOW * problem.speed * problem.area))

    def jump(self, start: Array, end: Array, memory: dict[str, Any]) -> Array:
        """Estimate what to add to the last pressures for them to repeat.

        A network of resistances gives the first estimate, and Broyden's rule learns from each cycle.
        """
        inverse, gain = np.array(memory.get("inverse", self._network_inverse())), end - start
        if memory and (moved := start - memory["start"]) @ (seen := inverse @ (memory["gain"] - gain)) > 0:
            inverse = inverse + np.outer(moved - seen, moved @ inverse) / (moved @ seen)
        memory |= {"inverse": inverse.tolist(), "start": start.tolist(), "gain": gain.tolist()}
        return inverse @ gain - gain

    def _network_inverse(self) -> Array:
        """From one cycle's gain to the whole way, if the outlets meet at one point of the vessel."""
        outlets, own = self._outlets, self._outlets.own_resistances()
        is_free = np.array([not outlet.share for outlet in outlets.outlets.values()])
        conductances = is_free / (own + outlets.proximal + outlets.distal * (outlets.time_constants == 0))
        whole, ours = conductances.sum() + outlets.has_plain / own.mean(), conductances[self._chosen]
        leaks = np.diag(ours + 1 / self._distal) - np.outer(ours, ours) / (whole or 1)
        return np.linalg.inv(
            np.eye(len(ours)) - scipy.linalg.expm(-self._period * leaks / self._sizes[:, None])
        )
