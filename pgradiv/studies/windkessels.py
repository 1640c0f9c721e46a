"""The state that Windkessels start a run from. From rest they would take many cycles to fill."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.boundary.hydrostatics import load_varies
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.outlets import LumpedOutlets
from pgradiv.runtime import Array

_SAMPLES = 256  # of the data, over one period


def first_lumped(equations: Equations, state: Array, is_at_rest: bool) -> dict[str, float]:
    """Periodic if the run is. Else they are empty in a fluid at rest, and in balance with any other flow."""
    flow, outlets, time = Flow(state, equations.parameters), equations.outlets, equations.problem.time
    assert time is not None
    if outlets is None or not outlets.time_constants.any() or not (time.period or is_at_rest):
        return equations.lumped(flow)
    empty = np.array([equations.hydrostatics(0.0).outflow_means[name][0] for name in outlets.outlets])
    capacitors = _periodic(equations, outlets, time.period) if time.period else empty
    return outlets.with_capacitors(equations.sample(flow), capacitors)


def _periodic(equations: Equations, outlets: LumpedOutlets, period: float) -> Array:
    """At t = 0, for outlets that all see one pressure through a rough resistance of the vessel."""
    names, fluxes, means = list(outlets.outlets), [], []
    for time in period * np.arange(_SAMPLES) / _SAMPLES:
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
