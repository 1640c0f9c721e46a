"""The Reynolds number at which a steady flow loses stability."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, SolverError
from pgradiv.fem.space import Space
from pgradiv.parallel import global_sum
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.studies.progress import Observer
from pgradiv.studies.stability import Spectrum, least_stable
from pgradiv.studies.steady import Outcome, solve_flow
from pgradiv.studies.transfer import as_guess

_PRECISION = 3e-4  # of Re
_NEARLY_THERE = 10 * _PRECISION  # a trial so near an earlier one may be the last, so it finds all modes
_SAME_FREQUENCY = 0.1  # the share by which a mode's frequency may differ at another Re
_MAX_TRIALS = 20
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
    trials: list[Trial] = []

    def attempt(reynolds: float, count: int) -> Trial:
        equations, guess = equations_at(reynolds), None
        if trials:
            near = min(trials, key=lambda trial: abs(np.log(trial.reynolds / reynolds)))
            guess = as_guess(
                equations,
                near.equations.space,
                near.equations.layout,
                near.equations.physical(near.outcome.flow),
            )
        outcome = solve_flow(equations, settings, observer.without_steps(), guess)
        if not outcome.converged:
            raise SolverError(
                f"the steady flow at Re = {reynolds:.6g} did not converge. Try a narrower range."
            )
        trials.append(
            Trial(
                reynolds, equations, outcome, least_stable(equations, outcome.flow, count, settings, observer)
            )
        )
        value = trials[-1].spectrum.eigenvalues[0]
        observer.note(
            f"Re = {reynolds:.6g}: growth rate {value.real:.6g}, angular frequency {value.imag:.6g}"
        )
        return trials[-1]

    stable = attempt(low, 1)
    if stable.growth >= 0:
        raise InputError(f"the flow is unstable at Re = {low:g} already. Give a lower one.")
    unstable = attempt(high, 1)
    if unstable.growth < 0:
        raise InputError(f"the flow is still stable at Re = {high:g}. Give a higher one.")
    while len(trials) < _MAX_TRIALS:
        # Below the onset another mode may be the least stable, so follow the one that grows.
        points = [(t.reynolds, value.real) for t in trials if (value := _same_mode(t, unstable)) is not None]
        reynolds = _next_reynolds(points, stable.reynolds, unstable.reynolds)
        is_last = len(trials) > 2 and min(abs(reynolds / t.reynolds - 1) for t in trials) < _NEARLY_THERE
        trial = attempt(reynolds, count if is_last else 1)
        value = _same_mode(trial, unstable)
        slope = (unstable.growth - (0 if value is None else value.real)) / (
            unstable.reynolds - reynolds or np.inf
        )
        is_neutral = value is not None and max(abs(value.real), trial.growth) <= _PRECISION * reynolds * abs(
            slope
        )
        stable, unstable = (trial, unstable) if trial.growth < 0 else (stable, trial)
        if is_last and (is_neutral or unstable.reynolds - stable.reynolds < _PRECISION * reynolds):
            return trial, trial.spectrum.eigenvalues[0] if value is None else value
    raise SolverError(
        f"the onset lies between Re = {stable.reynolds:.6g} and {unstable.reynolds:.6g}, "
        "but the growth rate jumps there."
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


def _same_mode(trial: Trial, unstable: Trial) -> complex | None:
    """Its eigenvalue for the mode that leads in the other."""
    space, carried = trial.equations.space, trial.equations.coupled.layout.carried
    leading = unstable.spectrum.eigenvalues[0]
    for value, mode in zip(trial.spectrum.eigenvalues, trial.spectrum.modes):
        other = unstable.spectrum.modes[0]
        if leading.imag > 0 and abs(value.imag / leading.imag - 1) < _SAME_FREQUENCY:
            return value
        if leading.imag == value.imag == 0 and (
            space.node_count != unstable.equations.space.node_count
            or _cosine(space, np.abs(mode[:, carried]), np.abs(other[:, carried])) > _ALIKE
        ):
            return value
    return None


def _cosine(space: Space, one: Array, other: Array) -> float:
    both, ones, others = global_sum(
        space.comm, np.array([(one * other).sum(), (one**2).sum(), (other**2).sum()])
    )
    return float(both / np.sqrt(ones * others))
