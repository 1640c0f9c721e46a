"""A disturbance from which a flow's instabilities can grow."""

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array

_WAVES, _WAVE_NUMBER = 6, 1.5  # The second is times the flow's length.


def waves(equations: Equations) -> Array:
    """Return for each carried field a sum of long waves, of size 1 and without any symmetry."""
    space, draws = equations.space, np.random.default_rng(0)
    places = space.coordinates[: space.owned_count] * _WAVE_NUMBER / equations.problem.length
    shape = space.dim, equations.layout.carried.stop
    total = sum(np.sin(places @ draws.normal(size=shape) + 7 * draws.random(shape[1])) for _ in range(_WAVES))
    return total / np.sqrt(_WAVES / 2)
