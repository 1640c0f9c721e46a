"""The balance of momentum: the forces on the boundaries are what the fluid loses."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import by_zone
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.rigid import RigidBrake
from pgradiv.fem.cells import Cells
from pgradiv.fem.normals import flux_shares
from pgradiv.problem.evaluation import evaluate_vector, varies_in_time
from pgradiv.results.balances.account import STILL, Account
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors

# The equations take a force as the gradient of its interpolated work. Its integral may therefore miss this
# share of how much the force varies within the cells.
_INTERPOLATED = 0.5
_ROUNDING = 1e-10  # of forces that a high level of pressure makes large
_TURNING = 0.02  # of the torques that the boundaries could exert
_BRAKE = 0.05  # of the forces: what may be left of them where no wall holds the fluid


class MomentumBalance:
    """Its terms are forces, with the density in them. Round an axis, only the axial ones count."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._problem, self._space = equations, equations.problem, equations.space
        self._axes = slice(1 if self._space.is_axisymmetric else self._space.dim)
        self._given: tuple[Array, float] | None = None

    def accounts(self, flow: Sample, results: Mapping[str, Any], boundaries: list[str]) -> Iterator[Account]:
        problem, space = self._problem, self._space
        names = [name for name in boundaries if name in results["forces"]]
        forces = np.reshape([results["forces"][name] for name in names], (-1, space.dim))
        body_force, slack = self._body_force(flow)
        per_density = {
            "inertia": self._inertia(flow),
            "convection": self._convection(flow),
            "drag": self._drag(flow),
            "body_force": body_force,
            "driving_force": space.volume * np.array(results.get("driving_force", [0.0] * space.dim)),
        }
        terms = {key: problem.density * value[self._axes] for key, value in per_density.items()}
        lost = (
            terms["body_force"]
            + terms["driving_force"]
            - terms["inertia"]
            - terms["convection"]
            - terms["drag"]
        )
        missing = np.abs(forces.sum(axis=0)[self._axes] - lost)

        # A uniform pressure pushes on all sides alike. It must not make a fault look small.
        level = min((results["mean_pressures"][name] for name in names), key=abs, default=0.0)
        dynamic = forces - level * np.reshape([self._normals[name] for name in names], forces.shape)
        speed = max(np.sqrt(2 * max(results["kinetic_energy"], 0) / space.volume), STILL * problem.speed)
        least = problem.density * speed * (speed + problem.viscosity / problem.length) * problem.area
        sizes = np.linalg.norm([*dynamic[:, self._axes], *terms.values()], axis=1)
        gross = max(sizes.sum() / 2, least)
        slack = problem.density * slack + _ROUNDING * np.abs(forces).sum() + _BRAKE * gross * self._is_braked
        terms = {"forces": forces.sum(axis=0)[self._axes], **terms}
        fault = f"the forces along {'xyz'[missing.argmax()]} do not balance the fluid's momentum"
        listed = {key: (value + 0.0).tolist() for key, value in terms.items()}
        yield Account(("momentum",), listed, float(missing.max()), float(slack), float(gross), fault)
        if problem.derived.has_curved_slip and not space.is_axisymmetric:
            yield self._turning(flow)

    def _turning(self, flow: Sample) -> Account:
        """Find the torque that the discrete convection adds, as the velocity is not quite free of divergence.

        A curved slip wall resists no rotation, so there even a small torque changes the whole flow.
        """
        space, problem, sums = self._space, self._problem, np.zeros(4)
        middle = space.mesh.bounds.mean(axis=0)[:, None, None]

        def motion(cells: Cells) -> tuple[Array, Array, Array]:
            nodal = cells.gather(flow.state[:, : space.dim])
            return cells.positions() - middle, cells.values(nodal), cells.gradients(nodal)

        for cells in space.cells:
            arms, velocity, gradient = motion(cells)
            arms, velocity = (np.pad(part, ((0, 3 - space.dim), (0, 0), (0, 0))) for part in (arms, velocity))
            sums[:3] += (np.cross(arms, velocity, axis=0) * np.trace(gradient) * cells.dx).sum(axis=(1, 2))
        for sides in space.sides(np.ones(len(space.mesh.facets), dtype=bool)):
            arms, velocity, gradient = motion(sides.cells)
            stress = problem.viscosity * np.sqrt((gradient**2).sum(axis=(0, 1)))
            stress = stress + np.linalg.norm(velocity, axis=0) * np.abs(sides.normal_component(flow.state))
            sums[3] += sides.cells.integrals(np.linalg.norm(arms, axis=0) * stress).sum()
        *torque, gross = problem.density * global_sum(space.comm, sums)
        gross = max(gross, STILL * problem.density * problem.viscosity * problem.speed * problem.area)
        fault = "the cells are too large to keep the angular momentum within the slip walls, so use degree 2"
        terms = {"lost": [float(part) for part in torque]}
        return Account(
            ("angular_momentum",), terms, float(np.linalg.norm(torque)), _TURNING * gross, gross, fault
        )

    def _inertia(self, flow: Sample) -> Array:
        """Integrate ∂u/∂t."""
        space = self._space
        if flow.anchor is None:
            return np.zeros(space.dim)
        change = (flow.state - flow.anchor)[: space.owned_count, : space.dim]
        return flow.parameters.mass_shift * global_sum(space.comm, space.node_volumes @ change)

    def _convection(self, flow: Sample) -> Array:
        """Integrate a·∇u, which is the momentum that the flow carries out."""
        space = self._space
        weights = sum(
            space.graph.local_matrix(entries).T @ flow.wind[:, b]
            for b, entries in enumerate(space.matrices.derivatives)
        )
        return global_sum(space.comm, weights @ flow.state[:, : space.dim])

    def _drag(self, flow: Sample) -> Array:
        space, total = self._space, np.zeros(self._space.dim)
        if not self._problem.is_porous:
            return total
        for at, linear, inertial in zip(flow.runs, *self._drags):
            if linear.any() or inertial.any():
                velocity = at.cells.values(at.cells.gather(flow.state[:, : space.dim]))
                drag = linear + inertial * np.linalg.norm(at.wind, axis=0)
                total += (drag * velocity * at.cells.dx).sum(axis=(1, 2))
        return global_sum(space.comm, total)

    def _body_force(self, flow: Sample) -> tuple[Array, float]:
        """Integrate the force and the buoyancy. Also return how far the equations' own may differ."""
        problem, space = self._problem, self._space
        if self._given is None or varies_in_time(problem.force):
            self._given = self._given_force(flow.parameters.time)
        total, variation = self._given
        for name, field in problem.layout.scalars.items():
            if (scalar := problem.scalars[name]).is_buoyant:
                values = flow.state[:, field]
                rough = values @ (space.graph.local_matrix(space.matrices.fluctuation) @ values)
                amount, rough = global_sum(
                    space.comm, [space.node_volumes @ values[: space.owned_count], rough]
                )
                amount += (problem.derived.extents[name].offset - scalar.reference) * space.volume
                total = total + amount * np.array(scalar.buoyancy)
                variation += np.linalg.norm(scalar.buoyancy) * np.sqrt(max(rough, 0) * space.volume)
        return total, _INTERPOLATED * variation

    def _given_force(self, time: float) -> tuple[Array, float]:
        problem, space, sums = self._problem, self._space, np.zeros(1 + self._space.dim)
        with shared_errors(space.comm):
            for cells in space.cells if problem.force is not None else ():
                points, width = cells.positions(), problem.layout.components
                force = evaluate_vector(problem.force or [], points, "force", time, width)[: space.dim]
                by_cell = (force * cells.dx).sum(axis=2)
                variation = np.linalg.norm(force - (by_cell / cells.integrals(1.0))[..., None], axis=0)
                sums += [*by_cell.sum(axis=1), cells.integrals(variation).sum()]
        *total, variation = global_sum(space.comm, sums)
        return np.array(total), float(variation)

    @cached_property
    def _drags(self) -> list[list[Array]]:
        return [by_zone(self._space, self._problem.drags(key), key) for key in ("drag", "inertial_drag")]

    @cached_property
    def _normals(self) -> dict[str, Array]:
        """Return the integral of the outward normal over each boundary."""
        space, names = self._space, list(self._problem.conditions)
        mine = [flux_shares(space, space.sides(space.mesh.groups[name])).sum(axis=0) for name in names]
        return dict(zip(names, global_sum(space.comm, mine)))

    @cached_property
    def _is_braked(self) -> bool:
        return any(isinstance(term, RigidBrake) and term.is_active for term in self._equations.terms)
