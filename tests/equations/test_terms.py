import numpy as np
import pytest

import pgradiv
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.linear.levels import MeshLevel
from pgradiv.linear.operators import CoupledOperator, NestedOperator


@pytest.mark.parametrize("smoothed", [False, True])
@pytest.mark.parametrize("kind", [NestedOperator, CoupledOperator])
@pytest.mark.parametrize(("name", "degree"), [("step", 1), ("step", 2), ("cavity3d", 1), ("cavity3d", 2)])
def test_the_operators_match_finite_differences(name, degree, kind, smoothed):
    equations = Equations(pgradiv.builtin(name, Re=50, h=1 / 2, degree=degree, stretch=2))
    state, direction = np.random.default_rng(0).normal(size=(2, *equations.rest().shape))
    equations.constraints.project(direction)
    direction[0, -1] = 0  # where a factorisation pins the pressure
    level = MeshLevel(equations, smoothed=smoothed)
    level.linearise(Flow(state, equations.parameters))
    operator = kind(level)
    with operator.vectors() as (given, product):
        operator.write(given, direction)
        operator.matrix.mult(given, product)
        computed = operator.read(product)
    operator.destroy()
    ahead, behind = (
        equations.residual(Flow(state + s * direction, equations.parameters)) for s in (1e-4, -1e-4)
    )
    assert np.abs(computed - (ahead - behind) / 2e-4).max() < 1e-9
