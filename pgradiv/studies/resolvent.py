"""The operator (K + sM)⁻¹ M, whose eigenvalues 1/(s − λ) give those of a steady flow: −K x = λ M x."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import summed
from pgradiv.runtime.errors import Interrupted, SolverError
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.disturbance import waves

TOLERANCE, _LARGEST_RESIDUAL = 1e-8, 1e-5
_NEGLIGIBLE = 1e-6


class Mode(NamedTuple):
    value: complex
    shape: Array
    residual: float


class Resolvent:
    """Its vectors are flat: the carried fields over their units, and on rank 0 any Windkessels' pressures."""

    def __init__(self, linear: LinearSolver, about: Flow, observer: Observer) -> None:
        self._linear, self._about, self.observer = linear, about, observer
        self.equations = equations = linear.equations
        self.shift, self._carried = about.parameters.mass_shift, equations.layout.carried
        self._units = equations.field_scales[self._carried]
        sample, graph = equations.sample(about), equations.space.graph
        masses = summed(block for term in equations.terms for block in term.mass(sample))
        self._masses = {fields: graph.local_matrix(entries) for fields, entries in masses.items()}
        outlets = equations.outlets
        self._capacitors = np.arange(0) if outlets is None else np.flatnonzero(outlets.time_constants)
        self._is_direct = False
        self._nodal_count = equations.space.owned_count * len(self._units)

    @cached_property
    def weights(self) -> Array:
        """Return those by which a vector's square is about its kinetic energy."""
        space = self.equations.space
        masses = space.halo.reduce(space.matrices.diagonals[:, 0]) * space.node_count / space.volume
        return self.joined(np.repeat(masses, len(self._units)), np.ones(len(self._capacitors)))

    def noise(self) -> Array:
        """Return a vector like random numbers, but the same on any partition."""
        space = self.equations.space
        natural = space.numbering.natural_index[: space.owned_count]
        nodal = np.sin(1e3 * np.sqrt(2 + natural[:, None] + np.arange(len(self._units)) / 7))
        return self.joined(nodal, np.ones(len(self._capacitors)))

    def disturbance(self) -> Array:
        return self.joined(waves(self.equations), np.ones(len(self._capacitors)))

    def vector_of(self, state: Array) -> Array:
        return self.joined(state[:, self._carried] / self._units, np.zeros(len(self._capacitors)))

    @cached_property
    def free_count(self) -> int:
        free = self.equations.constraints.project(1 + 0 * self.equations.rest())[:, self._carried]
        return int(global_sum(self.equations.comm, int(np.count_nonzero(free))))

    def modes_in(self, basis: list[Array], count: int, rtol: float = 1e-2 * TOLERANCE) -> list[Mode]:
        """Find the least stable modes in an invariant subspace, from an orthonormal basis of it."""
        if not basis:
            return []
        images, vectors = zip(*(self.invert(vector, rtol) for vector in basis))
        rows, columns = np.array(basis), np.array(vectors)
        inverses, weights = np.linalg.eig(global_sum(self.equations.comm, rows @ columns.T))
        values = self.shift - 1 / inverses.astype(complex)
        # A double real eigenvalue may come as a pair with a frequency at the level of rounding.
        is_real = np.abs(values.imag) < ROUNDING * self.shift
        found: list[Mode] = []
        for index in sorted(
            np.flatnonzero(is_real | (values.imag > 0)), key=lambda index: -values[index].real
        ):
            mixture, value = weights[:, index].astype(complex), values[index]
            if is_real[index]:
                mixture, value = (mixture.real if value.imag >= 0 else mixture.imag) + 0j, complex(value.real)
            mode, vector = np.tensordot(mixture, images, axes=1), mixture @ columns
            if (residual := self._residual(value, mode, vector)) < _LARGEST_RESIDUAL and len(found) < count:
                found.append(Mode(value, self._normalized(mode, vector), residual))
        return found

    def invert(self, vector: Array, rtol: float = 1e-2 * TOLERANCE) -> tuple[Array, Array]:
        """Apply (K + sM)⁻¹ M. Return a whole state, and the same as a vector."""
        equations = self.equations
        if self.observer.should_stop():
            raise Interrupted
        result = self._linear.solve(self._about, self._mass(vector), rtol)
        if not result.reduction < max(TOLERANCE, 10 * rtol):
            raise SolverError(
                "the linear solver did not converge in the search for modes. Try --solver direct."
            )
        self._is_direct = (
            result.iterations == 1
            and result.reduction < TOLERANCE
            and self._linear.is_sparse
            and equations.outlets is None
        )
        state, capacitors = equations.constraints.project(result.solution), np.zeros(0)
        if equations.outlets is not None and len(self._capacitors):
            fluxes = equations.outlets.fluxes(equations.space.halo.extend(state))
            capacitors = equations.outlets.respond(fluxes, self.shift, self._anchors(vector))[1][
                self._capacitors
            ]
        return state, self.joined(state[:, self._carried] / self._units, capacitors / self._capacitor_units)

    def inverted(self, vector: Array, rtol: float = 1e-2 * TOLERANCE) -> Array:
        """Return that vector, unchecked where the factors have proved exact.

        The modes are checked in the end.
        """
        if not self._is_direct:
            return self.invert(vector, rtol)[1]
        if self.observer.should_stop():
            raise Interrupted
        state = self.equations.constraints.project(self._linear.precondition(self._mass(vector)))
        return (state[:, self._carried] / self._units).ravel()

    def joined(self, nodal: Array, capacitors: Array) -> Array:
        return np.append(nodal, capacitors if self.equations.comm.rank == 0 else [])

    @cached_property
    def _capacitor_units(self) -> Array:
        """The pressure that a unit speed through its outlet builds up within the time 1/s."""
        outlets = self.equations.outlets
        if outlets is None:
            return np.zeros(0)
        return (outlets.areas * outlets.distal / (1 + self.shift * outlets.time_constants))[self._capacitors]

    def _anchors(self, vector: Array) -> Array:
        """By outlet. The mass matrix times a vector stands where a time step has σ times its anchor."""
        assert self.equations.outlets is not None
        anchors = np.zeros(len(self.equations.outlets.outlets))
        own = self.equations.comm.bcast(vector[self._nodal_count :])
        anchors[self._capacitors] = own * self._capacitor_units / self.shift
        return anchors

    def _mass(self, vector: Array) -> Array:
        """M, on the free unknowns: from a vector to a residual."""
        space, constraints, outlets = (
            self.equations.space,
            self.equations.constraints,
            self.equations.outlets,
        )
        carried = vector[: self._nodal_count].reshape(-1, len(self._units)) * self._units
        local = space.halo.extend(constraints.project(carried, self._carried))
        product = np.zeros((space.local_count, self.equations.layout.size))
        for (equation, field), matrix in self._masses.items():
            product[:, equation] += matrix @ local[:, field]
        if outlets is not None and len(self._capacitors):
            outlets.add_load(
                -outlets.respond(outlets.fluxes(0 * local), self.shift, self._anchors(vector))[0], product
            )
        return constraints.project(space.halo.reduce(product))

    def _residual(self, value: complex, mode: Array, vector: Array) -> float:
        """|K x + λ M x| over s |M x|. A Windkessel may drain with the fluid still, and then this is 0."""
        if self._peaks(vector)[1] == 0:
            return 0.0
        norm = self.equations.norm
        product = self._linear.multiply(mode.real) + 1j * self._linear.multiply(mode.imag)
        inertia = self._mass(vector.real) + 1j * self._mass(vector.imag)
        residual = product + (value - self.shift) * inertia
        return norm(np.abs(residual)) / (self.shift * norm(np.abs(inertia)))

    def _peaks(self, vector: Array) -> tuple[complex, complex]:
        """The largest velocity, and the largest of any carried field. Each is 0 if it is negligible."""
        values = vector[: self._nodal_count].reshape(-1, len(self._units))
        parts = values[:, self.equations.layout.velocity], values, vector
        peaks = [complex(part.flat[np.abs(part).argmax()]) if part.size else 0j for part in parts]
        *peaks, whole = (max(column, key=abs) for column in zip(*self.equations.comm.allgather(peaks)))
        fastest, largest = (peak * (abs(peak) > _NEGLIGIBLE * abs(whole)) for peak in peaks)
        return fastest, largest

    def _normalized(self, mode: Array, vector: Array) -> Array:
        """Its largest value is real. A mode with next to no velocity is scaled by its scalars."""
        fastest, largest = self._peaks(vector)
        mode = mode / (fastest or largest) if largest else 0 * mode
        return self.equations.normalized(mode.real) + 1j * self.equations.normalized(mode.imag)
