"""The one iteration that solves a time step: x ← x − M⁻¹F(x), with Anderson's acceleration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import Array, Comm

_DEPTH = 20  # the number of iterates that are mixed
_MAX_ITERATIONS = 50
_BLOWN_UP = 10  # an update this many times the flow's speed is beyond saving
_ROUNDING = 1e-12  # an update under this share of the flow's speed ends the iteration
_NOISE = 1e-8  # an iteration that stalls under this share has converged, to the rounding of its pressure
# Bounds on the estimate of the remaining error, as multiples of the last update.
_ERROR_OVER_UPDATE = (0.1, 4.0)


@dataclass(frozen=True)
class Goal:
    """Errors are measured in `weights` times the state, which has no unit."""

    weights: Array  # by field
    share: float  # of the predictor's error, that may be left in the root mean square
    largest: float  # the error that may be left at any node
    patience: int = 8  # iterations that do not halve the update, after which the iteration has stalled
    min_iterations: int = 2


@dataclass
class Mixed:
    state: Array
    iterations: int
    converged: bool
    is_better: bool  # than the start, so that it is worth going on from


def iterate(comm: Comm, update_at: Callable[[Array], Array | None], start: Array, goal: Goal) -> Mixed:
    """`update_at` gives −M⁻¹F at a state, or None if it fails.

    Only updates are measured, never residuals. An update is about the error itself, in any units and at any
    length of step, whereas no one weight suits the residuals of momentum and continuity at all of them.
    """
    # Rows are relative to the start, so that mixing loses no digits.
    targets, updates = np.empty((2, _DEPTH, start.size))
    gram, sizes, state, moved = np.zeros((_DEPTH, _DEPTH)), [], start, np.zeros(start.size)
    weights, by_rank = np.tile(goal.weights, len(start)), np.empty((comm.size, 2))
    for count in range(1, _MAX_ITERATIONS + 1):
        with np.errstate(all="ignore"):
            update = update_at(state)
            if update is None:
                return Mixed(state, count, False, False)
            row, used = (count - 1) % _DEPTH, slice(min(count, _DEPTH))
            np.multiply(update.ravel(), weights, out=updates[row])
            np.add(moved, updates[row], out=targets[row])
            gram[row, used] = gram[used, row] = global_sum(comm, updates[used] @ updates[row])
        if not np.isfinite(gram).all():
            return Mixed(state, count, False, False)
        shares = least_mixture(gram[used, used])
        moved = shares @ targets[used]
        state = start + (moved / weights).reshape(start.shape)
        sizes.append(np.sqrt(max(shares @ gram[used, used] @ shares, 0)))
        mixed = shares @ updates[used]
        comm.Allgather(np.array([np.abs(mixed).max(initial=0), moved @ moved]), by_rank)
        peak, whole = by_rank[:, 0].max(), np.sqrt(by_rank[:, 1].sum())
        if peak > _BLOWN_UP and count > goal.patience:
            return Mixed(state, count, False, False)
        if peak <= _ROUNDING:
            return Mixed(state, count, True, True)
        if count >= goal.min_iterations:
            rate = min(sizes[-1] / sizes[-2], 0.99)
            left = np.clip(rate / (1 - rate), *_ERROR_OVER_UPDATE)
            if left * sizes[-1] <= goal.share * whole and left * peak <= goal.largest:
                return Mixed(state, count, True, True)
        if count > goal.patience and sizes[-1] > 0.5 * sizes[-1 - goal.patience]:
            break
    return Mixed(state, count, peak < _NOISE, sizes[-1] < 0.5 * sizes[0])


def least_mixture(gram: Array) -> Array:
    """Find the shares, which sum to 1, that make a mixture of vectors with these products least."""
    lengths = np.sqrt(np.diag(gram))
    if not lengths.all():
        return np.eye(len(gram))[lengths.argmin()]
    cosines = gram / np.outer(lengths, lengths) + 1e-10 * np.eye(len(gram))
    shares = np.linalg.solve(cosines, lengths.min() / lengths) * lengths.min() / lengths
    return shares / shares.sum()
