"""A level's K, or its A_γ, as a PETSc matrix, and states as its vectors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pgradiv.equations.flow import Parameters
from pgradiv.fem.graph import Entries
from pgradiv.runtime import petsc_options
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.petsc import Array, Mat, PETSc, Vec
from pgradiv.runtime.timing import phase
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.low_rank import LowRank


class Operator:
    """It is made from a level that has been linearised."""

    matrix: Mat

    def __init__(self, level: Level, part: slice) -> None:
        self.level, self.part, self.fields = level, part, fields_in(part)

    def update(self) -> None:
        """After the level was linearised again."""
        raise NotImplementedError

    @contextmanager
    def vectors(self) -> Iterator[tuple[Vec, Vec]]:
        pair = self.matrix.createVecs()
        yield pair
        for vector in pair:
            vector.destroy()

    def read(self, vector: Vec) -> Array:
        """A copy, by node and field."""
        return np.take(vector.array_r.reshape(-1, len(self.fields)), self.level.assembler.place, axis=0)

    def write(self, vector: Vec, nodal: Array) -> None:
        vector.array_w[:] = np.take(nodal, self.level.assembler.order, axis=0).ravel()

    def destroy(self) -> None:
        self.matrix.destroy()


class VelocityOperator(Operator):
    """A_γ alone."""

    def __init__(self, level: Level, blocked: bool = True) -> None:
        super().__init__(level, level.layout.carried)
        self.matrix = level.assembler.create(len(self.fields), len(self.fields), blocked)
        self.update()

    @phase("assembly")
    def update(self) -> None:
        self.level.assembler.fill(self.matrix, self.level.carried, self.fields, self.fields)


class NestedOperator(Operator):
    """K as a MATNEST. Each rank's part of a vector is its velocities and then its pressures."""

    @phase("assembly")
    def __init__(self, level: Level, blocked: bool = True) -> None:
        super().__init__(level, level.layout.everything)
        self.velocity = VelocityOperator(level, blocked)
        carried, pressure, coupling = self.velocity.fields, [level.layout.pressure], level.coupling()
        if level.layout.scalars:  # then it is filled again when ν changes
            self.divergence = level.assembler.fill(
                level.assembler.create(1, len(carried)), coupling, pressure, carried
            )
        else:
            self.divergence = level.assembler.matrix(coupling, pressure, carried)
        # Some of PETSc's other Schur complements need the entries of Bᵀ. A smoother needs only its action.
        if (
            level.is_smoothed
            and not level.layout.scalars
            and not petsc_options.any_given("pc_fieldsplit_", "mg_levels_pc_")
        ):
            self.gradient = PETSc.Mat().createTranspose(self.divergence)
        else:
            self.gradient = level.assembler.matrix(with_gradient(level, coupling), carried, pressure)
        self.minus_c = level.assembler.matrix(coupling, pressure, pressure)
        self._viscosities = viscosities(level.flow.parameters)
        blocks = [[self.velocity.matrix, self.gradient], [self.divergence, self.minus_c]]
        self.matrix = PETSc.Mat().createNest(blocks, comm=level.graph.comm)

    @phase("assembly")
    def update(self) -> None:
        level, pressure = self.level, [self.level.layout.pressure]
        self.velocity.update()
        if self._viscosities != viscosities(level.flow.parameters):
            self._viscosities = viscosities(level.flow.parameters)
            coupling = level.coupling()
            level.assembler.fill(self.minus_c, coupling, pressure, pressure)
            if level.layout.scalars:  # buoyancy has a share in the stabilization
                level.assembler.fill(self.divergence, coupling, pressure, self.velocity.fields)
        self.matrix.assemble()

    def read(self, vector: Vec) -> Array:
        layout, place, width = self.level.layout, self.level.assembler.place, len(self.velocity.fields)
        carried, pressure = np.split(vector.array_r, [width * len(place)])
        nodal = np.zeros((len(place), layout.size))
        nodal[:, layout.carried] = np.take(carried.reshape(-1, width), place, axis=0)
        nodal[:, layout.pressure] = pressure[place]
        return nodal

    def write(self, vector: Vec, nodal: Array) -> None:
        layout, ordered = self.level.layout, np.take(nodal, self.level.assembler.order, axis=0)
        carried, pressure = np.split(vector.array_w, [len(self.velocity.fields) * len(nodal)])
        carried[:], pressure[:] = ordered[:, layout.carried].ravel(), ordered[:, layout.pressure]

    def destroy(self) -> None:
        for part in (self.matrix, self.velocity, self.gradient, self.divergence, self.minus_c):
            part.destroy()


class CoupledOperator(Operator):
    """K with one block for each pair of nodes, for a factorisation."""

    def __init__(self, level: Level, blocked: bool = True) -> None:
        super().__init__(level, level.layout.everything)
        self.matrix = level.assembler.create(len(self.fields), len(self.fields), blocked)
        self._viscosities: tuple[float, ...] | None = None
        self._coupling: Entries = {}
        self.update()

    @phase("assembly")
    def update(self) -> None:
        self.level.assembler.fill(self.matrix, self.entries(), self.fields, self.fields)

    def entries(self) -> Entries:
        level, pressure = self.level, self.level.layout.pressure
        if self._viscosities != viscosities(level.flow.parameters):
            self._viscosities = viscosities(level.flow.parameters)
            self._coupling = with_gradient(level, level.coupling())
            self._coupling[pressure, pressure] += level.pin()
        return level.carried | self._coupling


class WholeMatrix:
    """K W, as a matrix that can only multiply: with the far couplings and the low-rank part, which the
    sparse operator lacks. W, from low_rank.py, turns the Krylov method's solution into the real one."""

    def __init__(self, operator: Operator, level: MeshLevel) -> None:
        self._operator, self._level = operator, level
        self.matrix = PETSc.Mat().createPython(operator.matrix.getSizes(), self, comm=level.graph.comm)
        self.matrix.setUp()
        self.low_rank = LowRank(level.graph.comm, [])

    def update(self, pairs: list[tuple[Array, Array]], solve: Callable[[Array], Array], is_new: bool) -> None:
        """After the level was linearised. Z is kept for as long as the preconditioner is."""
        equations, kept = self._level.equations, self.low_rank.responses
        self._far = equations.far_action(self._level.flow) if equations.has_far_coupling else np.zeros_like
        self.low_rank = LowRank(equations.comm, [])  # so that `solve` finds this matrix without it
        low_rank = LowRank(equations.comm, pairs)
        self.low_rank = (
            low_rank.prepare(solve) if is_new or len(kept) != len(pairs) else low_rank.with_responses(kept)
        )

    def beyond_sparse(self, state: Array) -> Array:
        return self._far(state) + self.low_rank.times(state)

    def mult(self, matrix: Mat, given: Vec, product: Vec) -> None:
        operator, level = self._operator, self._level
        state = self.low_rank.corrected(operator.read(given) * level.field_scales)
        with operator.vectors() as (corrected, _):
            operator.write(corrected, state / level.field_scales)
            operator.matrix.mult(corrected, product)
        operator.write(product, operator.read(product) + self.beyond_sparse(state) * level.row_scales)


def with_gradient(level: Level, coupling: Entries) -> Entries:
    transposed = level.graph.transposed
    return coupling | {
        (field, row): transposed(values)
        for (row, field), values in coupling.items()
        if field in fields_in(level.layout.velocity)
    }


def viscosities(parameters: Parameters) -> tuple[float, ...]:
    """All that the pressure's blocks depend on."""
    return parameters.nu, parameters.gamma, parameters.stabilization
