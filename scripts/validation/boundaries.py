"""Flow rates, periodic cells, swirl, and the FDA's nozzle."""

from pathlib import Path

import gmsh
import numpy as np

import pgradiv
from pgradiv import FlowRate, Outflow, Periodic, Report, Velocity, Wall
from validation.common import Rows, case, compared, shape, solved

DUCTS = {1: 14.22708, 0.5: 15.54806, 0.25: 18.23278}  # Fanning's f Re, by aspect ratio
CYLINDER_ARRAYS = {0.05: 15.56, 0.1: 24.83}  # F/(μ U), by solid fraction
SPHERE_ARRAYS = {0.027: 2.008, 0.064: 2.810, 0.125: 4.292, 0.216: 7.442, 0.343: 15.4}  # F/(6 π μ a U)
COUETTE_TORQUE = -16 * np.pi / 3  # on a unit cylinder that turns at a unit rate in one twice as wide


def duct(aspect: float, cells: int, degree: int = 2) -> tuple[pgradiv.Solution, float]:
    """With f Re over the inlet's mean pressure."""
    boundaries = {"xmin": FlowRate(aspect), "xmax": Outflow(), "walls": Wall("0 < x < 1")}
    mesh = pgradiv.box((0, 0, 0), (1, 1, aspect), (cells, cells, cells))
    return solved(mesh, boundaries, viscosity=1, degree=degree), (2 * aspect / (1 + aspect)) ** 2 / 2


def ducts() -> Rows:
    for aspect, reference in DUCTS.items():
        flow, factor = duct(aspect, 12)
        ours = factor * flow.results["mean_pressures"]["xmin"]
        yield compared(f"Duct, aspect {aspect}", flow, "f Re", ours, reference, "Shah and London 1978", 1e-3)
    boundaries = {"inlet": FlowRate(np.pi), "outlet": Outflow(), "wall": Wall()}
    flow, name = solved(shape("pipe"), boundaries, viscosity=0.1), "Pipe, tetrahedra, Re 20"
    yield compared(name, flow, "f Re", 10 * flow.results["mean_pressures"]["inlet"], 16, "exact", 1e-3)
    shear = flow.wall_shear_stress[np.hypot(*flow.coordinates[:, 1:].T) > 1 - 1e-6, 0]
    worst = shear[np.abs(shear - 0.4).argmax()]
    yield compared(name, flow, "wall shear at the worst node", worst, 0.4, "exact", 1e-2)


def array_of(dim: int, fraction: float, size: float = 1.0, degree: int = 2) -> tuple[pgradiv.Solution, float]:
    """With the tabulated value times the flux."""
    radius = (fraction / np.pi) ** 0.5 if dim == 2 else (0.75 * fraction / np.pi) ** (1 / 3)
    boundaries = {f"low{axis}": Periodic(f"high{axis}") for axis in range(dim)} | {"obstacle": Wall()}
    mesh = shape("disc-cell" if dim == 2 else "ball-cell", size, degree, radius=radius)
    flow = solved(mesh, boundaries, viscosity=100, force=(100, 0, 0)[:dim], degree=degree)
    return flow, 1 if dim == 2 else 1 / (6 * np.pi * radius)


def periodic_arrays() -> Rows:
    kinds = (
        (2, "Cylinders", CYLINDER_ARRAYS, "Sangani and Acrivos 1982"),
        (3, "Spheres", SPHERE_ARRAYS, "Zick and Homsy 1982"),
    )
    for dim, name, table, source in kinds:
        for fraction, reference in table.items():
            flow, factor = array_of(dim, fraction, 1 if dim == 2 else 0.75)
            drag = factor / flow.results["fluxes"]["high0"]
            yield compared(f"{name}, {fraction:.1%} solid", flow, "drag", drag, reference, source, 5e-3)


def ring(size: float = 1.0, degree: int = 2) -> pgradiv.Solution:
    boundaries, report = {"inner": Velocity(["-y", "x"]), "outer": Wall()}, Report(torques=["inner"])
    return solved(shape("ring", size, degree), boundaries, viscosity=1, degree=degree, report=report)


def couette() -> Rows:
    flow = ring()
    torque = flow.results["torques"]["inner"][2]
    yield compared("Couette flow, planar", flow, "torque", torque, COUETTE_TORQUE, "exact", 1e-3)
    boundaries = {"ymin": Velocity([0, 0, 1]), "ymax": Wall(), "xmin": Periodic("xmax")}
    mesh, report = pgradiv.box((0, 1), (1, 2), (4, 8)), Report(torques=["ymin"])
    flow = solved(mesh, boundaries, viscosity=1, axisymmetric=True, report=report)
    torque = flow.results["torques"]["ymin"][0]
    yield compared("Couette flow, axisymmetric", flow, "torque", torque, COUETTE_TORQUE, "exact", 1e-3)


def layered_nozzle() -> object:
    Path("squeezed.msh").write_bytes(shape("layered-nozzle").generated)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open("squeezed.msh")
    tags, points, _ = gmsh.model.mesh.getNodes()
    for tag, (x, y, z) in zip(tags, points.reshape(-1, 3)):
        gmsh.model.mesh.setNode(tag, (x * (2 + max(x, 0) / 20), y, z), ())
    gmsh.write("nozzle.msh")
    return pgradiv.read_mesh("nozzle.msh", scale=1e-3)


def nozzle() -> Rows:
    boundaries = {"inlet": FlowRate(5.20624e-6), "outlet": Outflow(), "wall": Wall()}
    flat = pgradiv.solve(case("nozzle"))
    solid = solved(layered_nozzle(), boundaries, viscosity=0.0035 / 1056, density=1056)
    stations = np.linspace(-0.088, 0.08, 85)
    theirs, ours = (
        flow.evaluate(np.outer(stations, np.eye(dim)[0]))[0][:, 0] for flow, dim in ((flat, 2), (solid, 3))
    )
    name, source, worst = (
        "FDA nozzle, Re 500, prism layers",
        "our axisymmetric run",
        abs(ours / theirs - 1).argmax(),
    )
    row = compared(name, solid, "speed on the axis, where worst", ours[worst], theirs[worst], source, 0.02)
    yield row | {"axis": np.round([stations, theirs, ours], 5).tolist()}
    drops = (flow.results["mean_pressures"]["inlet"] for flow in (solid, flat))
    yield compared(name, solid, "pressure drop", *drops, source, 0.02)
