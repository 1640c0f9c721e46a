"""Random channel flows with two features each, and what must hold for all of them.

As a script it checks the seeds from its first argument up to its second, and lists those that fail.
"""

import sys
import traceback
from dataclasses import dataclass, replace
from itertools import combinations

import meshes
import numpy as np

import pgradiv
from pgradiv import (
    CarreauYasuda,
    Entering,
    FlowRate,
    Outflow,
    Periodic,
    Scalar,
    Slip,
    Time,
    Value,
    Velocity,
    Wall,
)

FEATURES = ("time", "scalar", "buoyancy", "drag", "law", "axis", "periodic", "slip", "pressure")
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair != ("periodic", "pressure")]


@dataclass(frozen=True)
class Channel:
    """2 long and 1 wide, with a mean speed of about 1 or less. Each coefficient is drawn from six decades."""

    features: tuple
    degree: int
    kind: str
    viscosity: float
    diffusivity: float
    drag: float
    lift: float
    relaxation: float

    @classmethod
    def drawn(cls, seed):
        random, features = np.random.default_rng(seed), PAIRS[seed % len(PAIRS)]
        kinds = [
            "quad",
            "triangle",
            "mixed",
            *["hexahedron", "tetra"] * ("axis" not in features and seed % 3 == 0),
        ]
        viscosity = 10 ** random.uniform(-1.5, 4.5)
        drag, lift, diffusivity, relaxation = 10 ** (random.uniform(0, 6, 4) + [-1, -6, -2.5, -3])
        kind = str(random.choice(kinds))
        return cls(
            features,
            1 + seed // len(PAIRS) % 2,
            kind,
            viscosity,
            diffusivity,
            viscosity * drag,
            lift,
            relaxation,
        )

    def __contains__(self, feature):
        return feature in self.features

    @property
    def dim(self):
        return 3 if self.kind in meshes.SOLID else 2

    @property
    def slowest_time(self):
        diffusing = 1 / self.diffusivity if "scalar" in self or "buoyancy" in self else 0
        return max(4 / self.viscosity, diffusing, 1e-3)

    def problem(self, length=1.0, speed=1.0, density=1.0, unit=1.0, zero=0.0, wall=None, time=None):
        """In these units. The scalar is `zero` plus `unit` times the plain one."""
        dim, wall, nu = self.dim, wall or Wall(), self.viscosity * length * speed
        cells = {(2, 1): 16, (2, 2): 8, (3, 1): 6, (3, 2): 3}[dim, self.degree]
        stretch = length * np.array([2, 1, 1][:dim])
        mesh = meshes.read(self.kind, cells, mapping=lambda points: stretch * meshes.wavy(points))
        boundaries = dict.fromkeys(meshes.SIDES[2 : 2 * dim], wall)
        boundaries |= {"ymin": Slip()} if "slip" in self or "axis" in self else {}
        boundaries |= {"ymax": Slip()} if "slip" in self and "axis" in self else {}
        along = np.eye(dim)[0]
        gradient = (3 * self.viscosity + self.drag * ("drag" in self)) * speed**2 / length
        keys = {"density": density, "degree": self.degree, "axisymmetric": "axis" in self, "time": time}
        if "periodic" in self:
            boundaries["xmin"], keys["force"] = Periodic("xmax"), list(gradient * along)
        else:
            inlet = FlowRate(speed * length ** (2 if dim == 3 or "axis" in self else 1))
            boundaries["xmin"] = Outflow(2 * length * density * gradient) if "pressure" in self else inlet
            boundaries["xmax"] = Outflow(level="mean")
        if "drag" in self:
            keys["drag"] = lambda x, y, *_: (
                self.drag * speed / length * (1 + np.sin(np.pi * x / length) * y / length / 2)
            )
        if "scalar" in self or "buoyancy" in self:
            given = {"ymax": Value(lambda x, *_: zero + unit * np.sin(np.pi * x / length / 2) ** 2)}
            if "periodic" not in self:
                given["xmin"] = (Entering if "pressure" in self else Value)(zero)
            force = self.lift * (1 + 10 * self.viscosity) * speed**2 / length / unit
            upward = (
                list(force * (along if "axis" in self else np.eye(dim)[1])) if "buoyancy" in self else None
            )
            kappa = self.diffusivity * length * speed
            keys["scalars"] = {"c": Scalar(kappa, given, initial=zero, buoyancy=upward, reference=zero)}
        law = CarreauYasuda(nu, nu / 3, self.relaxation * length / speed, 0.5)
        return pgradiv.define(mesh, viscosity=law if "law" in self else nu, boundaries=boundaries, **keys)

    def solve(self, length=1.0, speed=1.0, unit=1.0, zero=0.0, end=None, step=None, **keys):
        """The solution, and its velocity and scalar at fixed places in the plain units."""
        time = end and Time(end * length / speed, step and step * length / speed)
        problem = self.problem(length, speed, unit=unit, zero=zero, time=time, **keys)
        solution = pgradiv.solve(problem, **({} if end else {"rtol": 1e-9}))
        assert solution.converged
        places = length * np.random.default_rng(0).uniform(0.05, 0.95, (30, self.dim)) * [2, 1, 1][: self.dim]
        values = [*solution.evaluate(places)[0].T / speed]
        values += [(solution.evaluate_scalar(name, places) - zero) / unit for name in solution.scalars]
        return solution, np.array(values)


def check(seed):
    case, random = Channel.drawn(seed), np.random.default_rng(seed + 1)
    steady, values = case.solve()
    size = np.abs(values).max()

    units = dict(zip(("length", "speed", "density", "unit"), 10 ** random.uniform(-3, 3, 4)))
    units["zero"] = 300 * units["unit"]
    resting = Velocity([0] * case.dim)
    if "time" in case:
        end = min(1.0, 3 / case.viscosity)
        (plain, expected), *others = (case.solve(end=end, **keys) for keys in ({}, units, {"wall": resting}))
        for other, found in others:
            assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max(), "units or walls, in time"
            assert abs(other.results["time"]["steps"] - plain.results["time"]["steps"]) <= 1, "steps"
        settled = case.solve(end=30 * case.slowest_time, step=case.slowest_time)[1]
        assert np.abs(settled - values).max() < 1e-3 * size, "a run in time ends at the steady flow"
    assert np.abs(case.solve(**units)[1] - values).max() < 1e-6 * size, "units"
    assert np.abs(case.solve(wall=resting)[1] - values).max() < 1e-6 * size, "a wall is a velocity of 0"

    warnings = " ".join(steady.results["warnings"])
    for name, field in steady.scalars.items():
        fluxes = np.array([*steady.results["scalars"][name]["fluxes"].values()])
        assert abs(fluxes.sum()) < 1e-6 * np.abs(fluxes).sum() + 1e-9 * case.diffusivity, "conservation"
        assert (field.min() > -0.1 and field.max() < 1.1) or "outside the range" in warnings, "bounds"
    assert (
        abs(flux_at(steady, 1.13) / -steady.results["fluxes"]["xmin"] - 1) < 0.05 or "carries" in warnings
    ), "flux"

    if case.dim == 2:
        other = replace(case, degree=3 - case.degree).solve()[0]
        bars = [pgradiv.estimate(flow)["kinetic_energy"] for flow in (steady, other)]
        difference = abs(steady.results["kinetic_energy"] - other.results["kinetic_energy"])
        assert None in bars or difference <= sum(bars), "the degrees agree within their bars"


def flux_at(solution, x):
    dim = solution.space.dim
    across = np.array(np.meshgrid(*[(np.arange(60) + 0.5) / 60] * (dim - 1))).reshape(dim - 1, -1)
    speeds = solution.evaluate(np.column_stack([np.full(across.shape[1], x), *across]))[0][:, 0]
    return np.mean(speeds * (2 * np.pi * across[0] if solution.space.is_axisymmetric else 1))


if __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except Exception:
            failures += 1
            print(
                seed, Channel.drawn(seed), *traceback.format_exc().splitlines()[-4:], sep="\n    ", flush=True
            )
    sys.exit(f"{failures} seeds failed" if failures else 0)
