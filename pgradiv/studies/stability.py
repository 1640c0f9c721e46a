"""The least stable modes of a steady flow: −K x = λ M x.

One real factorisation of K + sM gives Cayley's transform C = (s + λ)/(s − λ), which is above 1 in size
exactly where a mode grows, whatever its frequency. Arnoldi's method runs on a power of C, which is to say
on some steps of the trapezoidal rule, times a filter that is flat up to the frequency s and vanishes at
infinity. That is where the pressure and the constraints have their spurious modes.
"""

import importlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations, summed
from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import InputError, Interrupted, SolverError
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array, Mat, PETSc, Vec
from pgradiv.runtime.petsc_options import Options
from pgradiv.runtime.settings import Settings
from pgradiv.runtime.timing import phase
from pgradiv.solvers.plan import plan_for_modes
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.solver import LinearSolver

# C^18 (1 − 9 Q^8 + 8 Q^9), with Q = λ²/(λ² − s²) = −(C − 1)²/4C. Its zero at infinity, Q = 1, is double.
_C = Polynomial([0, 1])
_CQ = -((_C - 1) ** 2) / 4
_FILTER = _C**18 - 9 * _CQ**8 * _C**10 + 8 * _CQ**9 * _C**9
# The first s, over speed/length and over ν/length². It rises if the modes come near it.
_CONVECTIVE, _VISCOUS = 6, 400
_MAX_SEARCHES = 4
_TOLERANCE, _LARGEST_RESIDUAL = 1e-8, 1e-5
_NEGLIGIBLE = 1e-6
# SLEPc looks at convergence only at a restart. One that keeps this share of the basis comes every few steps.
_BASIS, _KEPT, _MAX_RESTARTS = 30, 0.8, 200
_FOLLOWING, _RITZ_INTERVAL = 200, 10  # the most solves that follow one mode, and those between looks at it
_LEAST_SHIFT = 0.02  # for following, of speed/length + ν/length²


@dataclass
class Spectrum:
    """`eigenvalues` are growth rate + i × angular frequency, least stable first, with one of each pair."""

    eigenvalues: Array
    modes: list[Array]  # complex states, whose largest velocity is 1
    residuals: list[float]
    frequency_range: float  # up to which no mode that is less stable than these, or that grows, was missed
    wanted: int

    @property
    def stable(self) -> bool:
        return bool(self.eigenvalues[0].real < 0)


def load_slepc() -> Any:
    try:
        return importlib.import_module("slepc4py.SLEPc")
    except ImportError:
        raise InputError(
            "stability needs slepc4py, which does not load. Run scripts/setup slepc, or install it "
            "beside petsc4py (Debian: python3-slepc4py-real; conda-forge: slepc4py)."
        ) from None


def require_separable(equations: Equations) -> None:
    for name in equations.contacts:
        raise InputError(
            f"stability is not computed where {name} acts on the flow and enters a solid. Run it in time."
        )


@phase("stability")
def least_stable(
    equations: Equations, flow: Flow, count: int, settings: Settings, observer: Observer
) -> Spectrum:
    """Scalars that do not act on the flow are left out."""
    coupled, problem = equations.coupled, equations.problem
    require_separable(equations)
    state = flow.state[:, coupled.layout.places_in(equations.layout)]
    speed = max(coupled.speed_of(state), problem.speed)
    diffusive = max(
        [problem.viscosity, *(problem.derived.extents[name].diffusivity for name in coupled.problem.scalars)]
    )
    shift = max(
        _CONVECTIVE * speed / problem.length,
        _VISCOUS * min(diffusive, 10 * problem.viscosity) / problem.length**2,
    )
    for _ in range(_MAX_SEARCHES):
        about = Flow(state, replace(flow.parameters, mass_shift=shift))
        with LinearSolver(coupled, plan_for_modes(coupled, settings), "", observer) as linear:
            spectrum = _Search(linear, about, observer).run(count)
        values = spectrum.eigenvalues
        needed = max(1.5 * np.abs(values).max(), 4 * np.abs(values.real).max()) if len(values) else 4 * shift
        if needed <= shift:
            break
        shift = 1.4 * needed
    if not len(spectrum.eigenvalues):
        raise SolverError("no mode converged. Try a finer mesh, or more restarts with -eps_max_it.")
    return spectrum


@phase("stability")
def followed(
    equations: Equations, flow: Flow, known: Spectrum, settings: Settings, observer: Observer
) -> Spectrum:
    """What has become of the leading mode of a similar flow, on the same mesh. It may be empty."""
    coupled, problem, value = equations.coupled, equations.problem, known.eigenvalues[0]
    least = _LEAST_SHIFT * (problem.speed + problem.viscosity / problem.length) / problem.length
    state = flow.state[:, coupled.layout.places_in(equations.layout)]
    about = Flow(state, replace(flow.parameters, mass_shift=2 * abs(value.real) + value.imag + least))
    with LinearSolver(coupled, plan_for_modes(coupled, settings), "", observer) as linear:
        return _Search(linear, about, observer).follow(value, known.modes[0])


class _Search:
    """Its vectors are flat: the carried fields over their units, and on rank 0 any Windkessels' pressures."""

    def __init__(self, linear: LinearSolver, about: Flow, observer: Observer) -> None:
        self._linear, self._about, self._observer = linear, about, observer
        self._equations = equations = linear.equations
        self._shift, self._carried = about.parameters.mass_shift, equations.layout.carried
        self._units = equations.field_scales[self._carried]
        sample, graph = equations.sample(about), equations.space.graph
        masses = summed(block for term in equations.terms for block in term.mass(sample))
        self._masses = {fields: graph.local_matrix(entries) for fields, entries in masses.items()}
        outlets = equations.outlets
        self._capacitors = np.arange(0) if outlets is None else np.flatnonzero(outlets.time_constants)
        self._is_direct = False
        self._error: Exception | None = None
        self._nodal_count = equations.space.owned_count * len(self._units)

    def run(self, count: int) -> Spectrum:
        return self._spectrum(*self._invariant_subspace(2 * count), count)

    def follow(self, value: complex, mode: Array) -> Spectrum:
        """Arnoldi's method on the inverse itself, from a similar flow's mode. It takes the Ritz vector
        most like that mode, and finds nothing if that does not converge."""
        comm = self._equations.comm
        given = self._joined(mode[:, self._carried] / self._units, np.zeros(len(self._capacitors)))
        basis, hessenberg = np.zeros((_FOLLOWING + 1, given.size)), np.zeros((_FOLLOWING + 1, _FOLLOWING))
        basis[0] = self._invert(given.real + given.imag)[1]
        basis[0] /= np.sqrt(global_sum(comm, basis[0] @ basis[0]))
        for size in range(1, _FOLLOWING + 1):
            vector = self._inverted(basis[size - 1])
            for _ in range(2):
                parts = global_sum(comm, basis[:size] @ vector)
                vector -= parts @ basis[:size]
                hessenberg[:size, size - 1] += parts
            hessenberg[size, size - 1] = length = np.sqrt(global_sum(comm, vector @ vector))
            basis[size] = vector / (length or 1)
            if size % _RITZ_INTERVAL == 0:
                inverses, weights = np.linalg.eig(hessenberg[:size, :size])
                along = global_sum(comm, basis[:size] @ given.real + 1j * (basis[:size] @ given.imag))
                best = np.abs(along.conj() @ weights).argmax()
                if length * abs(weights[-1, best]) < _TOLERANCE * abs(inverses[best]):
                    plane = np.column_stack(
                        [weights[:, best].real, weights[:, best].imag][: 1 + (value.imag > 0)]
                    )
                    return self._spectrum(list(np.linalg.qr(plane)[0].T @ basis[:size]), np.inf, 1)
        return self._spectrum([], np.inf, 1)

    def _spectrum(self, basis: list[Array], least_gain: float, count: int) -> Spectrum:
        """From an orthonormal basis of an invariant subspace."""
        if not basis:
            return Spectrum(np.zeros(0, dtype=complex), [], [], 0.0, count)
        # The filter's eigenvalues are not the flow's, but its invariant subspace is.
        images, vectors = zip(*map(self._invert, basis))
        rows, columns = np.array(basis), np.array(vectors)
        inverses, weights = np.linalg.eig(global_sum(self._equations.comm, rows @ columns.T))
        values = self._shift - 1 / inverses.astype(complex)
        # A double real eigenvalue may come as a pair with a frequency at the level of rounding.
        is_real = np.abs(values.imag) < ROUNDING * self._shift
        found: list[tuple[complex, Array, float]] = []
        for index in sorted(
            np.flatnonzero(is_real | (values.imag > 0)), key=lambda index: -values[index].real
        ):
            mixture, value = weights[:, index].astype(complex), values[index]
            if is_real[index]:
                mixture, value = (mixture.real if value.imag >= 0 else mixture.imag) + 0j, complex(value.real)
            mode, vector = np.tensordot(mixture, images, axes=1), mixture @ columns
            if (residual := self._residual(value, mode, vector)) < _LARGEST_RESIDUAL and len(found) < count:
                found.append((value, self._normalized(mode, vector), residual))
        values = np.array([value for value, _, _ in found])
        covered = self._covered(max(0.0, values.real.min(initial=np.inf)) if found else 0.0, least_gain)
        return Spectrum(
            values, [mode for _, mode, _ in found], [residual for _, _, residual in found], covered, count
        )

    def mult(self, matrix: Mat, given: Vec, result: Vec) -> None:
        """Apply the filter. SLEPc cannot free a solver that an exception has stopped midway. So an error of
        ours waits until the search has ended, which it soon does on the identity."""
        vector = given.array_r
        total = _FILTER.coef[-1] * vector
        try:
            for coefficient in _FILTER.coef[-2::-1] if self._error is None else ():
                total = 2 * self._shift * self._inverted(total) - total + coefficient * vector
        except (Interrupted, SolverError) as error:
            self._error = error.with_traceback(None)
        result.array_w[:] = total if self._error is None else vector

    def _invariant_subspace(self, size: int) -> tuple[list[Array], float]:
        """Orthonormal, and the smallest gain of the filter on it."""
        equations, slepc = self._equations, load_slepc()
        natural = equations.space.numbering.natural_index[: equations.space.owned_count]
        # Like random numbers, but the same on any partition.
        noise = np.sin(1e3 * np.sqrt(2 + natural[:, None] + np.arange(len(self._units)) / 7))
        start = self._invert(self._joined(noise, np.ones(len(self._capacitors))))[1]
        free = equations.constraints.project(np.ones_like(noise), self._carried)
        room = global_sum(equations.comm, int(np.count_nonzero(free)))
        if room < 2 * size + 2:
            raise InputError(f"this mesh is too coarse for {size // 2} modes. Ask for fewer, or refine it.")
        matrix = PETSc.Mat().createPython([(start.size, None)] * 2, self, comm=equations.comm)
        matrix.setUp()
        vector = matrix.createVecRight()
        vector.array_w[:] = start
        eps = slepc.EPS().create(equations.comm)
        eps.setOperators(matrix)
        eps.setInitialSpace([vector])
        ours: Options = {
            "eps_non_hermitian": None,
            "eps_nev": size,
            "eps_ncv": min(max(_BASIS, 4 * size), room),
        }
        ours |= {"eps_tol": _TOLERANCE, "eps_max_it": _MAX_RESTARTS, "eps_krylovschur_restart": _KEPT}
        with petsc_options.defaults(ours):
            eps.setFromOptions()
        try:
            eps.solve()
        except PETSc.Error as error:
            eps.incRef()  # SLEPc cannot free a solver that was stopped midway
            raise error.__cause__ or error from None
        gains = [abs(eps.getEigenvalue(index)) for index in range(eps.getConverged())]
        vectors = eps.getInvariantSubspace() if gains else []
        basis = [part.array_r.copy() for part in vectors]
        for part in (*vectors, eps, vector, matrix):
            part.destroy()
        if self._error is not None:
            raise self._error
        return basis, min(gains, default=np.inf)

    def _invert(self, vector: Array) -> tuple[Array, Array]:
        """(K + sM)⁻¹ M: a whole state, and the same as a vector."""
        equations = self._equations
        if self._observer.should_stop():
            raise Interrupted
        result = self._linear.solve(self._about, self._mass(vector), 1e-2 * _TOLERANCE)
        if not result.reduction < _TOLERANCE:
            raise SolverError(
                "the linear solver did not converge in the search for modes. Try --solver direct."
            )
        self._is_direct = result.iterations == 1 and self._linear.is_sparse and equations.outlets is None
        state, capacitors = equations.constraints.project(result.solution), np.zeros(0)
        if equations.outlets is not None and len(self._capacitors):
            fluxes = equations.outlets.fluxes(equations.space.halo.extend(state))
            capacitors = equations.outlets.respond(fluxes, self._shift, self._anchors(vector))[1][
                self._capacitors
            ]
        return state, self._joined(state[:, self._carried] / self._units, capacitors / self._capacitor_units)

    def _inverted(self, vector: Array) -> Array:
        """That vector, unchecked where the factors have proved exact. The modes are checked in the end."""
        if not self._is_direct:
            return self._invert(vector)[1]
        if self._observer.should_stop():
            raise Interrupted
        state = self._equations.constraints.project(self._linear.precondition(self._mass(vector)))
        return (state[:, self._carried] / self._units).ravel()

    def _joined(self, nodal: Array, capacitors: Array) -> Array:
        return np.append(nodal, capacitors if self._equations.comm.rank == 0 else [])

    @cached_property
    def _capacitor_units(self) -> Array:
        """The pressure that a unit speed through its outlet builds up within the time 1/s."""
        outlets = self._equations.outlets
        if outlets is None:
            return np.zeros(0)
        return (outlets.areas * outlets.distal / (1 + self._shift * outlets.time_constants))[self._capacitors]

    def _anchors(self, vector: Array) -> Array:
        """By outlet. The mass matrix times a vector stands where a time step has σ times its anchor."""
        assert self._equations.outlets is not None
        anchors = np.zeros(len(self._equations.outlets.outlets))
        own = self._equations.comm.bcast(vector[self._nodal_count :])
        anchors[self._capacitors] = own * self._capacitor_units / self._shift
        return anchors

    def _mass(self, vector: Array) -> Array:
        """M, on the free unknowns: from a vector to a residual."""
        space, constraints, outlets = (
            self._equations.space,
            self._equations.constraints,
            self._equations.outlets,
        )
        carried = vector[: self._nodal_count].reshape(-1, len(self._units)) * self._units
        local = space.halo.extend(constraints.project(carried, self._carried))
        product = np.zeros((space.local_count, self._equations.layout.size))
        for (equation, field), matrix in self._masses.items():
            product[:, equation] += matrix @ local[:, field]
        if outlets is not None and len(self._capacitors):
            outlets.add_load(
                -outlets.respond(outlets.fluxes(0 * local), self._shift, self._anchors(vector))[0], product
            )
        return constraints.project(space.halo.reduce(product))

    def _residual(self, value: complex, mode: Array, vector: Array) -> float:
        """|K x + λ M x| over s |M x|. A Windkessel may drain with the fluid still, and then this is 0."""
        if self._peaks(vector)[1] == 0:
            return 0.0
        norm = self._equations.norm
        product = self._linear.multiply(mode.real) + 1j * self._linear.multiply(mode.imag)
        inertia = self._mass(vector.real) + 1j * self._mass(vector.imag)
        residual = product + (value - self._shift) * inertia
        return norm(np.abs(residual)) / (self._shift * norm(np.abs(inertia)))

    def _peaks(self, vector: Array) -> tuple[complex, complex]:
        """The largest velocity, and the largest of any carried field. Each is 0 if it is negligible."""
        values = vector[: self._nodal_count].reshape(-1, len(self._units))
        parts = values[:, self._equations.layout.velocity], values, vector
        peaks = [complex(part.flat[np.abs(part).argmax()]) if part.size else 0j for part in parts]
        *peaks, whole = (max(column, key=abs) for column in zip(*self._equations.comm.allgather(peaks)))
        fastest, largest = (peak * (abs(peak) > _NEGLIGIBLE * abs(whole)) for peak in peaks)
        return fastest, largest

    def _normalized(self, mode: Array, vector: Array) -> Array:
        """Its largest value is real. A mode with next to no velocity is scaled by its scalars."""
        fastest, largest = self._peaks(vector)
        mode = mode / (fastest or largest) if largest else 0 * mode
        return self._equations.normalized(mode.real) + 1j * self._equations.normalized(mode.imag)

    def _covered(self, growth: float, least_gain: float) -> float:
        """The frequency up to which a mode with this growth rate has more gain than the last one found."""
        values = growth + 1j * self._shift * np.linspace(0, 4, 401)
        gains = np.abs(_FILTER((self._shift + values) / (self._shift - values)))
        count = np.cumprod(gains >= least_gain * (1 - _NEGLIGIBLE)).sum()
        return float(values.imag[count - 1]) if count else 0.0
