"""A level's K, or its A_γ, as a PETSc matrix, and states as its vectors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pgradiv.fem import mumps
from pgradiv.runtime import petsc_options
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.petsc import KSP, Array, Mat, PETSc, Vec
from pgradiv.runtime.timing import phase
from pgradiv.solvers.levels import Level


def factor(ksp: KSP) -> None:
    """Set up a solver now and not at its first use, and raise a SolverError on all ranks if that fails."""
    mumps.set_up(ksp, ksp.comm.tompi4py())
    (pc := ksp.getPC()).setUp()
    if pc.getType() == "python" and not getattr(pc.getPythonContext(), "is_regular", True):
        raise mumps.SingularError("the LU factors have a zero pivot.")


class Operator:
    """It is made from a level that has been linearised."""

    matrix: Mat

    def __init__(self, level: Level, part: slice) -> None:
        self.level, self.part, self.fields = level, part, fields_in(part)

    def update(self) -> None:
        """Fill the matrix anew, after the level was linearised again."""
        raise NotImplementedError

    def coarser(self, level: Level, is_coarsest: bool) -> "Operator":
        """Return the operator that multigrid needs on the next level."""
        return CoupledOperator(level) if is_coarsest else NestedOperator(level)

    def factor_damped(self, ksp: KSP) -> None:
        """Make the incomplete factors of A_γ, with the level's damping on their diagonal."""
        raise NotImplementedError

    def split_rows(self) -> list[Any]:
        """Return PETSc's index sets of the carried fields and of the pressure."""
        raise NotImplementedError

    def pressure_matrix(self, entries: Array, earlier: Mat | None) -> Mat:
        """Put these entries into a matrix on the pressure's rows, or into the `earlier` one."""
        assembler = self.level.assembler
        return assembler.fill(earlier, {(0, 0): entries}) if earlier else assembler.scalar_matrix(entries)

    @contextmanager
    def vectors(self) -> Iterator[tuple[Vec, Vec]]:
        pair = self.matrix.createVecs()
        yield pair
        for vector in pair:
            vector.destroy()

    def read(self, vector: Vec) -> Array:
        """Return a copy, by node and field."""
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

    def coarser(self, level: Level, is_coarsest: bool) -> Operator:
        return VelocityOperator(level)

    def factor_damped(self, ksp: KSP) -> None:
        with self.vectors() as (diagonal, work):
            self.matrix.getDiagonal(diagonal)
            self.write(work, self.read(diagonal) + self.level.damping()[:, None])
            self.matrix.setDiagonal(work)
            ksp.getPC().apply(diagonal, work)  # Subdomains are factored at their first use.
            self.matrix.setDiagonal(diagonal)


class NestedOperator(Operator):
    """K as a MATNEST. Each rank's part of a vector is its velocities and then its pressures."""

    @phase("assembly")
    def __init__(self, level: Level, blocked: bool = True) -> None:
        super().__init__(level, level.layout.everything)
        self.velocity, pressure = VelocityOperator(level, blocked), [level.layout.pressure]
        carried, self._made_for, entries = self.velocity.fields, viscosities(level), level.coupling()
        # With scalars B and Bᵀ change too, and a matrix that is made from whole arrays cannot be refilled.
        self._coupling = entries if level.layout.scalars else {}

        def block(rows: Sequence[int], columns: Sequence[int]) -> Mat:
            if not self._coupling:
                return level.assembler.matrix(entries, rows, columns)
            matrix = level.assembler.create(len(rows), len(columns))
            return level.assembler.fill(matrix, entries | level.carried, rows, columns)

        self.divergence, self.minus_c = block(pressure, carried), block(pressure, pressure)
        # Some of PETSc's other Schur complements need the entries of Bᵀ. A smoother needs only its action.
        is_action = level.is_smoothed and not petsc_options.tuning("pc_fieldsplit_", "mg_levels_pc_")
        is_action &= not self._coupling
        self.gradient = (
            PETSc.Mat().createTranspose(self.divergence) if is_action else block(carried, pressure)
        )
        blocks = [[self.velocity.matrix, self.gradient], [self.divergence, self.minus_c]]
        self.matrix = PETSc.Mat().createNest(blocks, comm=level.graph.comm)
        self.factor_damped = self.velocity.factor_damped  # type: ignore[method-assign]

    @phase("assembly")
    def update(self) -> None:
        level, carried, pressure = self.level, self.velocity.fields, [self.level.layout.pressure]
        self.velocity.update()
        if self._made_for != viscosities(level):
            self._made_for, entries = viscosities(level), level.coupling()
            self._coupling = self._coupling and entries
            level.assembler.fill(self.minus_c, entries, pressure, pressure)
        if self._coupling:
            level.assembler.fill(self.divergence, self._coupling | level.carried, pressure, carried)
            level.assembler.fill(self.gradient, self._coupling | level.carried, carried, pressure)
        self.matrix.assemble()

    def split_rows(self) -> list[Any]:
        return self.matrix.getNestISs()[0]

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
        self._made_for: tuple[float, ...] = ()
        self.update()

    @phase("assembly")
    def update(self) -> None:
        level, pressure = self.level, self.level.layout.pressure
        if self._made_for != viscosities(level):
            self._made_for, self._coupling = viscosities(level), level.coupling()
            self._coupling[pressure, pressure] += level.pin()
        level.assembler.fill(self.matrix, level.carried | self._coupling, self.fields, self.fields)


def viscosities(level: Level) -> tuple[float, ...]:
    """Return all that the level's `coupling` depends on."""
    parameters = level.flow.parameters
    return parameters.nu, parameters.gamma, parameters.stabilization
