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


def pulse_in_3d() -> Rows:
    inflow = ["16*2.25*sin(pi*t/8)*y*z*(0.41 - y)*(0.41 - z)/0.41^4", 0, 0]
    boundaries = {"inlet": Velocity(inflow), "outlet": Outflow(), "middle": Slip()}
    flow = solved(
        shape("half-duct", around=8, behind=12, outward=12, downstream=18, layers=6),
        boundaries | {"walls": Wall(), "cylinder": Wall()},
        viscosity=1e-3,
        time=Time(8),
        report=Report(forces=["cylinder"]),
    )
    drag, source = 2 * peak(flow.history, "x", 1) / 0.41, "Bayraktar, Mierka and Turek 2012"
    yield compared("Cylinder 3D-3Z", flow, "peak drag", drag, 3.2978, source, 3e-3)


def taylor_green() -> Rows:
    """The vortex keeps its planes of symmetry, so an eighth of the periodic box serves."""
    start = ["sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", 0]
    mesh, keys = pgradiv.box((0, 0, 0), [np.pi] * 3, [20] * 3), {"time": Time(3, initial=start)}
    flow = solved(mesh, {"planes": Slip("x == x")}, viscosity=1 / 1600, **keys)
    energy = CubicSpline(flow.history["time"], flow.history["kinetic_energy"] / np.pi**3)
    name, source = "Taylor–Green vortex, Re 1600", "the high-order CFD workshop's spectral run"
    for time, theirs in {2: 0.1239168, 3: 0.1230239}.items():
        yield compared(name, flow, f"mean energy at t = {time}", energy(time), theirs, source, 1e-3)
    yield compared(name, flow, "energy lost by t = 2", 0.125 - energy(2), 0.125 - 0.1239168, source, 2e-2)


def beltrami() -> Rows:
    a, d, nu = np.pi / 4, np.pi / 2, 0.1

    def exact(x, y, z, t):
        def along(x, y, z):
            return -a * (np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y))

        return np.exp(-nu * d**2 * t) * np.array([along(x, y, z), along(y, z, x), along(z, x, y)])

    mesh, time = pgradiv.box([-1] * 3, [1] * 3, [15] * 3), Time(1, initial=lambda x, y, z: exact(x, y, z, 0))
    flow = solved(mesh, {"all": Velocity(exact, "x == x")}, viscosity=nu, time=time)
    velocity = exact(*flow.coordinates.T, 1).T
    pressure = -(velocity**2).sum(axis=1) / 2
    misses = np.abs(flow.velocity - velocity).max() / np.abs(velocity).max()
    name = "Ethier and Steinman's flow, ν = 0.1, t = 1"
    yield compared(name, flow, "largest velocity error, over the speed", misses, 0, "exact", 1e-3)
    misses = np.std(flow.pressure - pressure) / np.ptp(pressure)
    yield compared(name, flow, "rms pressure error, over its range", misses, 0, "exact", 1e-3)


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
        yield compared(name, flow, f"frequency {index}", ours.imag, theirs.imag, source, 1e-2)
        # Later codes differ from the source by up to 0.005, which is much of the smallest rate.
        tolerance = max(0.02, round(0.005 / theirs.real, 2))
        yield compared(name, flow, f"growth rate {index}", ours.real, theirs.real, source, tolerance)
