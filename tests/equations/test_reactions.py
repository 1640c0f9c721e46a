"""Data that depend on the scalars, and scalars in a frozen flow."""

import math

import numpy as np
import pytest

import pgradiv
from pgradiv import Flux, InputError, Outflow, Periodic, Scalar, Slip, Time, Value, Velocity, Wall

PLUG = {"xmin": Velocity([1, 0]), "xmax": Outflow(), "ymin": Slip(), "ymax": Slip()}


def in_plug_flow(scalars, cells=40, **keys):
    mesh = pgradiv.box([0, 0], [2, 0.25], [cells, 2])
    solution = pgradiv.solve(pgradiv.define(mesh, viscosity=1, boundaries=PLUG, scalars=scalars, **keys))
    assert solution.converged
    return solution


def along(solution, name, x):
    return solution.evaluate_scalar(name, np.c_[x, np.full(len(x), 0.1)])


@pytest.mark.parametrize("source", ["-2*c", lambda x, y, c: -2 * c])
def test_a_first_order_reaction_decays_exponentially(source):
    x, solution = np.linspace(0, 1.3, 9), in_plug_flow({"c": Scalar(0.05, {"xmin": Value(1)}, source)})
    assert along(solution, "c", x) == pytest.approx(np.exp(x * (1 - 1.4**0.5) / 0.1), rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_two_species_react_to_a_third_in_any_units(unit):
    rate, x = f"{3 / unit}*a*b", np.linspace(0, 1.9, 9)
    given = {"a": (1, "-"), "b": (2, "-"), "c": (0, "")}
    solution = in_plug_flow(
        {n: Scalar(1e-7, {"xmin": Value(v * unit)}, s + rate) for n, (v, s) in given.items()}
    )
    left = 1 / (2 * np.exp(3 * x) - 1)
    assert along(solution, "a", x) / unit == pytest.approx(left, abs=1e-3)
    assert along(solution, "c", x) / unit == pytest.approx(1 - left, abs=1e-3)


@pytest.mark.parametrize("time", [None, pytest.param(Time(6), marks=pytest.mark.slow)])
def test_a_stiff_reaction_uses_up_the_scarcer_species(time):
    """They mix from two streams, and burn in a sheet that the mesh does not resolve."""
    inlets = {"a": "max(1 - 8*y, 0)", "b": "max(4*y - 0.5, 0)"}
    scalars = {name: Scalar(0.05, {"xmin": Value(value)}, "-1e6*a*b") for name, value in inlets.items()}
    results = in_plug_flow(scalars, 20, time=time).results["scalars"]
    assert [results[name]["flow_means"]["xmax"] for name in "ab"] == pytest.approx([0.125, 0], abs=2e-4)


def test_a_reactant_that_undershoots_is_warned_of():
    scalars = {"c": Scalar(1e-6, {"xmin": Value(1), "xmax": Value(1)}, "-1e4*c")}
    assert "c falls to -0." in " ".join(in_plug_flow(scalars, 8).results["warnings"])


def test_an_exothermic_reaction_ignites_and_burns_out():
    rate = "2e8*c*exp(-8000/T)"
    scalars = {
        "c": Scalar(0.02, {"xmin": Value(1)}, f"-{rate}"),
        "T": Scalar(0.02, {"xmin": Value(400)}, f"150*{rate}"),
    }
    solution = in_plug_flow(scalars, 100)
    assert solution.scalars["T"] + 150 * solution.scalars["c"] == pytest.approx(550, abs=1e-3)
    assert solution.results["scalars"]["T"]["means"]["xmax"] == pytest.approx(550, abs=0.01)


def test_a_reacting_wall_and_a_varying_diffusivity_have_kirchhoffs_solution():
    """c + c²/2 is linear in x, and falls by 7/8 to where c = 1/2 and the wall takes 3.5 c²."""
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [12, 1]),
        viscosity=1,
        boundaries=dict.fromkeys(PLUG, Wall()),
        scalars={"c": Scalar("1 + c", {"xmin": Value(1), "xmax": Flux("-3.5*c^2")})},
    )
    found = pgradiv.solve(problem).results["scalars"]["c"]
    assert [found["means"]["xmax"], found["fluxes"]["xmax"]] == pytest.approx([0.5, 0.875], rel=1e-5)
    assert found["fluxes"]["xmin"] == pytest.approx(-0.875, rel=1e-5)


@pytest.mark.parametrize(
    ("viscosity", "time"), [("exp(-3*T)", None), (lambda rate, T: np.exp(-3 * T), Time(30, 1))]
)
def test_couette_flow_slips_where_its_oil_is_hot(viscosity, time):
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 12]),
        viscosity=viscosity,
        boundaries={"xmin": Periodic("xmax"), "ymin": Wall(), "ymax": Velocity([1, 0])},
        scalars={"T": Scalar(1, {"ymin": Value(0), "ymax": Value(1)})},
        time=time,
    )
    solution = pgradiv.solve(problem)
    y = solution.coordinates[:, 1]
    assert solution.velocity[:, 0] == pytest.approx(np.expm1(3 * y) / math.expm1(3), abs=1e-4)
    assert solution.results["forces"]["ymin"][0] == pytest.approx(3 / math.expm1(3), rel=1e-4)
    assert solution.fields["viscosity"].min() == pytest.approx(math.exp(-3))


def test_a_viscosity_that_turns_negative_is_warned_of():
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [3, 3]),
        viscosity="1 - T",
        boundaries=dict.fromkeys(PLUG, Wall()),
        scalars={"T": Scalar(1, {"ymin": Value(0)}, source=4)},
    )
    assert "the viscosity near" in " ".join(pgradiv.solve(problem).results["warnings"])


def test_a_frozen_flow_is_steady_and_has_its_mean_residence_time():
    def channel(time, inlet=None):
        boundaries = {"xmin": inlet or pgradiv.FlowRate(1), "xmax": Outflow(), "ymin": Wall(), "ymax": Wall()}
        scalars = {"dye": Scalar(0.02, {"xmin": Value(1)})}
        mesh = pgradiv.box([0, 0], [4, 1], [32, 6])
        return pgradiv.define(mesh, viscosity=0.01, boundaries=boundaries, scalars=scalars, time=time)

    solution = pgradiv.solve(channel(Time(30, flow="frozen")))
    assert solution.velocity == pytest.approx(pgradiv.solve(channel(None)).velocity, abs=1e-12)
    times, leaving = (np.append(0, solution.history[key]) for key in ("time", "scalar_dye_flow_mean_xmax"))
    # Some dye also diffuses in through the inlet.
    assert np.diff(times) @ (1 - (leaving[1:] + leaving[:-1]) / 2) == pytest.approx(4, rel=0.02)
    with pytest.raises(InputError, match="depends on t"):
        channel(Time(1, flow="frozen"), pgradiv.FlowRate("t"))
