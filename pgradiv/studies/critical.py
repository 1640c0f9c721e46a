"""The Reynolds number at which a steady flow loses stability."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.fem.space import Space
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.progress import Observer
from pgradiv.studies.stability import Spectrum, followed, least_stable
from pgradiv.studies.steady import Outcome, solve_flow
from pgradiv.studies.transfer import as_guess

_PRECISION = 3e-4  # of Re
_MAX_TRIALS = 40
_ALIKE = 0.6  # the cosine between a mode and the same one at another Re


@dataclass
class Trial:
    reynolds: float
    equations: Equations
    outcome: Outcome
    spectrum: Spectrum

    @property
    def growth(self) -> float:
        return float(self.spectrum.eigenvalues[0].real)


def require_range(low: float, high: float) -> None:
    if not 0 < low < high < np.inf:
        raise InputError(
            f"the onset needs two positive Reynolds numbers, the lower first, not {low} and {high}."
        )


def find_onset(
    equations_at: Callable[[float], Equations],
    low: float,
    high: float,
    count: int,
    settings: Settings,
    observer: Observer,
) -> tuple[Trial, complex]:
    """The flow at the onset, and its neutral mode's eigenvalue."""
    search = _Trials(equations_at, settings, observer)
    search.flow_at(low)  # so that the flow at `high` is on the same branch
    trial = search.searched(high, 1)
    if trial.growth < 0:
        raise InputError(f"the flow is still stable at Re = {high:g}. Give a higher one.")
    # A whole search takes a thousand solves, and following one mode some dozens. So follow the one that grows
    # until it is neutral, and only then search whether another still grows.
    while True:
        neutral, slope = _neutral(search, trial, low)
        trial = search.searched(neutral.reynolds, count)
        if trial.growth <= max(neutral.growth, 0) + _PRECISION * trial.reynolds * slope:
            values = trial.spectrum.eigenvalues
            return trial, values[np.abs(values - neutral.spectrum.eigenvalues[0]).argmin()]


class _Trials:
    def __init__(
        self, equations_at: Callable[[float], Equations], settings: Settings, observer: Observer
    ) -> None:
        self._equations_at, self._settings, self._observer = equations_at, settings, observer
        self._flows: dict[float, tuple[Equations, Outcome]] = {}
        self.count = 0

    def flow_at(self, reynolds: float) -> tuple[Equations, Outcome]:
        if reynolds not in self._flows:
            equations, guess = self._equations_at(reynolds), None
            if self._flows:
                near, outcome = self._flows[min(self._flows, key=lambda other: abs(np.log(other / reynolds)))]
                guess = as_guess(equations, near.space, near.layout, near.physical(outcome.flow))
            outcome = solve_flow(equations, self._settings, self._observer.without_steps(), guess)
            if not outcome.converged:
                raise SolverError(
                    f"the steady flow at Re = {reynolds:.6g} did not converge. Try a narrower range."
                )
            self._flows[reynolds] = equations, outcome
        return self._flows[reynolds]

    def searched(self, reynolds: float, count: int) -> Trial:
        equations, outcome = self.flow_at(reynolds)
        return self._noted(
            reynolds, least_stable(equations, outcome.flow, count, self._settings, self._observer)
        )

    def followed(self, reynolds: float, near: Trial) -> Trial:
        """With `near`'s leading mode alone or, if that is lost, with the least stable one."""
        (equations, outcome), space = self.flow_at(reynolds), near.equations.space
        if equations.space.node_count == space.node_count:
            spectrum = followed(equations, outcome.flow, near.spectrum, self._settings, self._observer)
            if spectrum.modes and _are_alike(
                space, spectrum, near.spectrum, equations.coupled.layout.carried
            ):
                return self._noted(reynolds, spectrum)
        return self.searched(reynolds, 1)

    def _noted(self, reynolds: float, spectrum: Spectrum) -> Trial:
        value, self.count = spectrum.eigenvalues[0], self.count + 1
        self._observer.note(
            f"Re = {reynolds:.6g}: growth rate {value.real:.6g}, angular frequency {value.imag:.6g}"
        )
        return Trial(reynolds, *self._flows[reynolds], spectrum)


def _neutral(search: _Trials, unstable: Trial, lowest: float) -> tuple[Trial, float]:
    """Where a mode that grows stops doing so, and the growth rate's slope there."""
    trials, low, high = [unstable], lowest, unstable.reynolds
    while search.count < _MAX_TRIALS:
        reynolds = _next_reynolds([(trial.reynolds, trial.growth) for trial in trials], low, high)
        if len(trials) > 1 and all(trial.growth >= 0 for trial in trials):
            reynolds = lowest  # the mode has yet to be seen decaying
        trial = search.followed(
            reynolds, min(trials, key=lambda trial: abs(np.log(trial.reynolds / reynolds)))
        )
        if reynolds == lowest and trial.growth >= 0:
            raise InputError(f"the flow is unstable at Re = {low:g} already. Give a lower one.")
        slope = abs((unstable.growth - trial.growth) / (unstable.reynolds - reynolds or np.inf))
        low, high = (reynolds, high) if trial.growth < 0 else (low, reynolds)
        trials.append(trial)
        if abs(trial.growth) <= _PRECISION * reynolds * slope / 2:
            return trial, slope
        # The rate jumps. A search on the stable side will tell if another mode was followed by mistake.
        if high - low < _PRECISION * reynolds and (stable := [t for t in trials if t.reynolds == low]):
            return stable[0], slope
    raise SolverError(
        f"the onset lies between Re = {low:.6g} and {high:.6g}, but the growth rate jumps there."
    )


def _next_reynolds(points: list[tuple[float, float]], low: float, high: float) -> float:
    """By inverse interpolation through those nearest to neutral, while that stays in the bracket."""
    nearest = sorted(points, key=lambda point: abs(point[1]))
    for count in (3, 2):
        values, growths = np.transpose(nearest[:count])
        if len(set(growths)) == count:
            guess = float(np.exp(np.polyfit(growths / np.ptp(growths), np.log(values), count - 1)[-1]))
            if low < guess < high:
                return guess
    return (low + high) / 2


def _are_alike(space: Space, one: Spectrum, other: Spectrum, carried: slice) -> bool:
    """Their leading modes."""
    left, right = (spectrum.modes[0][:, carried] for spectrum in (one, other))
    products = np.array([np.vdot(left, right), np.vdot(left, left), np.vdot(right, right)])
    both, lefts, rights = np.abs(global_sum(space.comm, products))
    return bool(both > _ALIKE * np.sqrt(lefts * rights))
