"""A state from another run, as a guess for this one."""

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import onto_other_mesh
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.layout import Layout


def values_on(target: Space, source: Space, values: Array) -> Array:
    """Beyond a shorter domain's end its last values carry on. Far outside it they are 0."""
    if source is target:
        return values
    if source.dim != target.dim or source.comm.size != target.comm.size:
        raise InputError("that solution has another dimension or communicator than this problem.")
    return onto_other_mesh(source, target)(values)


def as_guess(equations: Equations, source: Space, layout: Layout, state: Array) -> Array:
    """`state` has the real pressure, and the fields of `layout`. Any other field starts from rest."""
    ours, values = equations.layout, values_on(equations.space, source, state)
    guess = equations.physical(Flow(equations.rest(), equations.parameters))
    if equations.problem.time is not None:
        guess[:, list(ours.scalars.values())] = 0
    common = Layout(
        min(ours.components, layout.components),
        tuple(name for name in ours.scalars if name in layout.scalars),
    )
    guess[:, common.places_in(ours)] = values[:, common.places_in(layout)]
    return equations.from_physical(guess)
