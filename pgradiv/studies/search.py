"""SciPy's optimisers, for numbers that cost a solve each.

They see each parameter from 1 to 2 between its bounds, and each margin as a share of its requirement's size.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from pgradiv.problem.design import Design
from pgradiv.runtime.arrays import Array

Values = dict[str, float]
Measure = Callable[[Values], Array]  # gives any objective and then the margins, or NaN if there is no flow
_WIDE = 20  # Positive bounds that are further apart than this factor are searched by the logarithm.
_FIRST_STEP, _LAST_STEP, _NO_STEP = 0.25, 1e-3, 1e-7  # of the way between the bounds
_FAILED = 10.0  # by how much the numbers count as worse where there is no flow


class Finished(Exception):
    """It ends an optimiser from within."""


def misses(design: Design, numbers: Array) -> Array:
    """Return by how much each requirement fails, with the sign of its margin."""
    signs = np.array([requirement.sign for requirement in design.requirements])
    margins = numbers[bool(design.objective) :]
    return np.where(signs * margins >= 0, margins, 0 * margins)


def worst_miss(design: Design, numbers: Array) -> float:
    return float(np.abs(misses(design, numbers)).max(initial=0)) if np.isfinite(numbers).all() else np.inf


def search(design: Design, start: Mapping[str, float], measure: Measure, slopes: Measure, aim: float) -> None:
    """Measure ever better values, until the requirements miss by under `aim` and nothing is gained.

    `slopes` gives (number, parameter), where `measure` has been. Either may raise `Finished`.
    """
    from scipy import optimize  # which is slow to import

    bounds = np.array([*design.vary.values()], dtype=float).T
    is_wide = (bounds[0] > 0) & (bounds[1] > _WIDE * bounds[0])

    def stretched(values: Array) -> Array:
        return np.where(is_wide, np.log(np.abs(values).clip(1e-300)), values)

    low, span = stretched(bounds[0]), stretched(bounds[1]) - stretched(bounds[0])
    first = 1 + (stretched(np.array([start[name] for name in design.vary])) - low) / span
    known: dict[bytes, Array] = {}
    gradients: dict[bytes, Array] = {}

    def values_at(x: Array) -> Values:
        plain = low + span * (x - 1)
        plain = np.where(is_wide, np.exp(plain * is_wide), plain).clip(*bounds)
        return (
            {name: start[name] for name in design.vary}
            if (x == first).all()
            else dict(zip(design.vary, plain.tolist()))
        )

    def numbers(x: Array) -> Array:
        if (key := x.tobytes()) not in known:
            last = next(reversed(gradients), None)
            is_done = last is not None and worst_miss(design, known[last]) <= aim
            if last and np.abs(x - np.frombuffer(last)).max() < (_LAST_STEP if is_done else _NO_STEP):
                raise Finished
            known[key] = measure(values_at(x))
            if not design.objective and worst_miss(design, known[key]) <= aim:
                raise Finished
        return known[key]

    def gradient(x: Array) -> Array:
        if (key := x.tobytes()) not in gradients:
            if not np.isfinite(numbers(x)).all():
                raise Finished
            values = values_at(x)
            gradients[key] = slopes(values) * span * np.where(is_wide, [*values.values()], 1)
        return gradients[key]

    signs = np.array([requirement.sign for requirement in design.requirements])
    with suppress(Finished):
        if not design.objective:
            optimize.least_squares(
                lambda x: misses(design, numbers(x)),
                first.clip(1, 2),
                lambda x: gradient(x) * (signs * numbers(x) >= 0)[:, None],
                (1, 2),
                "dogbox",
                ftol=1e-6,  # A requirement that cannot be met must not hide the others' progress.
                xtol=1e-6,
                gtol=1e-12,
            )
            return
        weight = _FIRST_STEP / (np.linalg.norm(gradient(first)[0]) or 1) * (-1 if design.maximize else 1)
        level, factors = numbers(first)[0], np.where(signs, -signs, 1)

        def constraint(kind: str, rows: Array) -> dict:
            return {
                "type": kind,
                "fun": lambda x: np.nan_to_num(factors * numbers(x)[1:], nan=-_FAILED)[rows],
                "jac": lambda x: (factors[:, None] * gradient(x)[1:])[rows],
            }

        optimize.minimize(
            lambda x: np.nan_to_num(weight * (numbers(x)[0] - level), nan=_FAILED),
            first,
            method="SLSQP",
            jac=lambda x: weight * gradient(x)[0],
            bounds=[(1, 2)] * len(first),
            constraints=[
                constraint(*own) for own in (("eq", signs == 0), ("ineq", signs != 0)) if own[1].any()
            ],
            options={"ftol": 1e-8, "maxiter": 200},
        )
