"""Integrals over a problem's boundaries."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, vstack

from pgradiv.equations.stress import transposed_traction
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import between, sparse_rows
from pgradiv.fem.normals import node_normals
from pgradiv.fem.scalar import MASS_SOLVER, ScalarSolver
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Outflow, Periodic, Wall
from pgradiv.runtime.layout import RADIAL
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array

Integrand = Callable[[Sides], Array | float]
Load = tuple[Array, Array]  # local nodes as (facet, node), and what each gets as (component, facet, node)


class Patch:
    """Some boundary facets, and how a reaction at a node that they share with others is divided.

    Each side gets the integral of its own estimate of the traction. What is left of the reaction is
    shared by area, so that the boundaries' sums add up to the whole.
    """

    def __init__(self, space: Space, chosen: Array, is_held: Array) -> None:
        """`is_held` marks the facets that have reactions."""
        self._space, self.is_on = space, space.nodes_on(chosen & is_held)[: space.owned_count]
        touches = space.halo.extend(self.is_on)[space.facet_nodes].any(axis=1)
        self.held, self.free = space.sides(chosen & is_held), space.sides(chosen & ~is_held)
        self._neighbours = space.sides(touches & is_held & ~chosen)
        own, others = (
            moments(space, runs, lambda s: 1.0, squared=True) for runs in (self.held, self._neighbours)
        )
        share = np.divide(own, own + others, out=1.0 * self.is_on, where=self.is_on & (own + others > 0))
        self._nodes, self._share, self._is_on = (
            np.flatnonzero(self.is_on),
            *map(space.halo.extend, (share, self.is_on)),
        )
        # Away from the rim a node's reaction is all ours, whatever the estimate.
        self._rim = space.sides(chosen & is_held & (self._share[space.facet_nodes] < 1).any(axis=1))

    def loads(self, residual: Array, estimate: Integrand, takes_all: bool = False) -> Iterator[Load]:
        """Yield this patch's part of the reactions.

        With `takes_all`, what is left of a shared one is all ours.
        """
        share = self._is_on if takes_all else self._share
        yield self._nodes[:, None], (residual[self._nodes].T * share[self._nodes])[..., None]
        for runs, own in ((self._rim, 1.0), (self._neighbours, 0.0)):
            for nodes, values in loads_on(runs, estimate):
                yield nodes, values * (own - share[nodes])

    def part_of(self, residual: Array, estimate: Integrand) -> Array:
        """Return this patch's part of the reactions as (owned node, component)."""
        return self._space.halo.reduce(self._space.sum_at_nodes(self.loads(residual, estimate)))

    @cached_property
    def integration_weights(self) -> tuple[Array, Array]:
        """Return local nodes, and their integrals on this rank's facets of φ, φ unrevolved and φ n."""
        space = self._space
        parts = (
            (
                s.cells.nodes,
                np.array([s.cells.dx, s.cells.planar_dx, *(s.cells.dx * s.normal)]) @ s.cells.basis,
            )
            for s in self.held + self.free
        )
        weights = space.sum_at_nodes(parts, 2 + space.dim)
        nodes = np.flatnonzero(weights.any(axis=1))
        return nodes, weights[nodes].T.copy()


class Walls:
    """From a stress's moments on the walls to its values.

    Those of degree 2 alternate from node to node, so the stress is the function of degree 1 that has them.
    """

    def __init__(
        self, equations: Equations, names: tuple[str, ...], chosen: Array, patch: Patch, can_move: bool
    ) -> None:
        self.can_move, self._layout, space = can_move, equations.layout, equations.space
        self._space, self.patch, linear, runs = space, patch, space.linear, space.sides(chosen)
        self.nodes = {name: space.nodes_on(space.mesh.groups[name])[: space.owned_count] for name in names}
        self._nodes = np.flatnonzero(patch.is_on)
        self._spread, self._normals = between(linear, space), node_normals(space, runs)[self._nodes]
        entries = np.concatenate(
            [np.zeros(0, dtype=np.intp), *(s.entries(linear.graph) for s in linear.sides(chosen))]
        )
        mass = linear.graph.sum_cells(
            (s.cells.dx @ s.cells.element.of_degree(1).basis_by_basis for s in runs), entries
        )
        self._mass = linear.graph.with_identity(mass, ~linear.nodes_on(chosen))
        self._lumped = linear.halo.reduce(linear.graph.local_matrix(self._mass) @ np.ones(linear.local_count))
        self._patch_sums = None
        if (space.degree, space.dim) == (1, 3):
            means = (
                s.cells.against_basis(1.0) / np.sqrt(s.cells.dx.sum(axis=1, keepdims=True)) for s in runs
            )
            products = linear.graph.sum_cells((m[:, :, None] * m[:, None] for m in means), entries)
            self._patch_sums = linear.graph.local_matrix(products).copy()
            self._patch_sums.eliminate_zeros()

    def along(self, moments: Array) -> Array:
        """Return the part of the stress that lies along the walls."""
        space, is_on = self._space, self.patch.is_on[:, None]
        right_sides = self._spread.transposed(moments * is_on)
        if space.degree == 1:  # a lumped mass damps the noise of an uneven mesh
            projected = right_sides / self._lumped[:, None]
            if self._patch_sums is not None:  # Grad-div locks tetrahedra, which speckles the stress.
                sums = space.linear.halo.reduce(self._patch_sums @ space.linear.halo.extend(projected))
                projected = sums / self._lumped[:, None]
        else:
            projected = self._project(right_sides)
        nodes, stress = self._nodes, np.zeros(moments.shape)
        own, normals = self._spread(projected).take(nodes, axis=0), self._normals
        own[:, : space.dim] -= normals * np.einsum("na,na->n", normals, own[:, : space.dim])[:, None]
        stress[nodes] = own
        return stress

    def normal_moments(self, local_state: Array, gamma: float) -> Array:
        """Integrate (γ div u − p) n against each owned node's basis function, by two sparse products."""
        space, (by_velocity, by_pressure, tests) = self._space, self._normal_stress
        at_points = gamma * (by_velocity @ local_state[:, : space.dim].ravel())
        at_points -= by_pressure @ local_state[:, self._layout.pressure]
        return space.halo.reduce((tests @ at_points).reshape(-1, self._layout.components))

    @cached_property
    def _normal_stress(self) -> tuple[csr_matrix, csr_matrix, csr_matrix]:
        """From the nodes to div u and to p at the walls' quadrature points, and from there back along n."""
        space, dim, width = self._space, self._space.dim, self._layout.components

        def rows(nodes: Array, values: Array) -> csr_matrix:
            """`values` are (facet, point, node, component)."""
            columns = nodes[:, None, :, None] * values.shape[3] + np.arange(values.shape[3])
            shape, count = (-1, math.prod(values.shape[2:])), space.local_count * values.shape[3]
            columns = np.broadcast_to(columns, values.shape)
            return sparse_rows(columns.reshape(shape), values.reshape(shape), count, least=0)

        parts = [[csr_matrix((0, space.local_count * size))] for size in (dim, 1, width)]
        for sides in self.patch.held:
            cells, basis = sides.cells, sides.cells.basis * np.ones_like(sides.cells.dx)[..., None]
            basis[np.abs(basis) < ROUNDING] = 0
            slopes = (cells.inverse[..., None] * cells.element.gradients[:, None, None]).sum(axis=0)
            if cells.radius is not None:
                slopes[RADIAL] += basis / cells.radius.clip(1e-100)[..., None]
            areas = np.pad(sides.normal * cells.dx, ((0, width - dim), (0, 0), (0, 0)))
            for own, values in zip(parts, (slopes, basis[None], areas[..., None] * basis)):
                own.append(rows(cells.nodes, np.moveaxis(values, 0, -1)))
        by_velocity, by_pressure, tests = (vstack(own, format="csr") for own in parts)
        return by_velocity, by_pressure, tests.T

    @cached_property
    def _project(self) -> ScalarSolver:
        return ScalarSolver(self._space.linear.assembler, "shear_", MASS_SOLVER).set_up(self._mass)


class Surfaces:
    """The patches of one problem's boundaries, which a run in time uses at every step."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space, self._patches = equations, equations.space, dict[tuple, Patch]()
        self._is_held = ~equations.problem.facets_with(Outflow | Periodic, self.space.mesh)
        self._sides: dict[bytes, list[Sides]] = {}
        self._tables: dict[Sides, Array] = {}

    def patch(self, name: str, held: tuple[str, ...] | None = None) -> Patch:
        """`held` are the boundaries with reactions, if those are not the velocity's."""
        if (name, held) not in self._patches:
            groups = self.space.mesh.groups
            is_held = (
                self._is_held
                if held is None
                else np.any([groups[name] & False, *map(groups.get, held)], axis=0)
            )
            self._patches[name, held] = Patch(self.space, groups[name], is_held)
        return self._patches[name, held]

    @cached_property
    def walls(self) -> Walls:
        """Collect the fixed walls, and those that move along themselves."""
        fixed = (name for name, _ in self.equations.problem.boundaries(Wall))
        moving = self.equations.constraints.moving_walls
        names = (*fixed, *moving)
        chosen = np.any([self._is_held & False, *map(self.space.mesh.groups.get, names)], axis=0)
        return Walls(self.equations, names, chosen, Patch(self.space, chosen, self._is_held), bool(moving))

    def sides(self, chosen: Array) -> list[Sides]:
        """Return the sides of these facets. They are kept."""
        if (key := np.packbits(chosen).tobytes()) not in self._sides:
            self._sides[key] = self.space.sides(chosen)
        return self._sides[key]

    def transposed_table(self, sides: Sides) -> Array:
        if sides not in self._tables:
            self._tables[sides] = transposed_traction(sides, self.equations.layout.components)
        return self._tables[sides]

    def fluxes(self, names: list[str], local_velocity: Array) -> dict[str, float]:
        """Return the net volume that leaves."""
        mine = np.zeros(len(names))
        for index, name in enumerate(names):
            nodes, (_, _, *weights) = self.patch(name).integration_weights
            mine[index] = sum(part @ local_velocity[:, a].take(nodes) for a, part in enumerate(weights))
        return dict(zip(names, global_sum(self.space.comm, mine).tolist()))

    def mean(self, name: str, local: Array) -> float:
        return self.means([name], local)[name]

    def means(self, names: list[str], local: Array) -> dict[str, float]:
        """Take each mean over the area. The axis has none, so there it is over the length."""
        mine = np.zeros((len(names), 2, 2))
        for totals, name in zip(mine, names):
            nodes, weights = self.patch(name).integration_weights
            totals.T[:] = weights[:2] @ local[nodes], weights[:2].sum(axis=1)
        return {
            name: self._mean_of(*totals) for name, totals in zip(names, global_sum(self.space.comm, mine))
        }

    def _mean_of(self, by_area: Array, by_length: Array) -> float:
        has_area = by_area[1] > ROUNDING * self.equations.problem.length * by_length[1]
        return float(np.divide(*by_area if has_area else by_length))


def loads_on(runs: list[Sides], integrand: Integrand) -> Iterator[Load]:
    return ((sides.cells.nodes, sides.cells.against_basis(integrand(sides))) for sides in runs)


def moments(
    space: Space, runs: list[Sides], integrand: Integrand, width: int | None = None, squared: bool = False
) -> Array:
    """Return the integrals over these facets against each owned node's basis function, or its square."""
    parts = ((s.cells.nodes, (integrand(s) * s.cells.dx) @ s.cells.basis ** (1 + squared)) for s in runs)
    return space.halo.reduce(space.sum_at_nodes(parts, width))
