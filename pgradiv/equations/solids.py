"""A problem's solids as a problem of their own, and the fluid's view of them."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.materials import contacts_of
from pgradiv.fem.junction import contact_nodes
from pgradiv.fem.space import Space
from pgradiv.mesh.parts import CONTACT, OUTSIDE
from pgradiv.problem.conditions import Axis, Periodic, Wall
from pgradiv.problem.formulas import Quantities
from pgradiv.problem.problem import Problem, Report
from pgradiv.problem.scalars import Entering, Value
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere


def solid_problem(problem: Problem) -> Problem:
    """Its states have the fluid's fields. The velocity and the pressure in them stay 0."""
    assert problem.solid_mesh is not None
    scalars = {
        name: replace(
            s,
            buoyancy=None,
            boundaries={k: c for k, c in s.boundaries.items() if not isinstance(c, Entering)},
        )
        for name, s in problem.scalars.items()
    }
    conditions = {CONTACT: Wall(), OUTSIDE: Wall(), **dict(problem.boundaries(Periodic | Axis))}
    solid = replace(problem, mesh=problem.solid_mesh, solid_mesh=None, conditions=conditions, scalars=scalars)
    return replace(solid, force=None, thinning=None, report=Report(), quantities=Quantities()).with_derived(
        is_solid=True
    )


class ContactValues:
    """A scalar where the fluid touches the solids, as a datum for the solve of the flow that it acts on."""

    def __init__(self, value: float) -> None:
        self._points, self._values = None, np.array([value])

    def __call__(self, *coordinates: Array) -> Array | float:
        if self._points is None:
            return self._values[0]
        return self._values[self._points.query(np.stack(coordinates, axis=-1))[1]]

    def take(self, space: Space, owned: Array) -> None:
        from scipy.spatial import cKDTree  # which is slow to import

        if self._points is None:
            points, self._numbers = contact_nodes(space)
            self._points = cKDTree(points)
            self._mine = np.flatnonzero(space.nodes_on(space.mesh.groups[CONTACT])[: space.owned_count])
            self._order = np.searchsorted(
                gather_everywhere(space.comm, space.numbering.global_index[self._mine]), self._numbers
            )
        self._values = gather_everywhere(space.comm, owned[self._mine])[self._order]


def without_solids(problem: Problem, contacts: dict[str, ContactValues]) -> Problem:
    """These scalars get given values where they touch a solid that they live in."""
    scalars = dict(problem.scalars)
    for name, values in contacts.items():
        held = dict.fromkeys(contacts_of(problem, name), Value(values))
        scalars[name] = replace(scalars[name], boundaries={**held, **scalars[name].boundaries})
    return replace(problem, scalars=scalars, solid_mesh=None)
