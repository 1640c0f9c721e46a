"""The least stable modes of a steady flow: −K x = λ M x.

One real factorisation of K + sM gives Cayley's transform C = (s + λ)/(s − λ), which is above 1 in size
exactly where a mode grows, whatever its frequency. Arnoldi's method runs on a power of C, which is to say
on some steps of the trapezoidal rule, times a filter that is flat up to the frequency s and vanishes at
infinity. That is where the pressure and the constraints have their spurious modes.
"""

import importlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pgradiv import petsc_options
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations, summed
from pgradiv.errors import InputError, Interrupted, SolverError
from pgradiv.linear.plan import plan_for_many_solves
from pgradiv.linear.solver import LinearSolver
from pgradiv.parallel import global_sum
from pgradiv.runtime import ROUNDING, Array, Mat, PETSc, Vec
from pgradiv.settings import Settings
from pgradiv.studies.progress import Observer
from pgradiv.timing import phase

# C^18 (1 − 9 Q^8 + 8 Q^9), with Q = λ²/(λ² − s²) = −(C − 1)²/4C. Its zero at infinity, Q = 1, is double.
_C = Polynomial([0, 1])
_CQ = -((_C - 1) ** 2) / 4
_FILTER = _C**18 - 9 * _CQ**8 * _C**10 + 8 * _CQ**9 * _C**9
# The first s, over speed/length and over ν/length². It rises if the modes come near it.
_CONVECTIVE, _VISCOUS = 6, 400
_MAX_SEARCHES = 4
_TOLERANCE, _LARGEST_RESIDUAL = 1e-8, 1e-5
_NEGLIGIBLE = 1e-6
_BASIS, _MAX_RESTARTS = 60, 30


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


@phase("stability")
def least_stable(
    equations: Equations, flow: Flow, count: int, settings: Settings, observer: Observer
) -> Spectrum:
    """Scalars without buoyancy only decay, and are left out."""
    coupled, problem = equations.coupled, equations.problem
    state = flow.state[:, coupled.layout.places_in(equations.layout)]
    speed = max(coupled.speed_of(state), problem.speed)
    diffusive = max([problem.viscosity, *(scalar.diffusivity for scalar in coupled.problem.scalars.values())])
    shift = max(
        _CONVECTIVE * speed / problem.length,
        _VISCOUS * min(diffusive, 10 * problem.viscosity) / problem.length**2,
    )
    for _ in range(_MAX_SEARCHES):
        about = Flow(state, replace(flow.parameters, mass_shift=shift))
        with LinearSolver(coupled, plan_for_many_solves(coupled, settings), "", observer) as linear:
            spectrum = _Search(linear, about, observer).run(count)
        values = spectrum.eigenvalues
        needed = max(1.5 * np.abs(values).max(), 4 * np.abs(values.real).max()) if len(values) else 4 * shift
        if needed <= shift:
            break
        shift = 1.4 * needed
    if not len(spectrum.eigenvalues):
        raise SolverError("no mode converged. Try a finer mesh, or more restarts with -eps_max_it.")
    return spectrum


class _Search:
    def __init__(self, linear: LinearSolver, about: Flow, observer: Observer) -> None:
        self._linear, self._about, self._observer = linear, about, observer
        self._equations = equations = linear.equations
        self._shift, self._carried = about.parameters.mass_shift, equations.layout.carried
        self._units = equations.field_scales[self._carried]
        sample, graph = equations.sample(about), equations.space.graph
        masses = summed(block for term in equations.terms for block in term.mass(sample))
        self._masses = {fields: graph.local_matrix(entries) for fields, entries in masses.items()}

    def run(self, count: int) -> Spectrum:
        basis, least_gain = self._invariant_subspace(2 * count)
        if not basis:
            return Spectrum(np.zeros(0, dtype=complex), [], [], 0.0, count)
        # The filter's eigenvalues are not the flow's, but its invariant subspace is.
        images = [self._invert(vector) for vector in basis]
        rows, columns = (
            np.array([part.ravel() for part in parts]) for parts in (basis, map(self._scaled, images))
        )
        inverses, weights = np.linalg.eig(global_sum(self._equations.comm, rows @ columns.T))
        values = self._shift - 1 / inverses.astype(complex)
        # A double real eigenvalue may come as a pair with a frequency at the level of rounding.
        is_real = np.abs(values.imag) < ROUNDING * self._shift
        found: list[tuple[complex, Array, float]] = []
        for index in sorted(
            np.flatnonzero(is_real | (values.imag > 0)), key=lambda index: -values[index].real
        ):
            mode, value = np.tensordot(weights[:, index], images, axes=1).astype(complex), values[index]
            if is_real[index]:
                mode, value = (mode.real if value.imag >= 0 else mode.imag) + 0j, complex(value.real)
            if (residual := self._residual(value, mode)) < _LARGEST_RESIDUAL and len(found) < count:
                found.append((value, self._normalized(mode), residual))
        values = np.array([value for value, _, _ in found])
        covered = self._covered(max(0.0, values.real.min(initial=np.inf)) if found else 0.0, least_gain)
        return Spectrum(
            values, [mode for _, mode, _ in found], [residual for _, _, residual in found], covered, count
        )

    def mult(self, matrix: Mat, given: Vec, result: Vec) -> None:
        vector = given.array_r.reshape(-1, len(self._units))
        total = _FILTER.coef[-1] * vector
        for coefficient in _FILTER.coef[-2::-1]:
            total = 2 * self._shift * self._scaled(self._invert(total)) - total + coefficient * vector
        result.array_w[:] = total.ravel()

    def _invariant_subspace(self, size: int) -> tuple[list[Array], float]:
        """Orthonormal, and the smallest gain of the filter on it."""
        equations, slepc = self._equations, load_slepc()
        natural = equations.space.numbering.natural_index[: equations.space.owned_count]
        # Like random numbers, but the same on any partition.
        noise = np.sin(1e3 * np.sqrt(2 + natural[:, None] + np.arange(len(self._units)) / 7))
        start = self._scaled(self._invert(noise))
        free = equations.constraints.project(np.ones_like(start), self._carried)
        room = global_sum(equations.comm, int(np.count_nonzero(free)))
        if room < 2 * size + 2:
            raise InputError(f"this mesh is too coarse for {size // 2} modes. Ask for fewer, or refine it.")
        matrix = PETSc.Mat().createPython([(start.size, None)] * 2, self, comm=equations.comm)
        matrix.setUp()
        vector = matrix.createVecRight()
        vector.array_w[:] = start.ravel()
        eps = slepc.EPS().create(equations.comm)
        eps.setOperators(matrix)
        eps.setInitialSpace([vector])
        ours = {"eps_non_hermitian": None, "eps_nev": size, "eps_ncv": min(max(_BASIS, 3 * size), room)}
        with petsc_options.defaults(ours | {"eps_tol": _TOLERANCE, "eps_max_it": _MAX_RESTARTS}):
            eps.setFromOptions()
        try:
            eps.solve()
        except PETSc.Error as error:
            raise error.__cause__ or error from None
        gains = [abs(eps.getEigenvalue(index)) for index in range(eps.getConverged())]
        vectors = eps.getInvariantSubspace() if gains else []
        basis = [part.array_r.reshape(start.shape).copy() for part in vectors]
        for part in (*vectors, eps, vector, matrix):
            part.destroy()
        return basis, min(gains, default=np.inf)

    def _invert(self, vector: Array) -> Array:
        """(K + sM)⁻¹ M, which gives a whole state."""
        if self._observer.should_stop():
            raise Interrupted
        result = self._linear.solve(self._about, self._mass(vector * self._units), 1e-2 * _TOLERANCE)
        if not result.reduction < _TOLERANCE:
            raise SolverError(
                "the linear solver did not converge in the search for modes. Try --solver direct."
            )
        return self._equations.constraints.project(result.solution)

    def _mass(self, carried: Array) -> Array:
        """M, on the free unknowns: from the carried fields to a residual."""
        space, constraints = self._equations.space, self._equations.constraints
        local = space.halo.extend(constraints.project(carried[:, self._carried].copy(), self._carried))
        product = np.zeros((space.local_count, self._equations.layout.size))
        for (equation, field), matrix in self._masses.items():
            product[:, equation] += matrix @ local[:, field]
        return constraints.project(space.halo.reduce(product))

    def _scaled(self, state: Array) -> Array:
        return state[:, self._carried] / self._units

    def _residual(self, value: complex, mode: Array) -> float:
        """|K x + λ M x| over s |M x|."""
        norm, parts = self._equations.norm, (mode.real, mode.imag)
        product, mass = ([apply(part) for part in parts] for apply in (self._linear.multiply, self._mass))
        inertia = mass[0] + 1j * mass[1]
        residual = product[0] + 1j * product[1] + (value - self._shift) * inertia
        return norm(np.abs(residual)) / (self._shift * norm(np.abs(inertia)))

    def _normalized(self, mode: Array) -> Array:
        """Its largest value is real. A mode with next to no velocity is scaled by its scalars."""
        equations, values = self._equations, self._scaled(mode)
        velocity = values[:, equations.layout.velocity]
        peaks = [complex(v.flat[np.abs(v).argmax()]) if v.size else 0j for v in (velocity, values)]
        fastest, largest = (max(column, key=abs) for column in zip(*equations.comm.allgather(peaks)))
        mode = mode / (fastest if abs(fastest) > _NEGLIGIBLE * abs(largest) else largest)
        return equations.normalized(mode.real) + 1j * equations.normalized(mode.imag)

    def _covered(self, growth: float, least_gain: float) -> float:
        """The frequency up to which a mode with this growth rate has more gain than the last one found."""
        values = growth + 1j * self._shift * np.linspace(0, 4, 401)
        gains = np.abs(_FILTER((self._shift + values) / (self._shift - values)))
        count = np.cumprod(gains >= least_gain * (1 - _NEGLIGIBLE)).sum()
        return float(values.imag[count - 1]) if count else 0.0
