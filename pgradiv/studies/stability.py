"""The least stable modes of a steady flow: −K x = λ M x.

One real factorisation of K + sM gives Cayley's transform C = (s + λ)/(s − λ), which is above 1 in size
exactly where a mode grows, whatever its frequency. Arnoldi's method runs on a power of C, which is to say
on some steps of the trapezoidal rule, times a filter that is flat up to the frequency s and vanishes at
infinity. That is where the pressure and the constraints have their spurious modes.

A mesh that is too large to factor gets Arnoldi's method on the resolvent, with far fewer solves.
"""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import InputError, Interrupted, SolverError
from pgradiv.runtime.petsc import Array, Mat, PETSc, Vec
from pgradiv.runtime.petsc_options import Options
from pgradiv.runtime.settings import Settings
from pgradiv.runtime.timing import phase
from pgradiv.solvers.plan import plan_for, plan_for_modes
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.shifted import ShiftedSolver
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.arnoldi import Arnoldi, Ritz
from pgradiv.studies.resolvent import TOLERANCE, Mode, Resolvent

# C^18 (1 − 9 Q^8 + 8 Q^9), with Q = λ²/(λ² − s²) = −(C − 1)²/4C. Its zero at infinity, Q = 1, is double.
_C = Polynomial([0, 1])
_CQ = -((_C - 1) ** 2) / 4
_FILTER = _C**18 - 9 * _CQ**8 * _C**10 + 8 * _CQ**9 * _C**9
# The first s, over speed/length and over ν/length². It rises if the modes come near it.
_CONVECTIVE, _VISCOUS = 6, 400
_MAX_SEARCHES = 4
# For Arnoldi's method on a mesh that is too large to factor:
_SLOWEST_DECAY = 20  # the least s, over ν/length²
_MOST_SOLVES = 280
CREDIBLE, _CONVERGED = 0.03, 2e-6  # the misfits of a pair that counts as a mode, and of one that is done
_INEXACT, _ROUGHEST = 1e-6, 1e-3  # the tolerances of its first solves, and of its last
_FEW_DIGITS = 1e-4
_REACH = 3  # of s: higher frequencies converge too slowly
_QUIET_SECONDS = 5  # between progress lines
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

    @classmethod
    def of(cls, modes: list[Mode], frequency_range: float, wanted: int) -> "Spectrum":
        values = np.array([mode.value for mode in modes], dtype=complex)
        return cls(values, [m.shape for m in modes], [m.residual for m in modes], frequency_range, wanted)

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


def coupled_flow(equations: Equations, flow: Flow, shift: float) -> Flow:
    """Leave out the scalars that do not act on the flow, and add the shift."""
    state = flow.state[:, equations.coupled.layout.places_in(equations.layout)]
    return Flow(state, replace(flow.parameters, mass_shift=shift))


def own_rates(equations: Equations, flow: Flow) -> tuple[float, float]:
    """Return speed/length, and the rate of diffusion over that length."""
    problem = equations.problem
    speed = max(equations.speed_of(flow.state), problem.speed)
    others = (problem.derived.extents[name].diffusivity for name in equations.coupled.problem.scalars)
    diffusive = min(max([problem.viscosity, *others]), 10 * problem.viscosity)
    return speed / problem.length, diffusive / problem.length**2


@contextmanager
def inexact_resolvent(
    equations: Equations, flow: Flow, settings: Settings, observer: Observer
) -> Iterator[Resolvent]:
    """Its shift is near the frequencies of a flow's instabilities, which makes them stand out most."""
    convective, viscous = own_rates(equations, flow)
    about, coupled = (
        coupled_flow(equations, flow, max(convective, _SLOWEST_DECAY * viscous)),
        equations.coupled,
    )
    plan = plan_for(coupled, settings) if coupled.dim == 3 else plan_for_modes(coupled, settings)
    with ShiftedSolver(coupled, plan, about, observer) as linear:
        yield Resolvent(linear, about, observer)


@phase("stability")
def least_stable(
    equations: Equations, flow: Flow, count: int, settings: Settings, observer: Observer
) -> Spectrum:
    """Scalars that do not act on the flow are left out."""
    require_separable(equations)
    coupled = equations.coupled
    plan = plan_for_modes(coupled, settings)
    if plan.depth or (plan.is_automatic and coupled.dim == 3 and coupled.is_large):
        with inexact_resolvent(equations, flow, settings, observer) as resolvent:
            spectrum = _by_arnoldi(resolvent, count)
    else:
        convective, viscous = own_rates(equations, flow)
        shift = max(_CONVECTIVE * convective, _VISCOUS * viscous)
        for _ in range(_MAX_SEARCHES):
            with LinearSolver(coupled, plan, "", observer) as linear:
                spectrum = _Search(Resolvent(linear, coupled_flow(equations, flow, shift), observer)).run(
                    count
                )
            values = spectrum.eigenvalues
            reach = (
                [1.5 * np.abs(values).max(), 4 * np.abs(values.real).max()] if len(values) else [4 * shift]
            )
            if max(reach) <= shift:
                break
            shift = 1.4 * max(reach)
    if not len(spectrum.eigenvalues):
        raise SolverError("no mode converged. Try a finer mesh, or more restarts with -eps_max_it.")
    return spectrum


@phase("stability")
def followed(
    equations: Equations, flow: Flow, known: Spectrum, settings: Settings, observer: Observer
) -> Spectrum:
    """Find what has become of the leading mode of a similar flow, on the same mesh. It may be lost."""
    coupled, problem, value = equations.coupled, equations.problem, known.eigenvalues[0]
    least = _LEAST_SHIFT * (problem.speed + problem.viscosity / problem.length) / problem.length
    about = coupled_flow(equations, flow, 2 * abs(value.real) + value.imag + least)
    with LinearSolver(coupled, plan_for_modes(coupled, settings), "", observer) as linear:
        resolvent = Resolvent(linear, about, observer)
        given = resolvent.vector_of(known.modes[0])
        arnoldi = Arnoldi(resolvent, resolvent.invert(given.real + given.imag)[1], _FOLLOWING)
        while arnoldi.size < arnoldi.most:
            arnoldi.extend(_RITZ_INTERVAL, 1e-2 * TOLERANCE)
            if (pair := arnoldi.most_like(given)).misfit < TOLERANCE:
                return Spectrum.of(resolvent.modes_in(arnoldi.span_of([pair]), 1), 0.0, 1)
    return Spectrum.of([], 0.0, 1)


def _by_arnoldi(resolvent: Resolvent, count: int) -> Spectrum:
    """Solves may be the rougher, the further the modes have converged, as they add little to those then."""
    start = resolvent.invert(resolvent.disturbance(), _INEXACT)[1]
    arnoldi, misfit, told = Arnoldi(resolvent, start, _MOST_SOLVES + 10 * count), 1.0, time.monotonic()
    while misfit > _CONVERGED and arnoldi.size < arnoldi.most:
        arnoldi.extend(_RITZ_INTERVAL, min(_INEXACT / min(10 * misfit, 1), _ROUGHEST))
        pairs = [pair for pair in arnoldi.ritz_pairs() if pair.value.imag < _REACH * resolvent.shift]
        leading = [pair for pair in pairs if pair.misfit < CREDIBLE][:count]
        misfit = max(pair.misfit for pair in leading) if len(leading) == count else 1.0
        if resolvent.equations.comm.bcast(time.monotonic() - told > _QUIET_SECONDS):
            told, rates = time.monotonic(), ", ".join(f"{pair.value.real:.4g}" for pair in leading)
            resolvent.observer.note(
                f"  {arnoldi.size} solves" + f": the growth rates are near {rates}" * bool(leading)
            )
    found = resolvent.modes_in(
        arnoldi.span_of([pair for pair in leading if pair.misfit < 1e-4]), count, _INEXACT / 3
    )
    # A pair that has not converged may yet become a less stable mode than these.
    least = min((mode.value.real for mode in found), default=0)
    doubtful = (p.value.imag for p in pairs if p.misfit >= CREDIBLE and p.value.real > max(least, 0))
    return Spectrum.of(found, min([_REACH * resolvent.shift, *doubtful]), count)


class _Search:
    """SLEPc's Krylov–Schur method on the filter. It takes a thousand solves, so it needs a factorisation."""

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent = resolvent
        self._error: Exception | None = None

    def run(self, count: int) -> Spectrum:
        """The filter's eigenvalues are not the flow's, but its invariant subspace is."""
        basis, least_gain = self._invariant_subspace(2 * count)
        found = self._resolvent.modes_in(basis, count)
        growth = max(0.0, min((mode.value.real for mode in found), default=0.0))
        return Spectrum.of(found, self._covered(growth, least_gain), count)

    def mult(self, matrix: Mat, given: Vec, result: Vec) -> None:
        """Apply the filter. SLEPc cannot free a solver that an exception has stopped midway. So an error of
        ours waits until the search has ended, which it soon does on the identity."""
        vector = given.array_r
        total = _FILTER.coef[-1] * vector
        try:
            for coefficient in _FILTER.coef[-2::-1] if self._error is None else ():
                total = (
                    2 * self._resolvent.shift * self._resolvent.inverted(total) - total + coefficient * vector
                )
        except (Interrupted, SolverError) as error:
            self._error = error.with_traceback(None)
        result.array_w[:] = total if self._error is None else vector

    def _invariant_subspace(self, size: int) -> tuple[list[Array], float]:
        """Return an orthonormal basis, and the smallest gain of the filter on it."""
        equations, slepc, room = self._resolvent.equations, load_slepc(), self._resolvent.free_count
        start = self._resolvent.invert(self._resolvent.noise())[1]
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
        ours |= {"eps_tol": TOLERANCE, "eps_max_it": _MAX_RESTARTS, "eps_krylovschur_restart": _KEPT}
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

    def _covered(self, growth: float, least_gain: float) -> float:
        """The frequency up to which a mode with this growth rate has more gain than the last one found."""
        shift = self._resolvent.shift
        values = growth + 1j * shift * np.linspace(0, 4, 401)
        gains = np.abs(_FILTER((shift + values) / (shift - values)))
        count = np.cumprod(gains >= least_gain * (1 - _NEGLIGIBLE)).sum()
        return float(values.imag[count - 1]) if count else 0.0


@phase("stability")
def moved_eigenvalues(
    equations: Equations, flow: Flow, shapes: list[Array], settings: Settings, observer: Observer
) -> list[complex]:
    """Find the eigenvalues, to a few digits, of the modes that are most like these from another mesh."""
    with inexact_resolvent(equations, flow, settings, observer) as resolvent:
        given = [resolvent.vector_of(shape) for shape in shapes]
        start = resolvent.invert(sum(vector.real + vector.imag for vector in given), _ROUGHEST)[1]
        arnoldi, pairs = Arnoldi(resolvent, start, _MOST_SOLVES), list[Ritz]()
        while arnoldi.size < arnoldi.most and max((pair.misfit for pair in pairs), default=1) > _FEW_DIGITS:
            arnoldi.extend(_RITZ_INTERVAL, _FEW_DIGITS)
            pairs = [*map(arnoldi.most_like, given)]
    return [pair.value if pair.misfit < 10 * _FEW_DIGITS else np.nan for pair in pairs]
