"""A periodic flow is reached through a part of a cycle, and is still the flow that many cycles give."""

import numpy as np
import pytest

import pgradiv
from pgradiv import FlowRate, Outflow, Time, Wall


def channel(time, rate="1 + 2*exp(4*cos(2*pi*(t - 0.2)) - 4)", viscosity=2):
    boundaries = {"xmin": FlowRate(rate), "xmax": Outflow(), "ymin": Wall(), "ymax": Wall()}
    mesh = pgradiv.box([0, 0], [2, 1], [6, 4])
    return pgradiv.solve(pgradiv.define(mesh, viscosity=viscosity, boundaries=boundaries, time=time))


@pytest.mark.parametrize(("viscosity", "cycles"), [(2, 2), (0.05, 3)])
def test_it_ends_on_a_whole_period_with_the_flow_of_many_cycles(viscosity, cycles):
    quick, long = (
        channel(Time(period=1), viscosity=viscosity),
        channel(Time(6, period=1), viscosity=viscosity),
    )
    assert quick.history["time"][0] == pytest.approx(0.7, abs=0.01) and long.history["time"][0] < 0.01
    assert quick.time == cycles and quick.results["time"]["repeats"]
    assert np.abs(quick.velocity - long.velocity).max() < 3e-3
    assert quick.averages["tawss"] == pytest.approx(long.averages["tawss"], rel=3e-3)


def test_data_with_a_ramp_start_at_zero():
    assert channel(Time(period=1), "(1 + sin(2*pi*t)) * min(t, 1)").history["time"][0] < 0.01


def test_a_quiet_part_takes_long_steps():
    """The cap on the step follows the flow's present speed, which there is a fiftieth of its peak."""
    times = channel(Time(period=40), "0.02 + max(sin(2*pi*t/40), 0)^4", 0.02).history["time"]
    assert ((times > 68) & (times <= 80)).sum() < 20


def test_slow_windkessels_reach_their_balance():
    """Each one's mean pressure is its mean flow times both its resistances."""
    boundaries = {"ymax": FlowRate("1 + 0.8*sin(2*pi*t)"), "ymin": Wall()}
    for name, distal in (("xmin", 50), ("xmax", 150)):
        boundaries[name] = Outflow(windkessel=pgradiv.Windkessel(proximal=5, capacitance=15, distal=distal))
    mesh = pgradiv.box([0, 0], [2, 1], [4, 3])
    results = pgradiv.solve(
        pgradiv.define(mesh, viscosity=0.1, boundaries=boundaries, time=Time(period=1))
    ).results
    fluxes = results["averages"]["fluxes"]
    ratios = [results["averages"]["mean_pressures"][name] / fluxes[name] for name in ("xmin", "xmax")]
    assert results["time"]["repeats"] and ratios == pytest.approx([55, 155], rel=0.01)


def test_a_slow_drift_does_not_pass_for_a_periodic_flow():
    """The mean flow is Poiseuille's for the mean pressure. It takes a hundred cycles to build up."""
    boundaries = {
        "xmin": Outflow("0.005 + 10*cos(2*pi*(t - 0.7))"),
        "xmax": Outflow(),
        "ymin": Wall(),
        "ymax": Wall(),
    }
    problem = pgradiv.define(
        pgradiv.box([0, 0], [2, 1], [1, 10]), viscosity=0.004, boundaries=boundaries, time=Time(period=1)
    )
    results = pgradiv.solve(problem).results
    assert results["time"]["repeats"]
    assert results["averages"]["fluxes"]["xmax"] == pytest.approx(0.005 / 2 / 12 / 0.004, abs=0.002)
