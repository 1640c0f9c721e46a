from dataclasses import replace

import meshes
import numpy as np
import pytest
from support import DATA

import pgradiv
from pgradiv import (
    Flux,
    Material,
    Outflow,
    Periodic,
    Scalar,
    Slip,
    Time,
    Transfer,
    Value,
    Velocity,
    Wall,
    Zone,
)
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms import TERMS
from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.corners import CornerConservation
from pgradiv.equations.terms.load import Load
from pgradiv.equations.terms.pressure_inlet import PressureInlet
from pgradiv.equations.terms.reentry import Reentry
from pgradiv.equations.terms.rigid import RigidBrake
from pgradiv.equations.terms.stokes import Incompressibility
from pgradiv.equations.terms.streamline import Conservation, Streamline
from pgradiv.equations.terms.transport import Diffusion, Reactions
from pgradiv.equations.terms.upwinding import Upwinding
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.operators import CoupledOperator, NestedOperator


def with_everything(kind, degree, viscosity):
    """Between them, these and the reactor have every term."""
    mesh = meshes.read(kind, 2, 2, lambda points: meshes.wavy(points) + 0.1 * points[:, ::-1] ** 2 + 1)
    boundaries = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall())
    boundaries |= {
        "xmin": Velocity([1, 0, 1]),
        "xmax": Outflow("y", backflow=True, level="mean"),
        "ymax": Slip(),
    }
    heat = {"xmin": Value("y"), "ymin": Flux(1), "ymax": Transfer("x", 2)}
    return pgradiv.define(
        mesh,
        viscosity=viscosity,
        degree=degree,
        boundaries=boundaries,
        force=["y", "x*y", 0],
        drag="x",
        axisymmetric=mesh.dim == 2,
        scalars={"heat": Scalar(0.05, heat, source="x", buoyancy=[1, 2, 3][: mesh.dim])},
    )


def reactor(material):
    foam = Zone(where="x < 0.5", inertial_drag=2, scalars={"a": Material(diffusivity=0.3)})
    return pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [4, 2]),
        viscosity="0.1*exp(a/9)",
        boundaries={
            "xmin": Periodic("xmax", flow_rate=1),
            "ymin": Velocity([0, 1]),
            "ymax": Outflow(resistance=3),
            "branch": Outflow(where="y == 1 and x < 0.5", share=0.4),
        },
        scalars={
            "a": Scalar(material.format("b"), {"ymin": Value(1), "ymax": Flux("-a*b")}, source="-a^2*b + u"),
            "b": Scalar(None, {"ymin": Value(2)}, source="a*b", conductivity=2, capacity=3),
        },
        zones={"foam": replace(foam, scalars=foam.scalars | {"b": Material(capacity=material.format("a"))})},
        time=Time(1),
    )


def cornered():
    mesh, heat = pgradiv.read_mesh(DATA / "books/duct3.msh"), Scalar(1, {"in": Value(0)})
    boundaries = {
        "in": Velocity([1, 0, 0], "x < 1e-6"),
        "out": Outflow(where="x > 1.999"),
        "walls": Wall(rest=True),
    }
    return pgradiv.define(mesh, viscosity=1, boundaries=boundaries, scalars={"heat": heat})


def exchanger():
    """Two fluids with a solid between them."""
    oil = Zone(where="y > 2/3", scalars={"heat": Material(conductivity=1, capacity="2 + heat^2")})
    return pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 3]),
        viscosity=1,
        boundaries={
            "in": Velocity([1, 0], where="x == 0 and not 1/3 < y < 2/3"),
            "out": Outflow(where="x == 1 and not 1/3 < y < 2/3"),
            "walls": Wall(rest=True),
        },
        scalars={"heat": Scalar(None, {"in": Value("y")}, conductivity=2, capacity=3)},
        zones={"oil": oil, "sheet": Zone(solid=True, where="1/3 < y < 2/3")},
    )


def between_pressures():
    mesh = meshes.read("mixed", 2, 2, lambda points: meshes.wavy(points) + 0.1 * points[:, ::-1])
    boundaries = {"xmin": Outflow(1), "xmax": Outflow(), "walls": Wall(rest=True)}
    return pgradiv.define(mesh, viscosity=1, boundaries=boundaries)


def frictionless():
    boundaries = {"xmin": Periodic("xmax"), "walls": Slip(rest=True)}
    return pgradiv.define(pgradiv.box([0, 0], [1, 1], [3, 2]), viscosity=1, boundaries=boundaries)


def product_and_difference(equations, term, random):
    """Return a term's linearisation times a random direction, and its residual's slope that way."""
    state, anchor, direction = random.normal(size=(3, *equations.rest().shape))
    flow = Flow(state, replace(equations.parameters, mass_shift=3.0, upwinding=0.25), anchor=anchor)
    flow = replace(flow, lumped_anchor={"none of them": 0.0})  # Without a past, outlets would be steady.
    if type(term) is RigidBrake:  # It acts only in a steady flow.
        flow = Flow(state, equations.parameters)
    # These hold the wind or the pressure fixed, or leave the pressure to whoever transposes B.
    if type(term) in (Upwinding, PressureInlet):
        flow = replace(flow, wind=1 + anchor[:, equations.layout.velocity] / 3)
    if type(term) in (Conservation, CornerConservation, Incompressibility):
        direction[:, equations.layout.pressure] = 0
    if type(term) is Conservation:
        term.problem = replace(term.problem, scalars={"heat": Scalar(1)})
    product, difference = np.zeros((2, *state.shape))
    # `Reactions` linearises the source, which is in the residual of `Diffusion`.
    pair = [other for other in equations.terms if type(other) in (Diffusion, Reactions)]
    terms = pair if term in pair else [term]
    for row, column, entries, factor in (b for t in terms for b in t.linearisation(equations.sample(flow))):
        product[:, row] += factor * (equations.space.graph.local_matrix(entries) @ direction[:, column])
    if term.has_far_coupling:
        term.add_far_coupling(equations.sample(flow), direction, product)
    for left, right in term.low_rank(equations.sample(flow)):
        product += np.vdot(right, direction) * left
    for sign in (-1, 1):
        difference *= -1
        terms[0].add_residual(
            equations.sample(replace(flow, state=state + sign * 1e-6 * direction)), difference
        )
    return product, difference / 2e-6


def test_every_linearisation_matches_finite_differences():
    random, active = np.random.default_rng(0), set()
    for problem in [
        with_everything("mixed", 2, 0.1),
        with_everything("mixed", 2, pgradiv.CarreauYasuda(1, 0.01, 2, 0.4)),
        with_everything("hybrid", 1, 0.1),
        with_everything("wedge", 2, pgradiv.PowerLaw(0.1, 1.5)),
        reactor("1 + x"),
        *(varying := [reactor("1 + {}^2"), exchanger()]),
        cornered(),
        between_pressures(),
        frictionless(),
    ]:
        equations = Equations(problem)
        for term in equations.terms:
            holds_materials = type(term) in (Streamline, Conservation, CornerConservation, Reentry)
            if holds_materials and any(problem is other for other in varying):
                continue
            product, difference = product_and_difference(equations, term, random)
            assert np.abs(product - difference).max() <= 1e-7 * np.abs(product).max(), term
            if product.any():
                active.add(type(term))
    assert active == set(TERMS) - {Load}  # which does not depend on the state


@pytest.mark.parametrize("kind", ["mixed", "hybrid"])
def test_a_pressure_inlet_acts_only_on_the_velocity_along_it(kind):
    mesh = meshes.read(kind, 2, 2, lambda points: meshes.wavy(points) + 0.1 * points[:, ::-1])
    boundaries = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall()) | {"xmin": Outflow(1), "xmax": Outflow()}
    equations = Equations(pgradiv.define(mesh, viscosity=1, boundaries=boundaries))
    term, state = equations.term(PressureInlet), np.random.default_rng(0).normal(size=equations.rest().shape)
    normal = np.linalg.inv(np.eye(mesh.dim) + 0.1 * np.eye(mesh.dim)[::-1])[0]
    flow = equations.sample(Flow(state, equations.parameters, wind=normal + 0 * state[:, :-1]))
    residual, product = np.zeros((2, *state.shape))
    term.add_residual(flow, residual)
    Term.add_residual(term, flow, product)
    assert residual == pytest.approx(product) and np.abs(residual).max() > 0.01
    assert residual[:, :-1] @ normal == pytest.approx(0 * state[:, 0], abs=1e-12)


@pytest.mark.parametrize("smoothed", [False, True])
@pytest.mark.parametrize("kind", [NestedOperator, CoupledOperator])
@pytest.mark.parametrize(("name", "degree"), [("step", 1), ("step", 2), ("cavity3d", 1), ("cavity3d", 2)])
def test_the_operators_match_finite_differences(name, degree, kind, smoothed):
    equations = Equations(pgradiv.builtin(name, Re=50, h=1 / 2, degree=degree, stretch=2))
    state, direction = np.random.default_rng(0).normal(size=(2, *equations.rest().shape))
    equations.constraints.project(direction)
    direction[0, -1] = 0  # where a factorisation pins the pressure
    level = MeshLevel(equations, smoothed=smoothed)
    level.linearise(Flow(state, equations.parameters))
    operator = kind(level)
    with operator.vectors() as (given, product):
        operator.write(given, direction)
        operator.matrix.mult(given, product)
        computed = operator.read(product)
    operator.destroy()
    ahead, behind = (
        equations.residual(Flow(state + s * direction, equations.parameters)) for s in (1e-4, -1e-4)
    )
    assert np.abs(computed - (ahead - behind) / 2e-4).max() < 1e-9
