"""Time stepping and stability."""

import numpy as np
from scipy.interpolate import CubicSpline

import pgradiv
from pgradiv import Outflow, Periodic, Report, Slip, Time, Velocity, Wall
from validation.common import Rows, case, compared, shape, solved

OPEN_CAVITY = (0.890 + 10.9j, 0.729 + 13.8j, 0.466 + 7.88j, 0.0324 + 16.73j)


def peak(history: dict[str, np.ndarray], axis: str, since: float) -> float:
    """Of the drag or lift coefficient."""
    spline = CubicSpline(history["time"], 20 * history[f"force_cylinder_{axis}"])
    return spline(np.linspace(since, history["time"][-1], 100_000)).max()


def shedding() -> Rows:
    flow, name, source = pgradiv.solve(case("shedding")), "Cylinder 2D-2", "FeatFlow 2014, level 6"
    yield compared(name, flow, "peak drag", peak(flow.history, "x", 7), 3.22739, source, 3e-3)
    yield compared(name, flow, "peak lift", peak(flow.history, "y", 7), 0.98657, source, 1e-2)
    yield compared(
        name, flow, "Strouhal number", flow.results["time"]["frequency"] / 10, 0.30184, source, 3e-3
    )


def pulse() -> Rows:
    flow = pgradiv.solve(case("shedding", **{"boundary.inlet.flow_rate": "0.41*sin(pi*t/8)"}))
    history, name, source = flow.history, "Cylinder 2D-3", "John 2004"
    yield compared(name, flow, "peak drag", peak(history, "x", 1), 2.950921575, source, 2e-3)
    yield compared(name, flow, "peak lift", peak(history, "y", 1), 0.47795, source, 1e-2)
    yield compared(
        name, flow, "Δp at t = 8", (history["probe1_p"] - history["probe2_p"])[-1], -0.1116, source, 5e-3
    )


def eigenvalues() -> Rows:
    flow = solved(pgradiv.box((0, 0), (1, 1), (32, 32)), {"all": Wall("x == x")}, viscosity=1)
    exact = (52.344691168, 92.124393972, 92.124393972, 128.209584314)
    for index, (ours, theirs) in enumerate(zip(pgradiv.stability(flow).eigenvalues, exact), start=1):
        yield compared(
            "Stokes, unit square", flow, f"λ{index}", -ours.real, theirs, "a spectral method", 1e-4
        )
    boundaries = {"xmin": Periodic("xmax"), "walls": Wall("y^2 == 1")}
    flow = solved(pgradiv.box((0, -1), (2 * np.pi, 1), (16, 96)), boundaries, viscosity=1e-4, force=(2e-4, 0))
    (wave,), name = pgradiv.stability(flow, 1).eigenvalues, "Plane Poiseuille flow, Re 10,000"
    yield compared(name, flow, "growth rate", wave.real, 0.00373967, "Orszag 1971", 1e-2)
    yield compared(name, flow, "frequency", wave.imag, 0.23752649, "Orszag 1971", 1e-3)


def wake(reynolds: float, size: float, spin: str = "0", time: Time | None = None) -> pgradiv.Problem:
    turning = Velocity([f"-y*{spin}", f"x*{spin}"])
    return pgradiv.define(
        shape("wake", size),
        viscosity=1 / reynolds,
        boundaries={"inlet": Velocity((1, 0)), "far": Outflow(backflow=False), "cylinder": turning},
        speed=1,
        length=1,
        time=time,
        report=Report(forces=["cylinder"]),
    )


def cylinder_onset() -> Rows:
    flow, source = pgradiv.critical(wake(50, 1), 40, 55), "Fabre et al. 2018 (StabFem)"
    onset = flow.results["critical"]
    yield compared("Cylinder in open flow", flow, "critical Re", onset["Re"], 46.78, source, 5e-3)
    yield compared("Cylinder in open flow", flow, "its frequency", onset["omega"], 0.7333, source, 5e-3)


def growth() -> Rows:
    """A brief, slight turn of the cylinder disturbs its wake."""
    (mode,) = pgradiv.stability(pgradiv.solve(wake(60, 2)), 1).eigenvalues
    flow = pgradiv.solve(wake(60, 2, "1e-4*exp(-(t - 4)^2)", Time(110, initial="steady")))
    swing = CubicSpline(flow.history["time"], flow.history["force_cylinder_y"])
    turns = swing.derivative().roots(extrapolate=False)
    turns = turns[(turns > 60) & (turns < 108)]
    rate = np.polyfit(turns[1:], np.log(np.abs(np.diff(swing(turns)))), 1)[0]
    yield compared("The same, Re 60, in time", flow, "growth rate", rate, mode.real, "our eigenvalue", 2e-2)


def lid_onset() -> Rows:
    flow = pgradiv.critical(pgradiv.builtin("cavity", Re=8000, h=1 / 32, stretch=6), 7500, 8600)
    source = "Auteri, Parolini and Quartapelle 2002"
    yield compared(
        "Lid-driven cavity", flow, "critical Re", flow.results["critical"]["Re"], 8018, source, 2e-2
    )


def open_cavity() -> Rows:
    boundaries = {"inlet": Velocity((1, 0)), "outlet": Outflow(), "wall": Wall(), "slip": Slip()}
    flow = solved(shape("open-cavity"), boundaries, viscosity=1 / 7500)
    unstable = [value for value in pgradiv.stability(flow).eigenvalues if value.real > 0]
    name, source = "Open cavity, Re 7500", "Barbagallo, Sipp and Schmid 2009"
    yield compared(name, flow, "unstable modes", len(unstable), 4, source, 0)
    for index, (ours, theirs) in enumerate(zip(unstable, OPEN_CAVITY), start=1):
        quantity = f"frequency {index}; growth {ours.real:.3f} for their {theirs.real}"
        yield compared(name, flow, quantity, ours.imag, theirs.imag, source, 1e-2)
