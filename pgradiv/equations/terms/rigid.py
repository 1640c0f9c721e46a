"""k (u, r)(r, v)/(r, r) in a steady flow, for each rigid motion r that no boundary and no drag resists.

Between frictionless circles any rotation can be added to a steady flow. This brake picks the flow that has
none. It exerts no force on that flow, unless the loads have a net torque, and then there is no steady flow at
all.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from pgradiv.equations.boundary.slip import slip_projectors
from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, FarCoupling, Term
from pgradiv.equations.terms.driving import driven_pairs
from pgradiv.fem.normals import flux_weights
from pgradiv.problem.conditions import FlowRate, Outflow, Slip, Velocity, Wall
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array

# The share of a motion's square that may cross the slip walls, as their facets are no exact circles.
_FREE = 1e-3
_STIFFNESS = 1e3  # k, over the rate at which viscosity and convection change the flow
_NET_FORCE = 0.02  # of the flow's own forces: more than this is no error of the mesh


class RigidBrake(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        is_steady = problem.time is None or problem.starts_steady or problem.is_frozen
        is_held = any(problem.boundaries(Wall | Velocity | FlowRate)) and problem.mesh.traits.is_connected
        return is_steady and not is_held and not problem.is_porous

    @property
    def is_active(self) -> bool:
        return bool(self._motions)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for left, right in self.low_rank(flow):
            residual += global_sum(self.space.comm, np.vdot(right, flow.state)) * left

    def low_rank(self, flow: Sample) -> Iterator[tuple[Array, Array]]:
        problem = self.problem
        stiffness = _STIFFNESS * (problem.viscosity / problem.length + problem.speed) / problem.length
        for moments in self._motions if flow.anchor is None else ():
            right = np.zeros(flow.state.shape)
            right[:, self.layout.velocity] = moments
            yield stiffness * right, right

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        """A slight drag makes the matrix regular. The far coupling takes it out again."""
        for a in self.components if self._motions and not flow.parameters.mass_shift else ():
            yield Block(a, a, self.space.matrices.mass, self._slight_drag)

    def far_couplings(self, flow: Sample) -> Iterator[FarCoupling]:
        if self.is_active and not flow.parameters.mass_shift:
            mass, is_velocity = (
                self.space.graph.local_matrix(self.space.matrices.mass),
                np.zeros(self.layout.size),
            )
            is_velocity[self.layout.velocity] = 1
            yield lambda direction, _: -self._slight_drag * is_velocity * (mass @ direction)

    def require_balance(self, flow: Sample) -> None:
        amounts = [
            global_sum(self.space.comm, np.vdot(right, flow.state)) for _, right in self.low_rank(flow)
        ]
        if _STIFFNESS * np.linalg.norm(amounts) > _NET_FORCE * self.problem.speed * self.space.volume**0.5:
            raise InputError(
                "the forces push or turn the fluid as a whole, and no wall holds it, so it has no steady "
                "flow. Make a boundary a wall, add a drag, or run it in time."
            )

    @property
    def _slight_drag(self) -> float:
        return 0.1 * self.problem.viscosity / self.space.mesh.size**2

    @cached_property
    def _motions(self) -> list[Array]:
        """This rank's share of M r, for an orthonormal set of the free motions r."""
        space, pieces = self.space, self.space.pieces
        is_given = space.nodes_on(self.problem.facets_with(Wall | Velocity | FlowRate, space.mesh))
        loose = np.flatnonzero(pieces.sums(1.0 * is_given[: space.owned_count]) == 0)
        return [moments for piece in loose for moments in self._motions_of(pieces.label == piece)]

    def _motions_of(self, is_in_piece: Array) -> Array:
        space, comm = self.space, self.space.comm
        motions = self._candidates() * is_in_piece[:, None]
        moments = np.array([space.graph.local_matrix(space.matrices.mass) @ motion for motion in motions])
        squares = global_sum(comm, np.einsum("kna,lna->kl", motions, moments))
        crossing = np.zeros_like(squares)
        if any(self.problem.boundaries(Slip)):
            nodes, projectors = slip_projectors(self.problem, space)
            is_mine = (nodes < space.owned_count) & is_in_piece[nodes]
            on_walls = motions[:, nodes[is_mine]]
            blocked = on_walls - np.einsum("nab,knb->kna", projectors[is_mine], on_walls)
            crossing = global_sum(comm, np.einsum("kna,lna->kl", blocked, blocked))
            crossing *= space.volume / max(global_sum(comm, int(is_mine.sum())), 1)
        resisting = [name for name, outflow in self.problem.boundaries(Outflow) if outflow.is_lumped]
        for name in (*resisting, *driven_pairs(self.problem)):
            chosen, owned = space.mesh.groups[name], slice(space.owned_count)
            weights = flux_weights(space, space.sides(chosen))[owned] / space.area(chosen)
            speeds = global_sum(comm, np.einsum("kna,na->k", motions[:, owned, : space.dim], weights))
            crossing = crossing + space.volume * np.outer(speeds, speeds)
        shares, combinations = scipy.linalg.eigh(crossing, squares)
        return np.tensordot(combinations[:, shares < _FREE].T, moments, axes=1)

    def _candidates(self) -> Array:
        """(motion, local node, component): the translations, and the rotations that the periods allow."""
        space, width = self.space, self.layout.components
        if space.is_axisymmetric:
            motions = np.zeros((1 + (width > SWIRL), space.local_count, width))
            motions[0, :, 0], motions[1:, :, width - 1] = 1, space.coordinates[:, RADIAL]
            return motions
        arms = np.pad(space.coordinates - space.mesh.bounds.mean(axis=0), ((0, 0), (0, 3 - space.dim)))
        axes = np.eye(3)[2:] if space.dim == 2 else np.eye(3)
        for seam in space.mesh.traits.seams:  # a rotation is periodic only along its own axis
            along = np.pad(seam.shift, (0, 3 - space.dim)) / np.linalg.norm(seam.shift)
            axes = along[None][: int(np.linalg.norm(axes @ along) > 1 - ROUNDING)]
        translations = [np.tile(direction, (space.local_count, 1)) for direction in np.eye(width)]
        return np.array([*translations, *(np.cross(axis, arms)[:, :width] for axis in axes)])
