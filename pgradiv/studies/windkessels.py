"""The state that Windkessels start a run from. From rest they would take many cycles to fill."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pgradiv.equations.boundary.hydrostatics import load_varies
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.outlets import LumpedOutlets, capacitor_key
from pgradiv.runtime.arrays import Array

_SAMPLES = 256  # of the data, over one period


def first_lumped(
    equations: Equations, state: Array, start: float, is_at_rest: bool, inherited: Mapping[str, float]
) -> dict[str, float]:
    """Return the lumped unknowns at the start. A Windkessel keeps a pressure from another run.

    Else it is periodic if the run is, empty in a fluid at rest, and in balance with any other flow.
    """
    flow = Flow(state, replace(equations.parameters, time=start))
    outlets, time = equations.outlets, equations.problem.time
    assert time is not None
    balanced = dict(equations.with_lumped(flow).lumped)
    if outlets is None or not outlets.time_constants.any() or equations.problem.is_frozen:
        return balanced
    if not (time.period or is_at_rest or inherited):
        return balanced
    keys = [*map(capacitor_key, outlets.outlets)]
    if time.period:
        usual = _periodic(equations, outlets, start, time.period).tolist()
    elif is_at_rest:
        usual = [equations.hydrostatics(0.0).outflow_means[name][0] for name in outlets.outlets]
    else:
        usual = [balanced[key] for key in keys]
    capacitors = np.array([inherited.get(key, value) for key, value in zip(keys, usual)])
    charged = outlets.with_capacitors(equations.sample(flow), capacitors)
    return balanced | charged | {part.key: balanced[part.key] for part in outlets.multipliers()}


def _periodic(equations: Equations, outlets: LumpedOutlets, start: float, period: float) -> Array:
    """Estimate the capacitors' pressures, as if all outlets saw one pressure through a rough resistance."""
    names, fluxes, means = list(outlets.outlets), [], []
    for time in start + period * np.arange(_SAMPLES) / _SAMPLES:
        flow = Flow(equations.constraints.values(time), replace(equations.parameters, time=time))
        fluxes.append(-outlets.fluxes(equations.space.halo.extend(flow.state)).sum())
        known = equations.hydrostatics(time * load_varies(equations.problem)).outflow_means
        means.append([known[name] for name in (*names, *(name for name in known if name not in names))])
    inflow, (beyond, excess) = np.fft.rfft(fluxes), np.fft.rfft(means, axis=0).transpose(2, 0, 1)
    shares = np.array([outlet.share or 0 for outlet in outlets.outlets.values()])
    # Each harmonic by itself. Columns beyond the lumped outlets are the plain ones.
    slowness = 2j * np.pi / period * np.arange(len(inflow))[:, None] * outlets.time_constants
    plain = ((0, 0), (0, beyond.shape[1] - len(names)))
    vessel = outlets.own_resistances().mean() if plain[1][1] else 0.0
    admittances = 1 / (vessel + np.pad(outlets.proximal + outlets.distal / (1 + slowness) + shares, plain))
    admittances[:, np.flatnonzero(shares)] = 0
    lagging = beyond[:, : len(names)] * slowness / (1 + slowness)  # a capacitor does not follow p_d at once
    sources = excess - np.pad(lagging, plain)
    common = ((1 - shares.sum()) * inflow + (admittances * sources).sum(axis=1)) / admittances.sum(axis=1)
    flows = (admittances * (common[:, None] - sources))[:, : len(names)]
    return np.fft.irfft((outlets.distal * flows + beyond[:, : len(names)]) / (1 + slowness), axis=0)[0]
