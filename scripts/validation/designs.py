"""Derivatives and best designs, against exact ones or on a mesh of their own."""

from pathlib import Path

import numpy as np

import pgradiv
from pgradiv import Design, Velocity, Wall
from validation.common import ROOT, Rows, compared

_MMHG = 133.322387415


def _spheroid(**shape: float) -> pgradiv.Problem:
    """Its drag is given over that of the unit sphere in unbounded Stokes flow."""
    mesh = pgradiv.read_mesh(Path(__file__).parent / "shapes/spheroid.geo", shape=shape)
    boundaries, drag = {"body": Wall(), "far": Velocity([1, 0])}, {"drag": "force_x(body)/(6*pi*1e8)"}
    return pgradiv.define(mesh, viscosity=1e8, boundaries=boundaries, axisymmetric=True, quantities=drag)


def sphere_in_a_sphere() -> Rows:
    flow = pgradiv.derivatives(lambda radius: _spheroid(volume=radius**3, far=1), at={"radius": 0.5})
    slope = flow.results["derivatives"]["radius"]["quantities"]["drag"]
    exact = 7.294118 + 0.5 * 46.56055  # The drag is the radius times K.
    yield compared("Sphere in a sphere", flow, "the drag by the radius", slope, exact, "exact", 0.005)


def spheroid() -> Rows:
    flow = pgradiv.optimize(_spheroid, Design({"aspect": (1, 4)}, minimize="drag"), start={"aspect": 1.1})
    found = flow.results["design"]
    title = f"Prolate spheroid of least drag, in {found['solves']} solves"
    yield compared(title, flow, "aspect", found["parameters"]["aspect"], 1.952, "Oberbeck", 0.03)
    yield compared(title, flow, "drag over the sphere's", found["objective"], 0.955510, "Oberbeck", 0.005)


def splitter() -> Rows:
    flow = pgradiv.optimize(ROOT / "runs/splitter.toml")
    title = f"`runs/splitter.toml`, in {flow.results['design']['solves']} solves"
    shares = (
        np.array([flow.results["fluxes"][f"out{n}"] for n in (1, 2, 3, 4)]) / -flow.results["fluxes"]["inlet"]
    )
    for name, share in (("least", shares.min()), ("greatest", shares.max())):
        yield compared(title, flow, f"{name} share, on a fresh mesh", share, 0.25, "required", 0.005)


def tuning() -> Rows:
    flow = pgradiv.optimize(ROOT / "runs/tuning.toml")
    title, found = (
        f"`runs/tuning.toml`, in {flow.results['design']['solves']} runs",
        flow.results["quantities"],
    )
    for name, unit, wanted in (("systolic", _MMHG, 120), ("diastolic", _MMHG, 80), ("split", 1, 0.7)):
        yield compared(title, flow, name, found[name] / unit, wanted, "required", 0.01)
