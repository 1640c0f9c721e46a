"""Heat, species and viscosity laws."""

import numpy as np
from scipy.special import erf

import pgradiv
from pgradiv import FlowRate, Flux, Outflow, PowerLaw, Scalar, Slip, Value, Velocity, Wall
from validation.common import Rows, case, compared, shape, solved

NUSSELT = {
    3: (1.118, "de Vahl Davis 1983"),
    4: (2.245, "Hortmann, Perić and Scheuerer 1990"),
    5: (4.522, "Hortmann, Perić and Scheuerer 1990"),
    6: (8.8252, "Le Quéré 1991"),
}


def heated_cavity() -> Rows:
    for power, (reference, source) in NUSSELT.items():
        flow = pgradiv.solve(case("heated-cavity", Ra=10.0**power))
        nusselt = flow.results["scalars"]["temperature"]["fluxes"]["xmax"]
        yield compared(f"Heated cavity, Ra 1e{power}", flow, "Nu", nusselt, reference, source, 1e-3)


def half_duct(is_pipe: bool) -> dict:
    """Of half-width 1, with a mean speed of 1."""
    return {"xmin": FlowRate(np.pi if is_pipe else 1), "xmax": Outflow(), "ymin": Slip(), "ymax": Wall()}


def graetz() -> Rows:
    """At a Péclet number of 1,000, where conduction along the duct does not count."""
    points, weights = np.polynomial.legendre.leggauss(40)
    y = (points + 1) / 2
    kinds = (("Pipe, wall at one temperature", True, Value(0), 3.6567935),)
    kinds += (
        ("Pipe, uniform flux", True, Flux(1e-3), 48 / 11),
        ("Plates at one temperature", False, Value(0), 7.5407009),
    )
    for name, is_pipe, wall, reference in kinds:
        diameter = 2 if is_pipe else 4
        length, kappa = 250 * diameter, diameter / 1000
        scalars = {"T": Scalar(kappa, {"xmin": Value(1), "ymax": wall})}
        mesh = pgradiv.box((0, 0), (length, 1), (60, 10))
        flow = solved(mesh, half_duct(is_pipe), viscosity=0.1, axisymmetric=is_pipe, scalars=scalars)
        shares = weights * (1 - y**2) * y**is_pipe
        early, late = (
            shares @ flow.evaluate_scalar("T", np.transpose([0 * y + part * length, y])) / shares.sum()
            for part in (0.5, 0.8)
        )
        if isinstance(wall, Flux):
            nusselt = 1e-3 * diameter / kappa / (flow.evaluate_scalar("T", [[0.8 * length, 1]])[0] - late)
        else:
            nusselt = np.log(early / late) / (0.3 * length) * diameter**2 / (4 * kappa)
        yield compared(name, flow, "developed Nu", nusselt, reference, "Graetz's problem", 2e-3)


def convection_onset() -> Rows:
    """Half a wavelength, with ν = κ = 1 at Ra = 2000."""
    problem = pgradiv.define(
        pgradiv.box((0, 0), (np.pi / 3.1163, 1), (12, 12)),
        viscosity=1,
        boundaries={"ymin": Wall(), "ymax": Wall(), "sides": Slip("0 < y < 1")},
        scalars={"T": Scalar(1, {"ymin": Value(1), "ymax": Value(0)}, buoyancy=(0, 2000))},
    )
    flow = pgradiv.critical(problem, problem.reynolds / 2, 2 * problem.reynolds)
    rayleigh = 2000 / flow.problem.viscosity
    yield compared("Rayleigh–Bénard", flow, "critical Ra", rayleigh, 1707.762, "Reid and Harris 1958", 2e-3)


def power_laws() -> Rows:
    for n in (0.3, 0.6, 1.5):
        for name, is_pipe in (("pipe", True), ("channel", False)):
            mesh, law = pgradiv.box((0, 0), (4, 1), (8, 12)), PowerLaw(0.1, n)
            flow = solved(mesh, half_duct(is_pipe), viscosity=law, axisymmetric=is_pipe)
            exact, ours = (
                0.4 * (1 + is_pipe) * (2 + is_pipe + 1 / n) ** n,
                flow.results["mean_pressures"]["xmin"],
            )
            yield compared(f"Power law, n = {n}, {name}", flow, "pressure drop", ours, exact, "exact", 2e-3)


def mixing() -> Rows:
    boundaries = {"inlet": Velocity((1, 0)), "outlet": Outflow(), "sides": Slip()}
    dye = Scalar(1e-4, {"inlet": Value("(1 + sign(y))/2")})
    flow, y = (
        solved(shape("streams"), boundaries, viscosity=0.01, scalars={"dye": dye}),
        np.linspace(-0.1, 0.1, 201),
    )
    error = np.abs(flow.evaluate_scalar("dye", np.transpose([1 + 0 * y, y])) - (1 + erf(y / 0.02)) / 2).max()
    name, overshoot = "Two streams, Pe 10,000", np.abs(flow.scalars["dye"] - 0.5).max() - 0.5
    yield compared(name, flow, "largest error at the outlet", error, 0, "the error function", 0.02)
    yield compared(name, flow, "largest overshoot at any node", overshoot, 0, "exact", 0.02)
