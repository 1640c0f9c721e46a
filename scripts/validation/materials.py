"""Solids, porous zones, reactions and materials that vary, against exact solutions."""

import math

import numpy as np

import pgradiv
from pgradiv import (
    FlowRate,
    Flux,
    Material,
    Outflow,
    Periodic,
    Scalar,
    Slip,
    Time,
    Value,
    Velocity,
    Wall,
    Zone,
)
from validation.common import Rows, case, compared, solved

_PLUG = {"xmin": Velocity([1, 0]), "xmax": Outflow(), "ymin": Slip(), "ymax": Slip()}


def heated_plates() -> Rows:
    """A channel of height 1 between plates of half that. It starts cold, and is measured downstream."""
    plates = Zone(solid=True, where="y < 0 or y > 1", scalars={"T": Material(conductivity=0.05, source=1)})
    flow = solved(
        pgradiv.box((0, -0.5), (16, 1.5), (80, 24)),
        {"inlet": FlowRate(2 / 3, where="x < 1e-9 and 0 < y < 1"), "xmax": Outflow()},
        viscosity=0.1,
        scalars={"T": Scalar(boundaries={"inlet": Value(0)}, conductivity=0.5, capacity=1)},
        zones={"plates": plates},
    )
    y, weights = np.polynomial.legendre.leggauss(40)
    bulk = flow.evaluate_scalar("T", np.c_[8 + 0 * y, (y + 1) / 2]) @ (0.75 * weights * (1 - y**2))
    wall, outside, further = flow.evaluate_scalar("T", [(8, 0), (8, -0.5), (9, 0)])
    for quantity, ours, exact in (
        ("Nu", 0.5 * 2 / 0.5 / (wall - bulk), 140 / 17),
        ("rise across a plate", outside - wall, 2.5),
        ("rise along the wall", further - wall, 1.5),
    ):
        yield compared("Heated plates", flow, quantity, ours, exact, "exact", 1e-3)


def sudden_contact() -> Rows:
    """Steel at 80 °C touches still water at 20 °C."""
    water, steel, end = (0.6, 4.18e6), (15, 3.9e6), 1.0
    body = Material(conductivity=steel[0], capacity=steel[1], initial=80)
    flow = solved(
        pgradiv.box((-0.012, 0), (0.003, 0.001), (150, 1)),
        {"walls": Wall(rest=True)},
        viscosity=1e-6,
        scalars={"T": Scalar(conductivity=water[0], capacity=water[1], initial=20)},
        zones={"steel": Zone(solid=True, where="x < 0", scalars={"T": body})},
        time=Time(end),
    )
    ours, theirs = (math.sqrt(math.prod(material)) for material in (water, steel))
    rise, heat, title = 60 * theirs / (ours + theirs), flow.results["scalars"]["T"], "Sudden contact"
    yield compared(title, flow, "the interface's rise", heat["means"]["steel"] - 20, rise, "exact", 5e-3)
    flux = rise * ours / math.sqrt(math.pi * end)
    yield compared(title, flow, "its heat flux", -heat["fluxes"]["steel"] / 0.001, flux, "exact", 5e-3)


def air_beside_copper() -> Rows:
    """The heated cavity, with a wall that conducts so well that it hardly changes the flow."""
    air = {"conductivity": 1, "capacity": 1, "buoyancy": [0, 0.71e6], "reference": 0.5}
    copper = Zone(solid=True, where="x < 0", scalars={"T": Material(conductivity=15000)})
    flow = solved(
        pgradiv.box((-0.125, 0), (1, 1), (72, 64)),
        dict.fromkeys(_PLUG, Wall()),
        viscosity=0.71,
        scalars={"T": Scalar(boundaries={"xmin": Value(1), "xmax": Value(0)}, **air)},
        zones={"copper": copper},
    )
    ours = flow.results["scalars"]["T"]["fluxes"]["xmax"]
    yield compared("Air beside copper, Ra 10⁶", flow, "Nu", ours, 8.8252, "Le Quéré 1991", 1e-3)


def cold_plate() -> Rows:
    flow = pgradiv.solve(case("cold-plate"))
    fluxes = flow.results["scalars"]["temperature"]["fluxes"]
    for quantity, ours in (
        ("taken by the water", -fluxes["solid1"]),
        ("carried off", fluxes["inlet"] + fluxes["outlet"]),
    ):
        yield compared("runs/cold-plate", flow, f"heat {quantity}, W", ours, 30, "its balance", 1e-6)


def plug_flow_reactions() -> Rows:
    rate, place = 2.0, 1.0
    for title, diffusivity, source, exact in (
        ("first", 0.05, "-2*c", math.exp(place * (1 - math.sqrt(1 + 4 * rate * 0.05)) / 0.1)),
        ("second", 1e-7, "-2*c^2", 1 / (1 + rate * place)),  # without diffusion
    ):
        scalars = {"c": Scalar(diffusivity, {"xmin": Value(1)}, source)}
        flow = solved(pgradiv.box((0, 0), (2, 0.25), (40, 4)), _PLUG, viscosity=1, scalars=scalars)
        ours = flow.evaluate_scalar("c", [place, 0.1])[0]
        yield compared(
            f"Plug flow, a reaction of {title} order", flow, "c at x = 1", ours, exact, "exact", 2e-3
        )


def reacting_wall() -> Rows:
    """A pipe of radius 1 with a mean speed of 1. The decay is measured where the profile has developed."""
    diffusivity = 1e-3
    for speed, exact in ((0.1, 0.382343), (1, 2.693701), (10, 6.334043)):
        conditions = {"xmin": Value(1), "ymax": Flux(f"-{speed * diffusivity}*c")}
        flow = solved(
            pgradiv.box((0, 0), (1000, 1), (200, 12)),
            {"xmin": FlowRate(math.pi), "xmax": Outflow(), "ymax": Wall()},
            viscosity=1,
            scalars={"c": Scalar(diffusivity, conditions)},
            axisymmetric=True,
        )
        near, far = flow.evaluate_scalar("c", [(600, 0), (800, 0)])
        ours = 2 * math.log(near / far) / (200 * diffusivity)
        yield compared(f"A pipe's reacting wall, kR/D = {speed:g}", flow, "λ²", ours, exact, "exact", 2e-3)


def taylor_aris() -> Rows:
    """A pulse in a pipe of radius 1, at a Péclet number of 20."""
    diffusivity, variances = 0.05, []
    for end in (20, 40):
        flow = solved(
            pgradiv.box((-20, 0), (100, 1), (120, 8)),
            {"xmin": FlowRate(math.pi), "xmax": Outflow(), "ymax": Wall()},
            viscosity=1,
            scalars={"c": Scalar(diffusivity, {"xmin": Value(0)}, initial="exp(-x^2/18)")},
            axisymmetric=True,
            time=Time(end, flow="frozen"),
        )
        x, amounts = flow.coordinates[:, 0], flow.space.node_volumes * flow.scalars["c"]
        variances.append(amounts @ x**2 / amounts.sum() - (amounts @ x / amounts.sum()) ** 2)
    ours, exact = np.diff(variances)[0] / 40, diffusivity * (1 + 20**2 / 48)
    yield compared(
        "Taylor–Aris, in a frozen flow", flow, "dispersion coefficient", ours, exact, "exact", 0.01
    )


def porous_plug() -> Rows:
    for degree in (1, 2):
        zones = {"filter": Zone(where="1 < x < 2", drag=1000, inertial_drag=400)}
        flow = solved(
            pgradiv.box((0, 0), (3, 1), (48, 16)), _PLUG, viscosity=0.01, zones=zones, degree=degree
        )
        ours = flow.results["mean_pressures"]["xmin"]
        yield compared(
            f"Darcy–Forchheimer, degree {degree}", flow, "pressure drop", ours, 1400, "exact", 5e-3
        )


def hot_couette() -> Rows:
    flow = solved(
        pgradiv.box((0, 0), (1, 1), (4, 16)),
        {"xmin": Periodic("xmax"), "ymin": Wall(), "ymax": Velocity([1, 0])},
        viscosity="exp(-3*T)",
        scalars={"T": Scalar(1, {"ymin": Value(0), "ymax": Value(1)})},
    )
    title, stress, middle = (
        "Couette, ν = exp(−3T)",
        flow.results["forces"]["ymin"][0],
        flow.evaluate([0.5, 0.5])[0],
    )
    yield compared(title, flow, "wall stress", stress, 3 / math.expm1(3), "exact", 5e-3)
    yield compared(
        title, flow, "speed in the middle", middle[0, 0], math.expm1(1.5) / math.expm1(3), "exact", 5e-3
    )
