"""Problems that have every term between them, and the tests of their Jacobian that also run under mpiexec."""

from dataclasses import replace

import meshes
import numpy as np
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
    Windkessel,
    Zone,
)
from pgradiv.equations.flow import Flow
from pgradiv.equations.jacobian import Jacobian
from pgradiv.equations.system import Equations
from pgradiv.equations.terms import TERMS
from pgradiv.equations.terms.load import Load
from pgradiv.runtime.parallel import global_max, global_sum


def with_everything(kind, degree, viscosity):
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
            "ymax": Outflow(windkessel=Windkessel(3, 0.2, 5)),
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


def problems():
    yield with_everything("mixed", 2, 0.1)
    yield with_everything("mixed", 2, pgradiv.CarreauYasuda(1, 0.01, 2, 0.4))
    yield with_everything("hybrid", 1, 0.1)
    yield with_everything("wedge", 2, pgradiv.PowerLaw(0.1, 1.5))
    yield from (reactor("1 + x"), reactor("1 + {}^2"), exchanger(), cornered())
    yield from (between_pressures(), frictionless())


def noise(equations, seed):
    """Return a random state that is the same on any partition."""
    space = equations.space
    whole = np.random.default_rng(seed).normal(size=(space.node_count, equations.layout.size))
    return whole[space.numbering.natural_index[: space.owned_count]]


def flows(equations):
    """Yield a random flow in a time step, and a steady one that enters through its low side."""
    state, parameters = noise(equations, 0), replace(equations.parameters, mass_shift=3.0, upwinding=0.25)
    # Without a past, outlets would be steady.
    yield Flow(state, parameters, anchor=noise(equations, 1), lumped_anchor={"none of them": 0.0})
    yield Flow(state + 2 * np.eye(equations.layout.size)[0], equations.parameters)


def check(equations, flow):
    """Hold the Jacobian to the residual's differences, and to its transpose. Return its product."""
    comm, direction, other = equations.comm, noise(equations, 2), noise(equations, 3)
    product = Jacobian(equations, flow)(direction)
    ahead, behind = (
        equations.full_residual(replace(flow, state=flow.state + step * direction)) for step in (1e-6, -1e-6)
    )
    names = [type(term).__name__ for term in equations.terms]
    assert global_max(comm, np.abs(product - (ahead - behind) / 2e-6)) <= 1e-7 * global_max(
        comm, np.abs(product)
    ), names
    transposed = Jacobian(equations, replace(flow, is_adjoint=True))(other)
    one, two, size = global_sum(
        comm, np.array([np.vdot(product, other), np.vdot(direction, transposed), np.abs(product).sum()])
    )
    assert abs(one - two) <= 1e-13 * size, names
    return product


def check_every_term():
    """Check the whole Jacobian, and then each term's alone, as a large term hides a small one's fault."""
    active = set()
    for problem in problems():
        for equations in Equations(problem).parts:
            terms, equations.fused = equations.terms, None
            # `Reactions` linearises the source, which is in the residual of `Diffusion`.
            pair = [term for term in terms if type(term).__name__ in ("Diffusion", "Reactions")]
            for equations.terms in (terms, pair, *([term] for term in terms if term not in pair)):
                for flow in flows(equations):
                    if (
                        global_max(equations.comm, np.abs(check(equations, flow))) > 0
                        and equations.terms is not terms
                    ):
                        active |= set(map(type, equations.terms))
    assert active == set(TERMS) - {Load}, set(TERMS) - active  # The load does not depend on the state.


if __name__ == "__main__":
    check_every_term()
