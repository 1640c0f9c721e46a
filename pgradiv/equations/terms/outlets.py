"""(π, v·n) on each outflow with a resistance, a Windkessel or a share. π is one number for the outlet.

With the outward flux Q, π is R Q for a resistance. A Windkessel has π = R_p Q + p_c − p_d, and
R_d C dp_c/dt = R_d Q − (p_c − p_d), which a time step makes a resistance too. A share s is held by a
resistance so large that Q − s × all that leaves must vanish.

Without a plain outflow, all π rise together to a level that moves no fluid, and that can be thousands of
times the pressure's differences. The state's pressure leaves it out, as it does the hydrostatic one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Multiplier, Term
from pgradiv.fem.normals import flux_shares
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import FlowRate, Outflow, Velocity
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.parallel import global_sum

LEVEL = "level"
_SHARE_STIFFNESS = 1e6  # over the vessel's own resistance. A share is met to about its inverse.
_POISEUILLE = 8  # a pipe's pressure gradient, over ν × its mean speed / its radius²


def pressure_key(name: str) -> str:
    return f"pressure at {name}"


def capacitor_key(name: str) -> str:
    return f"capacitor at {name}"


@dataclass
class _Law:
    """The outlets within one time step, or in a steady flow."""

    by_flux: Array  # how π changes with the flux of each open boundary
    resistances: Array
    weights: Array  # of the outlets in the level. All are 0 if there is none.
    memories: Array  # σ R_d C


class LumpedOutlets(Term):
    """Pressures and resistances here are over the density."""

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        super().__init__(problem, space, layout)
        self.outlets: dict[str, Outflow] = {n: c for n, c in problem.boundaries(Outflow) if c.is_lumped}
        others = [
            name for name, _ in problem.boundaries(Outflow | Velocity | FlowRate) if name not in self.outlets
        ]
        self._names, self._count = [*self.outlets, *others], len(self.outlets)
        self.proximal, self.distal = (
            np.array([c.resistances for c in self.outlets.values()]).T / problem.density
        )
        self.time_constants = np.array(
            [c.windkessel.time_constant if c.windkessel else 0 for c in self.outlets.values()]
        )
        self._shares = np.array([c.share or 0 for c in self.outlets.values()])
        self.has_plain = any(not c.is_lumped for _, c in problem.boundaries(Outflow))
        self._has_level = not self.has_plain and len(space.pieces) == 1
        self.areas = np.array([space.area(space.mesh.groups[name]) for name in self.outlets])

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(outflow.is_lumped for _, outflow in problem.boundaries(Outflow))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        values = flow.lumped or self.lumped(flow)
        self.add_load(np.array([values[pressure_key(name)] for name in self.outlets]), residual)

    def add_load(self, pressures: Array, residual: Array) -> None:
        nodes, weights = self._flux_weights
        residual[nodes, : self.space.dim] += (pressures @ weights[: self._count]).reshape(
            len(nodes), self.space.dim
        )

    def low_rank(self, flow: Sample) -> Iterator[tuple[Array, Array]]:
        (nodes, weights), law = self._flux_weights, self._law(flow.parameters.mass_shift)
        for own, row in zip(weights, law.by_flux):
            if row.any():
                pair = np.zeros((2, *flow.state.shape))
                pair[:, nodes, : self.space.dim] = np.reshape(
                    [own, row @ weights], (2, len(nodes), self.space.dim)
                )
                yield pair[0], pair[1]

    def lumped(self, flow: Sample) -> dict[str, float]:
        beyond, excess = np.array([flow.hydrostatics().outflow_means[name] for name in self.outlets]).T
        anchors = np.array([flow.lumped_anchor.get(capacitor_key(name), 0) for name in self.outlets])
        sigma = flow.parameters.mass_shift * bool(flow.lumped_anchor)
        return self._named(*self.respond(self.fluxes(flow.state), sigma, anchors - beyond, excess), beyond)

    def respond(
        self, fluxes: Array, sigma: float, anchors: Array, excess: Array | float = 0.0
    ) -> tuple[Array, Array, float]:
        """π, the capacitors' pressures and the level. Those and their anchors count from p_d.

        `excess` is what the load already puts on each outlet.
        """
        law, own = self._law(sigma), fluxes[: self._count]
        offsets = anchors * law.memories / (1 + law.memories)
        # The fluxes sum to 0 but for the iteration's error, which a large resistance must not multiply.
        own = own - law.weights * fluxes.sum()
        offset = law.weights @ (offsets + excess)
        pressures = law.by_flux @ fluxes + np.where(self._shares > 0, -excess, offsets - offset)
        return (
            pressures,
            self.distal * own / (1 + law.memories) + offsets,
            law.weights @ (law.resistances * own) + offset,
        )

    def with_capacitors(self, flow: Sample, capacitors: Array) -> dict[str, float]:
        """The lumped unknowns at the start of a run, where those pressures are given."""
        beyond, excess = np.array([flow.hydrostatics().outflow_means[name] for name in self.outlets]).T
        instant = 1e9 / self.time_constants[self.time_constants > 0].min()
        return self._named(
            *self.respond(self.fluxes(flow.state), instant, capacitors - beyond, excess), beyond
        )

    def fluxes(self, local: Array) -> Array:
        nodes, weights = self._flux_weights
        return global_sum(self.space.comm, weights @ local[nodes, : self.space.dim].ravel())

    def stiff_loads(self) -> Iterator[tuple[Array, float]]:
        ratios = np.abs(self._law(0.0).by_flux).max(axis=1) / self.own_resistances()
        for ratio, pressures in zip(ratios, np.eye(self._count)):
            self.add_load(pressures, load := np.zeros((self.space.local_count, self.layout.size)))
            yield load, ratio

    def multipliers(self) -> Iterator[Multiplier]:
        for name, pressures in zip(self.outlets, np.eye(self._count)):
            if self.outlets[name].share is not None:
                self.add_load(pressures, load := np.zeros((self.space.local_count, self.layout.size)))
                yield Multiplier(pressure_key(name), load)

    def own_resistances(self, sigma: float = 0.0) -> Array:
        """A rough measure of the vessel's, on the way to each outlet."""
        problem, size = self.problem, self.space.mesh.size
        slowing = sigma + self.greatest_drag + _POISEUILLE * problem.viscosity / problem.length**2
        return (problem.speed + size * slowing) / self.areas

    def _named(self, pressures: Array, capacitors: Array, level: float, beyond: Array) -> dict[str, float]:
        values = dict(zip(map(pressure_key, self.outlets), pressures.tolist()))
        return (
            values
            | dict(zip(map(capacitor_key, self.outlets), (capacitors + beyond).tolist()))
            | {LEVEL: float(level)}
        )

    def _law(self, sigma: float) -> _Law:
        memories, is_share = sigma * self.time_constants, self._shares > 0
        resistances = self.proximal + self.distal / (1 + memories)
        weights = np.divide(self._has_level, resistances, out=0 * resistances, where=~is_share)
        weights /= weights.sum() or 1
        own = np.eye(self._count, len(self._names))
        by_flux = resistances[:, None] * own - (weights * resistances) @ own
        stiff = _SHARE_STIFFNESS * self.own_resistances(sigma)[:, None]
        by_flux[is_share] = (stiff * (own - np.outer(self._shares, self._leaving)))[is_share]
        return _Law(by_flux, resistances, weights, memories)

    @cached_property
    def _leaving(self) -> Array:
        """A mask of the boundaries whose fluxes make up all that leaves."""
        derived = self.problem.derived
        outflows = set(dict(self.problem.boundaries(Outflow))) - set(derived.pressure_inlets)
        return np.array([name in outflows or name in derived.suctions for name in self._names])

    @cached_property
    def _flux_weights(self) -> tuple[Array, Array]:
        """Local nodes and, for each open boundary, this rank's share of their integrals of φ n."""
        space = self.space
        rows = [flux_shares(space, space.sides(space.mesh.groups[name])) for name in self._names]
        nodes = np.flatnonzero(np.any(rows, axis=(0, 2)))
        return nodes, np.array([row[nodes].ravel() for row in rows])
