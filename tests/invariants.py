"""Random small cases, and what must not change their flow. As a script, it checks its seeds in parallel."""

import sys
from dataclasses import dataclass

import meshes
import numpy as np

import pgradiv
from pgradiv.runtime.parallel import global_max, global_sum


@dataclass
class Case:
    kind: str
    degree: int
    order: int
    is_closed: bool
    has_slip: bool

    @property
    def dim(self):
        return 3 if self.kind in meshes.SOLID else 2

    def solve(self, length=1.0, speed=1.0, density=1.0, turn=None, shift=0.0, offset=0.0, potential=0.0):
        """The solution, and its velocity back in the plain case's units and axes."""
        dim, turn = self.dim, np.eye(self.dim) if turn is None else turn

        def bent(points):  # walls too
            points = meshes.wavy(points)
            points[:, 1] *= 1 + 0.2 * np.sin(np.pi * points[:, 0])
            return points

        def plain(x):
            return np.tensordot(turn.T, np.array(x) / length - shift, 1)

        def inflow(*x):
            return np.multiply.outer(turn[:, 0], speed * (1 + plain(x)[1]))

        def phi(*x):
            return potential * (np.sin(plain(x)[0]) + plain(x)[1] ** 3 + 5 * plain(x)[-1])

        def gradient(*x):
            slopes = np.array([np.cos(plain(x)[0]), 3 * plain(x)[1] ** 2, 0 * x[0]][:dim])
            slopes[-1] += 5
            return potential / length * np.tensordot(turn, slopes, 1)

        size = 2 if dim == 3 and self.degree == 2 else 3 if dim == 3 else 5
        mesh = meshes.read(self.kind, size, self.order, lambda p: length * (bent(p) @ turn.T + shift))
        outlet = pgradiv.Outflow(lambda *x: offset + density * phi(*x))
        boundaries = dict.fromkeys(meshes.SIDES[: 2 * dim], pgradiv.Wall())
        boundaries |= {
            "xmin": pgradiv.Velocity(inflow),
            "xmax": pgradiv.Velocity(inflow) if self.is_closed else outlet,
        }
        boundaries |= {"ymin": pgradiv.Slip()} if self.has_slip else {}
        problem = pgradiv.define(
            mesh,
            viscosity=0.2 * length * speed,
            density=density,
            degree=self.degree,
            boundaries=boundaries,
            force=gradient if potential else None,
        )
        solution = pgradiv.solve(problem, rtol=1e-9)
        assert solution.converged, self
        probes = np.random.default_rng(0).uniform(0.1, 0.9, (20, dim))
        return solution, solution.evaluate(length * (probes @ turn.T + shift))[0] @ turn / speed


def check(seed):
    random = np.random.default_rng(seed)
    case = Case(meshes.KINDS[seed % 8], *(1 + random.integers(2, size=2)).tolist(), *(random.random(2) < 0.4))
    solution, velocity = case.solve()
    turn = np.linalg.qr(random.normal(size=(case.dim, case.dim)))[0]
    changes = {
        "units": dict(zip(("length", "speed", "density"), 10 ** random.uniform(-4, 4, 3))),
        "motion": {"turn": turn, "shift": 30.0},
        "offset": {"offset": 101325.0},
        "gradient": {"potential": 100.0},
    }
    for name, change in changes.items():
        other, its_velocity = case.solve(**change)
        assert global_max(solution.space.comm, np.abs(its_velocity - velocity)) < 2e-7, (name, case)
        assert name != "offset" or other.linear_iterations == solution.linear_iterations, case

    fluxes = solution.results["fluxes"]
    assert abs(fluxes["xmin"] + 1.5) < 1e-9 and abs(fluxes["xmax"] - 1.5) < 1e-8, case
    # The forces on the boundaries are the momentum that the flow loses.
    space, local = solution.space, solution.space.halo.extend(solution.velocity)
    carried = sum(
        (
            sum(
                u * du
                for u, du in zip(cells.values(cells.gather(local)), cells.gradients(cells.gather(local)))
            )
            * cells.dx
        ).sum(axis=(1, 2))
        for cells in space.cells
    )
    imbalance = np.sum(list(solution.results["forces"].values()), axis=0) + global_sum(space.comm, carried)
    assert np.abs(imbalance).max() < 1e-6, (imbalance, case)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        check(int(argument))
