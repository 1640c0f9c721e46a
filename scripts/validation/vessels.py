"""Pulsatile inflows, lumped outlets and the wall's indices, against exact solutions."""

from pathlib import Path

import numpy as np
from scipy.special import jv

import pgradiv
from pgradiv import FlowRate, Outflow, Time, Wall, Windkessel
from validation.common import Rows, compared, solved

_DENSITY, _VISCOSITY, _RADIUS, _LENGTH = 1.06, 0.04, 0.3, 3.0  # in cgs units; the viscosity is dynamic
_MEAN, _SWING, _OMEGA = 2.2, 2.5, 2 * np.pi
_BED = Windkessel(1000, 1e-4, 1000)


def womersley_solution(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outlet's pressure, the pipe's pressure drop and the wall shear stress."""
    argument = 1j**1.5 * _RADIUS * np.sqrt(_OMEGA * _DENSITY / _VISCOSITY)
    lag = 2 * jv(1, argument) / (argument * jv(0, argument))
    bed = _BED.proximal + _BED.distal / (1 + 1j * _OMEGA * _BED.time_constant)
    pipe = 1j * _OMEGA * _DENSITY * _LENGTH / (np.pi * _RADIUS**2 * (1 - lag))
    wave, poiseuille = _SWING * np.exp(1j * _OMEGA * times), 8 * _VISCOSITY * _MEAN / (np.pi * _RADIUS**4)
    return (
        (_BED.proximal + _BED.distal) * _MEAN + (bed * wave).imag,
        poiseuille * _LENGTH + (pipe * wave).imag,
        poiseuille * _RADIUS / 2 + (pipe * wave * _RADIUS * lag / (2 * _LENGTH)).imag,
    )


def womersley_pipe(mesh: object, **keys: object) -> pgradiv.Solution:
    start, end = np.zeros(mesh.dim), _LENGTH * np.eye(mesh.dim)[0]
    inside = 0.1 * np.eye(mesh.dim)[1]
    boundaries = {
        "inlet": FlowRate(f"{_MEAN} + {_SWING}*sin(2*pi*t)", "womersley", near=start + inside),
        "outlet": Outflow(windkessel=_BED, backflow=False, near=end + inside),
        "wall": Wall(rest=True),
    }
    return solved(
        mesh, boundaries, viscosity=_VISCOSITY / _DENSITY, density=_DENSITY, time=Time(period=1), **keys
    )


def _rows(title: str, flow: pgradiv.Solution, tolerance: float, of_osi: float) -> Rows:
    history, wall = flow.history, flow.results["averages"]["walls"]["wall"]
    last = history["time"] > flow.time - 1
    outlet, drop, _ = womersley_solution(history["time"][last])
    inlet_pressure, outlet_pressure = (history[f"mean_pressure_{name}"][last] for name in ("inlet", "outlet"))
    pairs = {
        "outlet pressure": (outlet_pressure, outlet),
        "pressure drop": (inlet_pressure - outlet_pressure, drop),
    }
    for name, (ours, exact) in pairs.items():
        error = np.abs(ours - exact).max() / np.abs(exact).max()
        yield compared(title, flow, f"{name}: worst error over its peak", error, 0, "exact", tolerance)
    stress = womersley_solution(np.arange(100_000) / 100_000)[2]
    tawss = np.abs(stress).mean()
    yield compared(title, flow, "TAWSS", wall["tawss"]["mean"], tawss, "exact", tolerance)
    osi = (1 - abs(stress.mean()) / tawss) / 2
    yield compared(title, flow, f"OSI less {osi:.6f}", wall["osi"]["mean"] - osi, 0, "exact", of_osi)


def womersley() -> Rows:
    flow = womersley_pipe(pgradiv.box((0, 0), (_LENGTH, _RADIUS), (20, 24)), axisymmetric=True)
    yield from _rows("Womersley's pipe with a Windkessel, axisymmetric", flow, 2e-3, 0.002)


def womersley_in_3d() -> Rows:
    import gmsh

    gmsh.initialize()
    gmsh.model.occ.addCylinder(0, 0, 0, _LENGTH, 0, 0, _RADIUS)
    gmsh.model.occ.synchronize()
    gmsh.write("pipe.step")
    yield from _rows("The same in 3D, from STEP", womersley_pipe(pgradiv.read_mesh("pipe.step")), 0.02, 0.01)


def branches() -> Rows:
    """Two channels leave one junction. Their lengths differ by 4, and all else is alike."""
    Path("tee.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {-4, 0, 0, 12, 1}; Rectangle(2) = {-0.5, -3, 0, 1, 3};\n'
        "BooleanUnion{ Surface{1}; Delete; }{ Surface{2}; Delete; } Mesh.MeshSizeMax = 0.08;\n"
    )
    mesh, per_length = pgradiv.read_mesh("tee.geo"), 12  # Poiseuille's resistance

    large = 1e4 * 8 * per_length
    for title, short, long, exact in (
        # This resistance makes up for the shorter length, which leaves the junction symmetric.
        ("Two branches, balanced by a resistance", {"resistance": 4 * per_length}, {}, 0.5),
        (
            "The same, with resistances 10⁴ times their own",
            {"resistance": large},
            {"resistance": 3 * large},
            0.75,
        ),
        ("The same, with a share", {"share": 0.34}, {}, 0.34),
    ):
        boundaries = {"inlet": FlowRate(1, near=(0, -3)), "wall": Wall(rest=True)}
        boundaries |= {"short": Outflow(near=(-4, 0.5), **short), "long": Outflow(near=(8, 0.5), **long)}
        flow = solved(mesh, boundaries, viscosity=1)
        yield compared(
            title, flow, "the short one's share", flow.results["fluxes"]["short"], exact, "exact", 1e-3
        )
