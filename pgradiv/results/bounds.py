"""Keeping a steady scalar's reported values within the range that its data allow.

No water gets colder than its inlet, if everything else heats it. But the elements are not monotone, and
beside a thin layer they ripple by a few percent. So before a field is reported, what lies beyond the range is
levelled against the nodes next to it, which keeps its integral. The fluxes and the means come from the
solved field. An excess that is large enough for a warning is left in sight.
"""

from typing import NamedTuple

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.results.checks.symptoms import worst_place
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import extent_of, global_any

LARGE_OVERSHOOT = 0.1  # of a scalar's range. SUPG leaves a few percent beside a layer that is just resolved.
_MARGIN = 0.005  # of that range. A smaller excess is left alone.
_MAX_SWEEPS = 30


class Overshoot(NamedTuple):
    """How far a solved scalar leaves its bounds, which are real values and may be infinite."""

    bounds: tuple[float, float]
    span: float  # of its values, within those bounds
    excess: float
    place: list[float]


def overshoot_of(equations: Equations, flow: Flow, name: str) -> Overshoot:
    extent, field, comm = (
        equations.problem.derived.extents[name],
        equations.layout.scalars[name],
        equations.comm,
    )
    values = [part.state[:, field] + extent.offset for part in flow.parts]
    held = [own[part.constraints.nodes_held(name)] for own, part in zip(values, equations.parts)]
    (least,), (most,) = extent_of(comm, np.concatenate(held)[:, None])
    low, high = min(extent.bounds[0], least), max(extent.bounds[1], most)
    span = np.ptp(extent_of(comm, values[0][:, None]).clip(low, high))
    points = equations.space.coordinates[: equations.space.owned_count]
    excess, place = worst_place(comm, [(np.maximum(values[0] - high, low - values[0]).clip(-1e300), points)])
    span = high - low if np.isfinite(high - low) else span
    return Overshoot((float(low), float(high)), float(span), max(excess, 0.0), place)


def within_bounds(equations: Equations, flow: Flow, name: str) -> Array:
    """Return a steady scalar's real values at the fluid's owned nodes."""
    values = flow.state[:, equations.layout.scalars[name]] + equations.problem.derived.extents[name].offset
    (low, high), span, excess, _ = overshoot_of(equations, flow, name)
    if not _MARGIN * span < excess <= LARGE_OVERSHOOT * span:
        return values
    space, graph = equations.space, equations.space.graph
    pattern = graph.local_matrix(np.ones(len(graph.columns)))

    def around(owned: Array) -> Array:
        return space.halo.reduce(pattern @ space.halo.extend(owned))

    # The boundaries keep their values. A node of degree 2 may have a negative volume, and then takes nothing.
    is_inner = ~space.nodes_on(np.ones(len(space.mesh.facets), dtype=bool))[: space.owned_count]
    takers = is_inner * space.node_volumes.clip(0)
    for sign, bound in ((1, low - _MARGIN * span), (-1, high + _MARGIN * span)):
        for _ in range(_MAX_SWEEPS if np.isfinite(bound) else 0):
            room = sign * (values - bound)
            if not global_any(space.comm, (room < -0.1 * _MARGIN * span).any()):
                break
            available = around(takers * room.clip(0))
            lift = np.where(available > 0, (-room).clip(0), 0)
            # No node takes more than its neighbours have, so that none of them is pushed over in its turn.
            lift = np.minimum(lift, available / (2 * np.abs(space.node_volumes).clip(1e-300)))
            shares = np.divide(lift * space.node_volumes, available, out=0 * lift, where=available > 0)
            values = values + sign * (lift - (takers > 0) * room.clip(0) * around(shares))
    return values
