"""How far a solid is from the temperature that it will have once the cycles repeat.

A block of copper may take thousands of cycles to warm, and changes so little in each that the flow seems to
repeat. What it stores in a cycle is the heat that it does not yet give off. A steady solve in the cycle's
mean flow finds the rise that would give that heat off.
"""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.setup.floating_scalars import has_level
from pgradiv.studies.passive import PassiveScalars


def stored_scalars(problem: Problem) -> list[str]:
    """List the scalars that a solid or a zone's own capacity may store for long, and that can settle."""
    return [
        name
        for name in problem.scalars
        if (problem.is_conjugate(name) or len(dict(problem.material_data(name, "capacity"))) > 1)
        and has_level(problem, name)
    ]


def remaining_rise(equations: Equations, names: list[str], flow: Flow, wind: Array, rates: Array) -> Array:
    """Return what these scalars have yet to rise, if they rise at these `rates` in the mean flow `wind`.

    The rates and the result are shaped like a state, with any solids' rows after the fluid's.
    """
    steady = replace(equations.parameters, time=flow.parameters.time)
    solid = flow.solid and Flow(flow.solid.state, steady, newton=False)
    mean = Flow(flow.state, steady, newton=False, wind=wind, solid=solid)
    scalars = PassiveScalars(equations, is_frozen=True)
    rises = scalars.steady_response(names, mean, np.split(rates, [len(flow.state)])[: len(flow.parts)])
    scalars.destroy()
    return np.vstack(rises)
