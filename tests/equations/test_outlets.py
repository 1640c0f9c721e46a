"""Outlets with a resistance, a Windkessel or a share."""

import numpy as np
import pytest
from support import slow

import pgradiv
from pgradiv import FlowRate, InputError, Outflow, Slip, Time, Velocity, Wall, Windkessel

PIPE = 24  # the resistance of a channel that is 2 long and 1 high


def channel(inlet, outlet, **keys):
    boundaries = {"xmin": inlet, "xmax": outlet, "walls": Wall(rest=True)}
    return pgradiv.define(
        pgradiv.box((0, 0), (2, 1), (4, 4)), boundaries=boundaries, **{"viscosity": 1} | keys
    )


def tee(left, right, rate=1, cells=(24, 4), **keys):
    """Fluid enters in the middle of the top, and leaves at both ends."""
    inlet = FlowRate(rate, where="y > 0.999 and abs(x) < 0.5")
    boundaries = {"inlet": inlet, "xmin": left, "xmax": right, "walls": Wall(rest=True)}
    return pgradiv.define(
        pgradiv.box((-3, 0), (3, 1), cells), boundaries=boundaries, **{"viscosity": 1} | keys
    )


@pytest.mark.parametrize("resistance", [5, 1e4 * PIPE])
def test_a_resistance_takes_its_pressure_in_the_reported_units(resistance):
    outlet = Outflow(pressure=100, resistance=3 * resistance)
    results = pgradiv.solve(channel(FlowRate(2), outlet, density=3)).results
    assert results["mean_pressures"]["xmax"] == pytest.approx(100 + 6 * resistance)
    assert results["mean_pressures"]["xmin"] - results["mean_pressures"]["xmax"] == pytest.approx(6 * PIPE)
    assert results["forces"]["xmax"][0] == pytest.approx(100 + 6 * resistance)
    driven = channel(Outflow(100 + 6 * (resistance + PIPE)), outlet, density=3)
    assert 1 < driven.speed < 30 and pgradiv.solve(driven).results["fluxes"]["xmax"] == pytest.approx(2)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "fieldsplit"])
@pytest.mark.parametrize(
    ("left", "right", "share"),
    [
        (Outflow(resistance=1e5), Outflow(resistance=3e5), 0.75),
        (Outflow(resistance=1e6, pressure=-2e5), Outflow(), 0.2),
        (Outflow(share=0.34), Outflow(), 0.34),
        (Outflow(share=0.8, pressure=50), Outflow(windkessel=Windkessel(1e4, 1, 1e5)), 0.8),
    ],
)
def test_stiff_outlets_set_the_split_and_cost_few_iterations(left, right, share, solver):
    plain, flow = (
        pgradiv.solve(tee(*pair, viscosity=0.05, cells=(48, 8)), solver=solver)
        for pair in ((Outflow(), Outflow()), (left, right))
    )
    assert flow.converged and flow.results["fluxes"]["xmin"] == pytest.approx(share, rel=1e-4)
    assert np.mean(flow.linear_iterations) <= 1.3 * np.mean(plain.linear_iterations) + 0.5


def test_a_share_holds_at_every_step_and_under_a_driving_pressure():
    flow = pgradiv.solve(tee(Outflow(share=0.3), Outflow(resistance=1e4), "0.5 + sin(6*t)", time=Time(1)))
    assert flow.history["flux_xmin"] == pytest.approx(-0.3 * flow.history["flux_inlet"], abs=1e-4)
    boundaries = {
        "top": Outflow(50, "y > 0.999 and abs(x) < 0.5"),
        "xmin": Outflow(share=0.3),
        "xmax": Outflow(),
    }
    problem = pgradiv.define(
        pgradiv.box((-3, 0), (3, 1), (24, 4)), viscosity=1, boundaries=boundaries | {"walls": Wall(rest=True)}
    )
    fluxes = pgradiv.solve(problem).results["fluxes"]
    assert fluxes["xmin"] == pytest.approx(-0.3 * fluxes["top"], rel=1e-4) and fluxes["xmin"] > 0.1


def test_a_windkessel_fills_at_the_order_of_the_scheme_and_survives_a_resume():
    def error(step, ends):
        for end in ends:
            outlet = Outflow("7*t", windkessel=Windkessel(300, 1e-4, 1e4))
            flow = pgradiv.solve(
                channel(FlowRate("t"), outlet, time=Time(end, step), density=2), output=f"{step}", resume=True
            )
        return flow.results["mean_pressures"]["xmax"] - (300 + (1e4 + 7) / np.e)

    assert error(0.05, [1]) / error(0.025, [0.5, 1]) == pytest.approx(4, rel=0.1)


def test_two_windkessels_start_periodic_and_divide_as_their_impedances():
    beds = Windkessel(2e3, 1e-4, 3e4), Windkessel(5e3, 1e-4, 1e4)  # they drain in 3 cycles, and in 1
    problem = tee(
        *(Outflow(windkessel=bed) for bed in beds), "1 + 0.8*cos(2*pi*t)", viscosity=0.2, time=Time(period=1)
    )
    flow = pgradiv.solve(problem)
    mean, wave = (
        [1 / (bed.proximal + bed.distal / (1 + s * bed.time_constant)) for bed in beds]
        for s in (0, 2j * np.pi)
    )
    assert flow.results["time"]["cycles"] == 3 and flow.results["time"]["repeats"]
    assert flow.results["averages"]["mean_pressures"]["xmin"] == pytest.approx(1 / sum(mean), rel=1e-3)
    assert flow.results["fluxes"]["xmin"] == pytest.approx(
        mean[0] / sum(mean) + 0.8 * (wave[0] / sum(wave)).real, rel=3e-3
    )


def test_the_modes_include_a_windkessels_own():
    """A plug between slip walls swings against the capacitance: L λ + R_p + R_d/(1 + λ R_d C) = 0."""
    boundaries = {
        "xmin": Outflow(),
        "xmax": Outflow(windkessel=Windkessel(0.1, 0.5, 20)),
        "walls": Slip(rest=True),
    }
    problem = pgradiv.define(
        pgradiv.box((0, 0), (2, 1), (8, 4)), viscosity=0.2, boundaries=boundaries, speed=1
    )
    (found,) = pgradiv.stability(pgradiv.solve(problem), 1).eigenvalues
    assert found == pytest.approx(max(np.roots([20, 2 + 1, 20.1]), key=np.imag), rel=1e-6)
    alone = channel(FlowRate(1), Outflow(windkessel=Windkessel(1, 0.5, 20)))
    assert pgradiv.stability(pgradiv.solve(alone), 2).eigenvalues[0] == pytest.approx(-0.1)


def test_error_bars_allow_for_resistances():
    coarse, fine = (tee(Outflow(resistance=30), Outflow(resistance=90), refine=refine) for refine in (0, 2))
    flow = pgradiv.solve(coarse)
    error = abs(flow.results["fluxes"]["xmin"] - pgradiv.solve(fine).results["fluxes"]["xmin"])
    assert error < pgradiv.estimate(flow)["fluxes"]["xmin"] < 10 * error


@pytest.mark.parametrize("degree", [1, slow(2)])
def test_in_3d_stiff_outlets_take_the_cycles_of_plain_ones(degree):
    def iterations(left, right):
        inlet = Velocity([0, "-(1 + sin(6*t))*z*(1 - z)*(0.25 - x*x)*24", 0], "y > 0.999 and abs(x) < 0.5")
        boundaries = {"inlet": inlet, "xmin": left, "xmax": right, "walls": Wall(rest=True)}
        mesh = pgradiv.box((-2, 0, 0), (2, 1, 1), np.array([48, 12, 12]) // degree)
        flow = pgradiv.solve(
            pgradiv.define(mesh, viscosity=0.02, boundaries=boundaries, degree=degree, time=Time(0.2, 0.02))
        )
        return sum(flow.linear_iterations), flow.results["fluxes"]

    plain = iterations(Outflow(), Outflow())[0]
    for pair in ((Outflow(resistance=1e6), Outflow(resistance=3e6)), (Outflow(share=0.75), Outflow())):
        count, fluxes = iterations(*pair)
        assert count <= 1.3 * plain and fluxes["xmin"] == pytest.approx(3 * fluxes["xmax"], rel=1e-3)


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        (Outflow(share=0.5), Outflow(share=0.4), "one outlet without a share"),
        (Outflow(share=1.2), Outflow(), "between 0 and 1"),
        (Outflow(share=0.5, resistance=1), Outflow(), "more than one"),
        (Outflow(resistance=-1), Outflow(), "0 or more"),
        (Outflow(windkessel=Windkessel(1, 1, 0)), Outflow(), "distal must be a positive"),
    ],
)
def test_outlets_that_make_no_sense_are_refused(left, right, message):
    with pytest.raises(InputError, match=message):
        tee(left, right)
