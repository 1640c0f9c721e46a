"""How an inlet's developed flow lags a changing flow rate, which Womersley solved for a circle.

On the inlet ∂w/∂t − ν Δw is uniform, and the integral of w is the rate Q. So w = Q w₀ + Σ a_k v_k, where w₀
is the steady profile and the v_k are the modes that carry no flux. Each has da/dt + ν λ a = −c dQ/dt, with
c its part of w₀.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.problem.evaluation import evaluate_in_time
from pgradiv.problem.problem import Time
from pgradiv.runtime.arrays import Array

_SHIFTS = 24  # profiles of ever faster changes, from which the modes are made
_INDEPENDENT = 1e-12  # of the largest: a mode with less of those profiles in it is rounding
_SAMPLES = 20_000  # of the rate, in each period or over the run. It is taken as linear between them.


def flux_free_modes(stiffness: Any, mass: Any, load: Array, steady: Array) -> tuple[Array, Array]:
    """Their λ, and c v as columns. `load` has the integrals of the basis, and `steady` is w₀. Serial."""
    from scipy.sparse.linalg import spsolve  # which is slow to import

    slowest = steady @ stiffness @ steady / (steady @ mass @ steady)
    shifts = np.geomspace(slowest, 10 * (stiffness.diagonal() / mass.diagonal()).max(), _SHIFTS)
    profiles = np.array([spsolve((stiffness + shift * mass).tocsc(), load) for shift in (0, *shifts)]).T
    profiles = profiles / (load @ profiles)
    changes = profiles[:, 1:] - profiles[:, :1]
    sizes, mixtures = np.linalg.eigh(changes.T @ (mass @ changes))
    is_real = sizes > _INDEPENDENT * steady @ mass @ steady
    basis = changes @ (mixtures[:, is_real] / np.sqrt(sizes[is_real]))
    rates, mixtures = np.linalg.eigh(basis.T @ (stiffness @ basis))
    modes = basis @ mixtures
    return rates, modes * (steady @ mass @ modes)


class Lag:
    """a/c for each mode, as a function of the time alone, so that a checkpoint needs nothing of it.

    Before t = 0 the rate is periodic if the run is, and else constant.
    """

    def __init__(self, rate: Any, what: str, time: Time, decay_rates: Array) -> None:
        self._rate, self._what, self._time, self._decay = rate, what, time, decay_rates
        self._step = time.span / _SAMPLES
        self._spans: list[tuple[Array, Array]] = []  # the samples of the rate and of the lags, in each

    def at(self, time: float, rate: float) -> Array:
        span, sample = divmod(max(int(time / self._step - 1e-9), 0), _SAMPLES)
        while len(self._spans) <= span:
            self._spans.append(
                self._march(len(self._spans), self._spans[-1][1][-1] if self._spans else self._first)
            )
        rates, lags = self._spans[span]
        kept, gain = self._factors(time - (span * _SAMPLES + sample) * self._step)
        return kept * lags[sample] - gain * (rate - rates[sample])

    @cached_property
    def _first(self) -> Array:
        if self._time.period is None:
            return 0 * self._decay
        return self._march(0, 0 * self._decay)[1][-1] / -np.expm1(-self._decay * self._time.period)

    def _factors(self, step: float) -> tuple[Array, Array]:
        """What a step leaves of a lag, and what it makes of a linear rise of the rate."""
        exponents = (self._decay * step).clip(1e-300)
        return np.exp(-exponents), -np.expm1(-exponents) / exponents

    def _march(self, span: int, start: Array) -> tuple[Array, Array]:
        times = self._time.span * (span + np.linspace(0, 1, _SAMPLES + 1))
        rates = evaluate_in_time(self._rate, self._what, times.clip(max=self._time.end or np.inf))
        kept, gain = self._factors(self._step)
        lags = np.vstack([start, -np.diff(rates)[:, None] * gain])
        for reach in 2 ** np.arange(
            int(np.log2(_SAMPLES)) + 1
        ):  # each row gains those before it, by doubling
            lags[reach:] += kept**reach * lags[:-reach]
        return rates, lags
