"""A waveform that stops, as many do in diastole."""

import pytest

import pgradiv


@pytest.mark.parametrize(
    "inlet",
    [pgradiv.FlowRate("max(sin(2*pi*t), 0)^2"), pgradiv.Velocity(["6*y*(1 - y)*max(sin(2*pi*t), 0)^2", 0])],
)
def test_an_inlet_that_pauses_is_no_wall_and_has_its_mean_flux(inlet):
    walls = {"ymin": pgradiv.Wall(), "ymax": pgradiv.Wall()}
    problem = pgradiv.define(
        pgradiv.box([0, 0], [2, 1], [4, 4]),
        viscosity=1,
        boundaries={"xmin": inlet, "xmax": pgradiv.Outflow(), **walls},
        time=pgradiv.Time(2, step=0.025, period=1),
    )
    results = pgradiv.solve(problem).results
    assert set(results["walls"]) == set(results["averages"]["walls"]) == set(walls)
    assert results["averages"]["fluxes"]["xmax"] == pytest.approx(1 / 4, rel=1e-3)
