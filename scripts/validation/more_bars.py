"""Error bars on the meshes that we make of shapes, on eigenvalues, and in time."""

import numpy as np

import pgradiv
from pgradiv import FlowRate, Outflow, Periodic, Region, Report, Slip, Time, Velocity, Wall
from validation import vessels
from validation.bars import pairs
from validation.common import Rows, case, solved
from validation.solids import export


def bars_on_shapes() -> Rows:
    """All are too large for the richer space, so they are meshed again."""
    export("pipe", "occ.addCylinder(0, 0, 0, 5, 0, 0, 0.5)")
    boundaries = {
        "in": FlowRate(np.pi / 4, near=(0, 0, 0)),
        "out": Outflow(near=(5, 0, 0)),
        "wall": Wall(rest=True),
    }
    keys = {
        "regions": {"cut": Region(point=(2.2, 0, 0), normal=(1, 0, 0))},
        "quantities": {"core": "flow_mean(u, cut)"},
    }
    exact = [
        (("mean_pressures", "in"), 1.6),
        (("walls", "wall", "mean"), 0.08),
        (("quantities", "core"), 4 / 3),
    ]
    for degree, size in ((1, 1.5), (1, 1), (2, 1.5), (2, 1)):
        mesh = pgradiv.read_mesh("pipe.step", degree=degree, mesh_size=size)
        yield from pairs(
            "Pipe from STEP", solved(mesh, boundaries, viscosity=0.01, degree=degree, **keys), exact
        )

    export("shell", "occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 0, 0.5))])")
    boundaries = {"ball": Wall(near=(0, 0, 0.5)), "outer": Velocity([1, 0, 0], near=(0, 0, 1))}
    drag = 3 * np.pi * 1e3 * 7.294118
    # The stream function is f(r) sin²θ, with these powers of r. The stress on the ball is μ f″ sin θ / r.
    powers = np.array([-1.0, 1, 2, 4])
    factors = np.linalg.solve([0.5**powers, powers * 0.5 ** (powers - 1), powers**0, powers], [0, 0, 0.5, 1])
    stress = 1e3 * factors @ (powers * (powers - 1) * 0.5 ** (powers - 3)) * np.pi / 4
    exact = [(("forces", "ball", 0), drag), (("walls", "ball", "mean"), stress)]
    for degree, size in ((1, 1.5), (2, 1.7), (2, 1.2)):
        mesh = pgradiv.read_mesh("shell.step", degree=degree, mesh_size=size)
        yield from pairs("Sphere in a sphere", solved(mesh, boundaries, viscosity=1e3, degree=degree), exact)


def bars_in_a_stream() -> Rows:
    export("ball", "occ.addSphere(0, 0, 0, 0.5)")
    boundaries = {"xmin": Velocity([1, 0, 0]), "xmax": Outflow(), "body": Wall(), "sides": Slip(rest=True)}
    box = {"lower": [-20, -20, -20], "upper": [30, 20, 20]}
    for degree, size, reynolds, drag in ((1, 1.3, 100, 1.089), (2, 1.3, 20, 2.721), (2, 1.3, 100, 1.089)):
        mesh = pgradiv.read_mesh("ball.step", fluid="around", domain=box, degree=degree, mesh_size=size)
        flow = solved(mesh, boundaries, viscosity=1 / reynolds, degree=degree)
        yield from pairs("Sphere in a stream", flow, [(("forces", "body", 0), drag * np.pi / 8)])


def bars_of_modes() -> Rows:
    for degree, cells in ((1, 24), (2, 6), (2, 12)):
        flow = solved(
            pgradiv.box((0, 0), (1, 1), (cells, cells)), {"all": Wall("x == x")}, viscosity=1, degree=degree
        )
        pgradiv.stability(flow, 2)
        exact = [(("eigenvalues", k, 0), -value) for k, value in enumerate((52.344691168, 92.124393972))]
        yield from pairs("Stokes modes", flow, exact)


def _womersley(title: str, mesh: object, **keys: object) -> Rows:
    _, drop, stress = vessels.womersley_solution(np.arange(100_000) / 100_000)
    tawss = np.abs(stress).mean()
    exact = [
        (("averages", "walls", "wall", "tawss", "mean"), tawss),
        (("averages", "walls", "wall", "osi", "mean"), (1 - abs(stress.mean()) / tawss) / 2),
        (("quantities", "peak"), drop.max()),
    ]
    peak = {"peak": "time_max(mean(pressure, inlet) - mean(pressure, outlet))"}
    yield from pairs(title, vessels.womersley_pipe(mesh, quantities=peak, **keys), exact)


def bars_in_time() -> Rows:
    for degree, cells in ((1, 12), (1, 30), (2, 4), (2, 8)):
        mesh = pgradiv.box((0, 0), (3, 0.3), (8 if degree == 2 else 40, cells))
        yield from _womersley("Womersley's pipe", mesh, axisymmetric=True, degree=degree)

    # Taylor and Green's vortex decays, and keeps its shape. A long step makes most of the error.
    start, decay = ["sin(x)*cos(y)", "-cos(x)*sin(y)"], np.exp(-2 * 0.1 * 3)
    exact = [
        (("kinetic_energy",), np.pi**2 / 4 * decay**2),
        (("probes", 0, "velocity", 0), np.sin(1) * np.cos(0.7) * decay),
    ]
    for degree, cells, step in ((1, 12, None), (1, 32, 0.3), (2, 4, None), (2, 10, 0.3), (2, 6, 0.1)):
        keys = {"time": Time(3, step, start), "report": Report(probes=[(1, 0.7)]), "degree": degree}
        flow = solved(
            pgradiv.box((0, 0), [np.pi] * 2, [cells] * 2), {"all": Slip("x == x")}, viscosity=0.1, **keys
        )
        yield from pairs("Decaying vortex", flow, exact)

    # A force starts the flow in a channel from rest.
    odd = np.pi * np.arange(1, 400, 2)
    fading = np.exp(-(odd**2) * 0.01 * 2)
    exact = [
        (("fluxes", "xmax"), (8 / odd**4 * (1 - fading)).sum() / 0.01),
        (("walls", "walls", "mean"), 0.5 - (4 / odd**2 * fading).sum()),
    ]
    for degree, cells, step in ((1, 16, None), (1, 40, 0.2), (2, 4, None), (2, 8, 0.1)):
        boundaries = {"xmin": Periodic("xmax"), "walls": Wall("y*(1 - y) == 0")}
        keys = {"time": Time(2, step), "force": (1, 0), "degree": degree}
        yield from pairs(
            "Starting channel",
            solved(pgradiv.box((0, 0), (1, 1), (4, cells)), boundaries, viscosity=0.01, **keys),
            exact,
        )


def bars_of_shedding() -> Rows:
    flow = pgradiv.solve(case("shedding", mesh_size=2))
    yield from pairs("Cylinder 2D-2", flow, [(("time", "frequency"), 3.0184)])


def bars_in_time_in_3d() -> Rows:
    export("pipe", "occ.addCylinder(0, 0, 0, 3, 0, 0, 0.3)")
    for degree, size in ((1, 1.7), (2, 1.7)):
        mesh = pgradiv.read_mesh("pipe.step", degree=degree, mesh_size=size)
        yield from _womersley("Womersley's pipe from STEP", mesh, degree=degree)
