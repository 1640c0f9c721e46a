"""The discrete equations on one space: their residual and the entries of their linearisation."""

from collections.abc import Container, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg.blas import daxpy

from pgradiv.equations.boundary.hydrostatics import Hydrostatics, load_varies
from pgradiv.equations.boundary.velocities import closed_pieces
from pgradiv.equations.constraints import Constraints
from pgradiv.equations.flow import Flow, Parameters, Sample
from pgradiv.equations.fused import FusedTerms
from pgradiv.equations.materials import zone_weights
from pgradiv.equations.solids import ContactValues, solid_problem, without_solids
from pgradiv.equations.terms import COMPILED, SOLID_TERMS, TERMS
from pgradiv.equations.terms.base import Block, Multiplier, Term
from pgradiv.equations.terms.convection import Convection
from pgradiv.equations.terms.corners import CornerPressure
from pgradiv.equations.terms.inertia import Inertia
from pgradiv.equations.terms.outlets import LEVEL, LumpedOutlets
from pgradiv.equations.terms.stokes import PressureStabilization
from pgradiv.equations.terms.transport import Reactions, ScalarTerm
from pgradiv.fem.graph import Entries
from pgradiv.fem.junction import Junction, junction_of
from pgradiv.fem.space import Space, space_on
from pgradiv.mesh.parts import CONTACT
from pgradiv.problem.problem import Problem
from pgradiv.runtime import crossovers
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.parallel import extent_of, global_max, global_sum
from pgradiv.runtime.timing import phase

_WITH_SCALARS = ScalarTerm | Convection | Inertia  # the terms that add to a scalar's rows
Kind = TypeVar("Kind", bound=Term)


class Equations:
    """It caches only what is independent of the parameters and the state, so one serves a whole study."""

    def __init__(self, problem: Problem, space: Space | None = None) -> None:
        with phase("mesh"):
            self.space = space or space_on(problem.mesh, problem.degree)
            self.layout = problem.layout
            self.constraints = Constraints(problem, self.space, self.layout)
        self.problem = problem
        self.comm, self.dim = self.space.comm, self.space.dim
        self.parameters = Parameters(problem.viscosity, problem.gamma)  # the problem's own
        self.is_closed = closed_pieces(problem, self.space)  # by piece of fluid
        kinds = SOLID_TERMS if problem.derived.is_solid else TERMS
        self.terms = [term(problem, self.space, self.layout) for term in kinds if term.is_in(problem)]
        self.outlets = next((term for term in self.terms if isinstance(term, LumpedOutlets)), None)
        # Dividing a field by its scale makes it a velocity. A row's scale makes its equation a force.
        self.field_scales, self.row_scales = np.ones((2, self.layout.size))
        self.field_scales[self.layout.pressure] = self.row_scales[self.layout.pressure] = problem.speed
        self.offsets = np.zeros(self.layout.size)  # subtracted from each scalar in a state
        for name, field in self.layout.scalars.items():
            self.field_scales[field] = problem.derived.extents[name].size / problem.speed
            self.row_scales[field] = 1 / self.field_scales[field]
            self.offsets[field] = problem.derived.extents[name].offset
        self._known: tuple[float, Hydrostatics] | None = None

    @property
    def unknowns(self) -> int:
        """In the solids, only the scalars that live there count."""
        conjugate = sum(map(self.problem.is_conjugate, self.problem.scalars))
        in_solids = conjugate and int(self.junction_of(2).offsets[-1]) - self.space.node_count
        return self.layout.size * self.space.node_count + conjugate * in_solids

    def term(self, kind: type[Kind]) -> Kind:
        return next(term for term in self.terms if isinstance(term, kind))

    def checked(self) -> "Equations":
        """Evaluates all the user's data, so that bad ones are found before any solve."""
        rest = Flow(self.rest(), self.parameters)
        self.hydrostatics(0.0)
        if self.problem.is_porous or self.problem.scalars:
            self.residual(rest)
        if self.solid is not None:
            self.solid.full_residual(Flow(self.solid.rest(), self.parameters))
        return self

    def rest(self) -> Array:
        """Zero but for the boundary data."""
        return self.constraints.values()

    def speed_of(self, state: Array) -> float:
        """The largest velocity component."""
        return global_max(self.comm, np.abs(state[:, self.layout.velocity]))

    def rms_speed(self, state: Array) -> float:
        """Over the nodes."""
        squares = global_sum(self.comm, (state[:, self.layout.velocity] ** 2).sum())
        return float(np.sqrt(squares / self.space.node_count))

    def size_of(self, change: Array) -> float:
        """The largest change of any carried field, as a speed."""
        return global_max(self.comm, np.abs(change / self.field_scales)[:, self.layout.carried])

    def sample(self, flow: Flow) -> Sample:
        return Sample(self.space, self.layout, flow, self.hydrostatics)

    def scalar_sizes(self, state: Array) -> Array:
        """The scale of each scalar's errors: the range of its data or of its values, whichever is more."""
        if not self.layout.scalars:
            return np.zeros(0)
        extents = [self.problem.derived.extents[name] for name in self.layout.scalars]
        low, high = extent_of(self.comm, state[:, list(self.layout.scalars.values())])
        sizes = np.maximum(
            np.maximum(high - low, np.abs([low, high]).max(axis=0)), [e.least_size for e in extents]
        )
        return np.where(sizes > 0, sizes, [extent.size for extent in extents])

    @phase("assembly")
    def full_residual(self, flow: Flow, only_scalars: bool = False, only_boundary: bool = False) -> Array:
        """The residual in every row, constrained ones too. Rows that are not asked for may be wrong."""
        sample, residual = self.sample(flow), np.zeros((self.space.local_count, self.layout.size), order="F")
        sample.only_boundary = only_boundary
        if self.fused is not None and flow.wind is None:
            self.fused.add_residual(sample, residual, only_scalars)
        else:
            for term in self.terms:
                if isinstance(term, _WITH_SCALARS) or not only_scalars:
                    term.add_residual(sample, residual)
        rows = self.space.halo.reduce(residual)
        if flow.frozen is not None and not only_scalars:
            velocity = self.layout.velocity
            rows[:, velocity] = self.full_residual(flow.of_momentum, only_boundary=only_boundary)[:, velocity]
        return rows

    @cached_property
    def is_large(self) -> bool:
        """Whether the problem's final mesh is, so that even one steady solve repays compiling."""
        problem = self.problem
        unknowns = self.layout.size * space_on(problem.mesh, problem.degree).node_count
        return unknowns >= crossovers.COMPILED_FROM[self.dim] and not problem.origin.keeps_block_triangular

    @property
    def repays_compiling(self) -> bool:
        return (self.is_large or self.problem.time is not None) and not self.problem.derived.is_solid

    @property
    def suits_kernels(self) -> bool:
        """The kernels know only one material, and not the scalars that drove a frozen flow."""
        problem = self.problem
        is_stale = problem.is_frozen and any(scalar.is_buoyant for scalar in problem.scalars.values())
        return all(map(problem.has_uniform_material, problem.scalars)) and not is_stale

    @cached_property
    def fused(self) -> FusedTerms | None:
        """None without a compiler, and where the kernels do not cover the scalars."""
        if not (self.repays_compiling and self.suits_kernels):
            return None
        compiled = [
            term(self.problem, self.space, self.layout) for term in COMPILED if term.is_in(self.problem)
        ]
        return FusedTerms(compiled, self.terms) if all(term.is_available for term in compiled) else None

    def has_compiled_jacobian(self, flow: Flow) -> bool:
        """Whether `add_jacobian` gives a steady flow's whole linearisation."""
        has_reactions = any(isinstance(term, Reactions) for term in self.terms)
        return self.fused is not None and flow.wind is None and not has_reactions

    @phase("assembly")
    def add_jacobian(self, flow: Flow, part: slice, scales: Array, blocks: Array) -> None:
        assert self.fused is not None
        self.fused.add_jacobian(self.sample(flow), fields_in(part), scales, blocks)

    def residual(self, flow: Flow) -> Array:
        return self.solvable(self.full_residual(flow))

    def solvable(self, residual: Array) -> Array:
        """Make a full residual into a right side for which K has a solution, in place."""
        residual = self.constraints.project(residual)
        if self.is_closed.any():
            # Nodal boundary data can leak a little. Spread that evenly, or no solution exists.
            continuity = residual[:, self.layout.pressure]
            continuity -= self._spread_over_closed(continuity) * self.space.node_volumes
        return residual

    def norm(self, residual: Array) -> float:
        return float(np.sqrt(global_sum(self.comm, ((residual * self.row_scales) ** 2).sum())))

    def misfit(self, residual: Array) -> float:
        """The norm by which an iteration's progress is judged. It allows for the stiff terms, where a slight
        error leaves a large residual."""
        return self.norm(self.softened(residual))

    def softened(self, residual: Array) -> Array:
        for load, ratio in self._stiff_loads:
            along, square = global_sum(self.comm, np.array([np.vdot(load, residual), np.vdot(load, load)]))
            residual = residual - ratio / (1 + ratio) * along / (square or 1) * load
        return residual

    @cached_property
    def _stiff_loads(self) -> list[tuple[Array, float]]:
        loads = (pair for term in self.terms for pair in term.stiff_loads())
        return [(self.constraints.project(self.space.halo.reduce(load)), ratio) for load, ratio in loads]

    def normalized(self, state: Array) -> Array:
        """With zero mean pressure in each closed piece of fluid."""
        if self.is_closed.any():
            state, pressure = state.copy(), self.layout.pressure
            state[:, pressure] -= self._spread_over_closed(self.space.node_volumes * state[:, pressure])
        return state

    def hydrostatics(self, time: float) -> Hydrostatics:
        if self._known is None or (self._known[0] != time and load_varies(self.problem)):
            self._known = time, Hydrostatics(self.problem, self.space, time)
        return self._known[1]

    def pressure_offset(self, flow: Flow) -> Array:
        """What a state's pressure leaves out, at owned nodes: the hydrostatic one and the outlets' level."""
        potential = self.hydrostatics(flow.parameters.time).potential[: self.space.owned_count]
        level = self.lumped(flow)[LEVEL] if self.outlets else 0
        return potential - self._spread_over_closed(self.space.node_volumes * potential) + level

    def physical(self, flow: Flow) -> Array:
        """The state with the real pressure, as it is stored and passed between problems."""
        state = flow.state + self.offsets
        state[:, self.layout.pressure] += self.pressure_offset(flow)
        return state

    def from_physical(self, physical: Array, time: float = 0.0, keeps_boundary_values: bool = False) -> Array:
        """Return the solver's state. It gets this problem's boundary data, unless it is to keep its own."""
        state = physical - self.offsets
        state = state if keeps_boundary_values else self.constraints.impose(state, time)
        state[:, self.layout.pressure] -= self.pressure_offset(
            Flow(state, replace(self.parameters, time=time))
        )
        return self.normalized(state)

    def _spread_over_closed(self, owned: Array) -> Array:
        """At each node of a closed piece, the piece's sum over its volume."""
        pieces = self.space.pieces
        return (self.is_closed * pieces.sums(owned) / self._piece_volumes)[pieces.label[: len(owned)]]

    @cached_property
    def _piece_volumes(self) -> Array:
        return self.space.pieces.sums(self.space.node_volumes)

    @phase("assembly")
    def linearisation(self, flow: Flow, with_pressure: bool, among: Container[int] | None = None) -> Entries:
        """Return B, Bᵀ and −C, or else the other blocks or those `among` some scalars, with no
        constraints."""
        sample = self.sample(flow)
        terms = (term for term in self.terms if term.has_pressure == with_pressure)
        terms = (term for term in terms if among is None or isinstance(term, _WITH_SCALARS))
        blocks = (block for term in terms for block in term.linearisation(sample))
        entries = summed(
            block for block in blocks if among is None or (block.equation in among and block.field in among)
        )
        if flow.is_adjoint:
            return {(column, row): self.space.graph.transposed(e) for (row, column), e in entries.items()}
        return entries

    @cached_property
    def stabilization(self) -> Array:
        """The entries of C, before its weight."""
        corners = (term.entries for term in self.terms if isinstance(term, CornerPressure) and term.is_active)
        return sum(corners, self.term(PressureStabilization).entries)

    def terms_with(self, *methods: str) -> list[Term]:
        """Return the terms that override one of these methods."""
        return [t for t in self.terms if any(getattr(type(t), m) is not getattr(Term, m) for m in methods)]

    def lumped(self, flow: Flow) -> dict[str, float]:
        """The unknowns that belong to no node."""
        return dict(flow.lumped) or {
            k: x for term in self.terms_with("lumped") for k, x in term.lumped(self.sample(flow)).items()
        }

    def with_lumped(self, flow: Flow) -> Flow:
        """Return a solved flow with its lumped unknowns as values of their own, ready to be reported.

        A force that enforces a flux would magnify the iteration's last error a million times, if it came
        from that flux. So it is taken from the momentum equations, which it must balance.
        """
        if flow.lumped:
            return flow
        values = self.lumped(flow)
        if self._multipliers:
            keys, loads, tests = zip(*self._multipliers)
            residual = self.full_residual(replace(flow, lumped=values | dict.fromkeys(keys, 0.0)))
            sums = global_sum(
                self.comm, [[np.vdot(test, part) for part in (residual, *loads)] for test in tests]
            )
            values |= zip(keys, np.linalg.lstsq(sums[:, 1:], -sums[:, 0], rcond=None)[0].tolist())
        return replace(flow, lumped=values)

    @cached_property
    def _multipliers(self) -> list[Multiplier]:
        """They have owned rows here, and only the free ones."""
        found = []
        for key, load, test in (part for term in self.terms for part in term.multipliers()):
            load = self.constraints.project(self.space.halo.reduce(load))
            test = load if test is None else self.constraints.project(test[: len(load)])
            found.append(Multiplier(key, load, test))
        return found

    @property
    def coupled(self) -> "Equations":
        """Without the scalars that do not act on the flow, and without the solids."""
        return self._without_passive or self

    @cached_property
    def _without_passive(self) -> "Equations | None":
        problem, acting = self.problem, self.problem.acting_scalars
        if len(acting) == len(problem.scalars) and not self.contacts:
            return None
        scalars = {name: scalar for name, scalar in problem.scalars.items() if name in acting}
        return Equations(without_solids(replace(problem, scalars=scalars), self.contacts), self.space)

    @cached_property
    def contacts(self) -> dict[str, ContactValues]:
        """What the coupled equations take for each acting scalar where it enters a solid."""
        names = filter(self.problem.is_conjugate, self.problem.acting_scalars)
        return {name: ContactValues(self.problem.derived.extents[name].offset) for name in names}

    @cached_property
    def contact_nodes(self) -> Array:
        return np.flatnonzero(self.space.nodes_on(self.space.mesh.groups[CONTACT])[: self.space.owned_count])

    @cached_property
    def solid(self) -> "Equations | None":
        return None if self.problem.solid_mesh is None else Equations(solid_problem(self.problem))

    @property
    def parts(self) -> "list[Equations]":
        return [self] if self.solid is None else [self, self.solid]

    def junction_of(self, count: int) -> Junction:
        """Of the first so many parts."""
        with phase("mesh"):
            return junction_of([part.space for part in self.parts[:count]])

    def with_solid(self, flow: Flow) -> Flow:
        """If the flow lacks its solids, they get their boundary data alone."""
        if self.solid is None or flow.solid is not None:
            return flow
        return replace(flow, solid=Flow(self.solid.constraints.values(flow.parameters.time), flow.parameters))

    def is_held(self, name: str) -> Array:
        """A mask of the owned nodes at which a scalar's value is given."""
        return np.isin(np.arange(self.space.owned_count), self.constraints.nodes_held(name))

    def is_detached(self, name: str) -> Array:
        """Mark the owned nodes at which the fluid has a given value, and the solid that it touches has none.

        On an inlet's rim the two keep values of their own. Else the rim would be a heat sink in the solid.
        """
        if not self.problem.is_conjugate(name):
            return np.zeros(self.space.owned_count, dtype=bool)
        return self.is_held(name) & self.constraints.is_on_rim(name)[: self.space.owned_count]

    def lives_at(self, name: str) -> Array:
        """A mask of the owned nodes that have this scalar."""
        return zone_weights(self.space, dict(self.problem.material_data(name, "conduction")))[1]


def summed(blocks: Iterable[Block]) -> Entries:
    """In new arrays."""
    total: Entries = {}
    for equation, field, entries, factor in blocks:
        if (equation, field) not in total:
            total[equation, field] = factor * entries
        elif len(entries):
            daxpy(entries, total[equation, field], a=factor)  # in place, with no temporary array
    return total
