"""The weights that make the fields comparable in a linear solve."""

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array

_INERTIAL_LENGTH = 0.07  # of the flow's length: a time step's pressure is about σ times this times the speed


def scales_for(equations: Equations, flow: Flow) -> tuple[Array, Array]:
    """Return the row scales and field scales of a linear solve.

    In a short time step inertia sets the pressure, and a residual norm that did not know this would all but
    ignore the continuity equation.
    """
    problem, pressure = equations.problem, equations.layout.pressure
    rows, fields = equations.row_scales.copy(), equations.field_scales.copy()
    if flow.anchor is not None:
        inertial = _INERTIAL_LENGTH * problem.length * flow.parameters.mass_shift
        rows[pressure] = fields[pressure] = problem.speed + inertial
    return (fields, rows) if flow.is_adjoint else (rows, fields)


def error_weights(equations: Equations, flow: Flow) -> Array:
    """Return by field the weight that makes an error relative.

    In a time step an error of the velocity goes with the pressure that would accelerate it along the whole
    domain.
    """
    problem, layout = equations.problem, equations.layout
    speed = max(equations.speed_of(flow.state), problem.speed)
    weights = 1 / (speed * equations.field_scales)
    weights[list(layout.scalars.values())] = 1 / equations.scalar_sizes(flow.state)
    resistance = flow.parameters.mass_shift + flow.parameters.nu / problem.length**2
    weights[layout.pressure] = 1 / (speed * (speed + resistance * equations.space.mesh.size))
    return weights
