"""The discrete equations on one space: their residual and the entries of their linearisation.

A state is an array (owned node, velocity components and then pressure).
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from pgradiv.fem import forms
from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import Interpolation, at_points, between, is_nested
from pgradiv.fem.space import Space, coarser_level, space_on
from pgradiv.parallel import global_sum, shared_errors
from pgradiv.problems.problem import Outflow, Problem, evaluate_scalar, evaluate_vector
from pgradiv.runtime import Array
from pgradiv.solvers.constraints import Constraints
from pgradiv.timing import phase


class Equations:
    """ν and γ may be changed between solves: what is stored does not depend on them."""

    def __init__(self, problem: Problem, space: Space | None = None) -> None:
        with phase("mesh"):
            self.space = space or space_on(problem.mesh, problem.degree)
            self.constraints = Constraints(problem, self.space)
        self.problem = problem
        self.comm, self.dim = self.space.comm, self.space.dim
        self.nu, self.gamma = problem.viscosity, problem.gamma
        self._load = self._assemble_load()  # now, so that bad data are found before any solve

    @property
    def stabilization_weight(self) -> float:
        return 1 / max(self.nu, (self.nu + self.gamma) / self.problem.stabilization_gain)

    def rest(self) -> Array:
        """Zero but for the boundary data."""
        return self.constraints.values.copy()

    @phase("assembly")
    def reactions(self, state: Array, wind: Array | None = None) -> Array:
        """The residual in every row, constrained ones too. The wind defaults to the state's velocity."""
        halo = self.space.halo
        local, local_wind = halo.extend(state), None if wind is None else halo.extend(wind)
        form = partial(forms.flow_residual, state=local, wind=local_wind, nu=self.nu, gamma=self.gamma)
        residual = self.space.assemble(form)
        projection = self.space.graph.local_matrix(self.projection)
        residual[:, -1] -= self.stabilization_weight * (projection @ local[:, -1])
        residual[:, :-1] -= self._load
        return halo.reduce(residual)

    def residual(self, state: Array, wind: Array | None = None) -> Array:
        residual = self.constraints.project(self.reactions(state, wind))
        if self.problem.is_enclosed:
            # Nodal boundary data can leak a little. Spread that evenly, or no solution exists.
            leak = global_sum(self.comm, residual[:, -1].sum())
            residual[:, -1] -= leak / self.space.volume * self.space.node_volumes
        return residual

    def residual_norm(self, state: Array, wind: Array | None = None) -> float:
        """With the continuity rows in the units of the momentum rows."""
        residual = self.residual(state, wind)
        residual[:, -1] *= self.problem.speed
        return float(np.sqrt(global_sum(self.comm, (residual**2).sum())))

    def normalized(self, state: Array) -> Array:
        """With zero mean pressure, if the flow is enclosed."""
        if self.problem.is_enclosed:
            state = state.copy()
            state[:, -1] -= self.space.mean(state[:, -1])
        return state

    def velocity_entries(self, wind: Array, newton: bool) -> list[list[Array]]:
        """A_γ = νD + N(wind) + γG by components, and for Newton also (δu·∇wind, v)."""
        space, directions = self.space, range(self.dim)
        local = space.halo.extend(wind)
        diagonal = self.nu * self.laplacian() + self.convection(local)
        entries = [[self.gamma * self._derivative_products[a][b] for b in directions] for a in directions]
        for a in directions:
            entries[a][a] += diagonal
        if newton:
            gradients = [cells.gradients(cells.gather(local)) for cells in space.cells]
            for a, b in np.ndindex(self.dim, self.dim):
                entries[a][b] += space.graph.sum_cells(
                    c.mass(g[b, a]) for c, g in zip(space.cells, gradients)
                )
        return entries

    def convection(self, local_wind: Array) -> Array:
        return self.space.assemble_matrix(
            lambda cells: cells.convection(cells.values(cells.gather(local_wind)))
        )

    def laplacian(self) -> Array:
        return sum(self._derivative_products[a][a] for a in range(self.dim))

    def mass(self) -> Array:
        return self.space.assemble_matrix(Cells.mass)

    def divergence(self) -> list[Array]:
        """B, by velocity component."""
        return [self.space.assemble_matrix(partial(forms.divergence, direction=a)) for a in range(self.dim)]

    @cached_property
    def projection(self) -> Array:
        return self.space.assemble_matrix(forms.pressure_projection)

    @cached_property
    def coarser(self) -> "Equations | None":
        """The same problem on the next coarser mesh or, below a mesh file's own, with degree 1."""
        with phase("mesh"):
            level = coarser_level(self.space.mesh, self.space.degree)
            return None if level is None else Equations(self.problem, space_on(*level))

    def levels(self) -> Iterator["Equations"]:
        """These and then ever coarser ones."""
        yield self
        if self.coarser is not None:
            yield from self.coarser.levels()

    @cached_property
    def prolongation(self) -> Interpolation:
        assert self.coarser is not None
        with phase("mesh"):
            return between(self.coarser.space, self.space)

    def to_coarser(self, field: Array) -> Array:
        """A field's values at the coarser nodes."""
        assert self.coarser is not None
        if is_nested(self.coarser.space, self.space):
            return self.prolongation.inject(field)
        return self._at_coarser_nodes(field)

    @cached_property
    def _at_coarser_nodes(self) -> Interpolation:
        assert self.coarser is not None
        coarse = self.coarser.space
        return at_points(self.space, coarse.coordinates[: coarse.owned_count])

    @cached_property
    def _derivative_products(self) -> list[list[Array]]:
        products: list[list[Array]] = []
        for a in range(self.dim):
            row = [self.space.graph.transposed(products[b][a]) for b in range(a)]
            for b in range(a, self.dim):
                row.append(self.space.assemble_matrix(partial(Cells.derivative_product, a=a, b=b)))
            products.append(row)
        return products

    def _assemble_load(self) -> Array:
        """(f, v) and the outflow pressures, as a local array."""
        space, problem, parts = self.space, self.problem, []
        with shared_errors(self.comm):
            if problem.force is not None:
                for cells in space.cells:
                    force = evaluate_vector(problem.force, space.quadrature_points(cells), "force")
                    parts.append((cells.nodes, cells.against_basis(force)))
            for name, condition in problem.conditions.items():
                if not isinstance(condition, Outflow):
                    continue
                for sides in space.sides(space.mesh.groups[name]):
                    points = space.quadrature_points(sides.cells)
                    pressure = evaluate_scalar(condition.pressure, points, f"boundary.{name}.pressure")
                    traction = -pressure / problem.density * sides.normal
                    parts.append((sides.cells.nodes, sides.cells.against_basis(traction)))
        return space.sum_at_nodes(parts, self.dim)
