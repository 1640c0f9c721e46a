"""The same equations on ever coarser meshes and, below a mesh file's own, with degree 1."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from weakref import WeakKeyDictionary

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import Interpolation, at_points, between, is_nested
from pgradiv.fem.space import coarser_mesh_or_degree, space_on
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.timing import phase


class Coarser:
    """The next coarser equations, and the ways to and from them."""

    def __init__(self, equations: Equations, fine: Equations) -> None:
        self.equations, self._fine = equations, fine.space

    @cached_property
    @phase("mesh")
    def prolongation(self) -> Interpolation:
        return between(self.equations.space, self._fine)

    def sampled(self, field: Array) -> Array:
        """Return a finer field's values at the coarser nodes."""
        if is_nested(self.equations.space, self._fine):
            return self.prolongation.inject(field)
        return self._at_coarser_nodes(field)

    def sampled_flow(self, flow: Flow) -> Flow:
        wind, anchor = (None if part is None else self.sampled(part) for part in (flow.wind, flow.anchor))
        return replace(flow, state=self.sampled(flow.state), wind=wind, anchor=anchor)

    @cached_property
    def _at_coarser_nodes(self) -> Interpolation:
        coarse = self.equations.space
        return at_points(self._fine, coarse.coordinates[: coarse.owned_count])


_made: WeakKeyDictionary[Equations, Coarser] = WeakKeyDictionary()


def coarser(equations: Equations) -> Coarser:
    """Return the next coarser equations. They must exist."""
    next(other for other in coarsenings(equations) if other is not equations)
    return _made[equations]


def coarsenings(equations: Equations) -> Iterator[Equations]:
    """These equations, and then ever coarser ones. Each is made once, when it is first asked for."""
    while True:
        yield equations
        if equations not in _made:
            with phase("mesh"):
                if (other := coarser_mesh_or_degree(equations.space.mesh, equations.space.degree)) is None:
                    return
                _made[equations] = Coarser(Equations(equations.problem, space_on(*other)), equations)
        equations = _made[equations].equations


def usable_coarsenings(equations: Equations) -> Iterator[Equations]:
    """Yield the coarser equations for as long as their boundaries are the problem's own."""
    return takewhile(lambda other: other.space.mesh.keeps_boundaries, coarsenings(equations))


def carried_up(state: Array, source: Equations, target: Equations) -> Array:
    """Interpolate a state from one of the target's coarser meshes."""
    if source is target:
        return state
    below = coarser(target)
    return target.constraints.impose(below.prolongation(carried_up(state, source, below.equations)))
