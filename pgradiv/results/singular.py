"""Which results grow without bound as the mesh is refined.

Where the given velocity jumps, the stress goes like 1/r, so the forces and mean pressures on both boundaries
have no limit. The same holds for a scalar's flux where its given value jumps.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import FlowRate, Velocity, Wall
from pgradiv.problem.evaluation import evaluate_scalar, evaluate_vector
from pgradiv.problem.formulas import LOADS, Step
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Value
from pgradiv.results.kinds import Result
from pgradiv.results.nesting import Place
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import find_name
from pgradiv.runtime.parallel import gather_everywhere, shared_errors

_STRESSES, _GRADIENTS = ("pressure", "shear", "tawss"), ("shear_rate", "vorticity", "dissipation", "rrt")
_SAME_PLACE = 1e-6  # of the flow's length
_JUMP = 0.05  # of the field's size. Less is put down to a curved rim's facets.


def singular_places(equations: Equations, results: Iterable[Result], time: float) -> set[Place]:
    problem, space = equations.problem, equations.space

    def velocity(name: str, points: Array) -> Array:
        condition = problem.conditions[name]
        if isinstance(condition, Velocity):
            return (
                evaluate_vector(
                    condition.value, points, f"boundary.{name}.velocity", time, equations.layout.components
                )
                / problem.speed
            )
        is_plug = isinstance(condition, FlowRate) and condition.profile == "uniform"
        return np.full((equations.layout.components, points.shape[1]), 1.0 * is_plug)

    names, points = _jumps(space, dict(problem.boundaries(Wall | Velocity | FlowRate)), velocity)
    at_jump = [
        bool(len(points)) and np.linalg.norm(points - probe, axis=1).min() < _SAME_PLACE * problem.length
        for probe in problem.report.probes
    ]
    jumping: dict[str | None, set[str]] = {
        None: names
    }  # the boundaries, for the velocity and for each scalar
    for scalar, given in problem.scalars.items():

        def value(name: str, points: Array, scalar: str = scalar) -> Array:
            datum = vars(problem.scalars[scalar].boundaries[name])["value"]
            return (
                evaluate_scalar(datum, points, f"boundary.{name}.{scalar}", time)[None]
                / problem.derived.extents[scalar].size
            )

        jumping[scalar] = _jumps(space, dict(given.conditions(Value)), value)[0]

    def feels_a_jump(step: Step) -> bool:
        if step.operation == "transfer":
            return bool(find_name(step.place, jumping[step.detail]))
        is_stress = step.operation in LOADS or (
            step.operation in ("mean", "integral") and _reads(step, _STRESSES)
        )
        return is_stress and bool(find_name(step.place, names))

    return {
        r.place
        for r in results
        if (r.kind.feels_jumps and r.names["boundary"] in jumping[r.names.get("scalar")])
        or (r.place[0] == "quantities" and any(map(feels_a_jump, problem.quantities.steps_of(r.label))))
        or (r.place[0] == "probes" and at_jump[int(r.place[1])])
    }


def is_peak(problem: Problem, result: Result) -> bool:
    """Tell whether it is an extreme of a stress or a gradient, which a sharp corner makes infinite."""
    steps = problem.quantities.steps_of(result.label) if result.place[0] == "quantities" else []
    extremes = (step for step in steps if step.operation in ("maximum", "minimum"))
    return result.kind.is_peak or any(_reads(step, (*_STRESSES, *_GRADIENTS)) for step in extremes)


def _reads(step: Step, names: Iterable[str]) -> bool:
    return step.expression is not None and not set(names).isdisjoint(step.expression.fields)


def _jumps(
    space: Space, boundaries: Mapping[str, object], given: Callable[[str, Array], Array]
) -> tuple[set[str], Array]:
    """Return the boundaries that meet another with a different value, and where."""
    on = {name: space.nodes_on(space.mesh.groups[name]) for name in boundaries}
    names, places = set(), [np.zeros((0, space.dim))]
    for one, other in combinations(boundaries, 2):
        points = space.coordinates[on[one] & on[other]]
        with shared_errors(space.comm):
            is_jump = np.abs(given(one, points.T) - given(other, points.T)).max(axis=0, initial=0) > _JUMP
        places.append(gather_everywhere(space.comm, points[is_jump]))
        names |= {one, other} if len(places[-1]) else set()
    return names, np.concatenate(places)
