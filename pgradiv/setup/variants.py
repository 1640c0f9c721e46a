"""The same problem at another Reynolds number, or on a finer mesh."""

from dataclasses import replace
from fractions import Fraction
from math import isclose
from typing import Any

from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import require_positive
from pgradiv.setup.builtin import conditions_of


def at_reynolds(problem: Problem, reynolds: float) -> Problem:
    """Change the viscosity so that the same speed and length give this Re."""
    require_positive("Re", reynolds)
    if problem.origin.is_built_in:
        changed = with_viscosity(problem, problem.viscosity * problem.reynolds / reynolds, reynolds)
        return replace(changed, conditions=conditions_of(problem.name, reynolds))
    changed = with_viscosity(problem, problem.speed * problem.length / reynolds, reynolds)
    if (remesh := problem.origin.remesh) is None:
        return changed
    return changed.with_origin(remesh=lambda **changes: at_reynolds(remesh(**changes), reynolds))


def with_viscosity(problem: Problem, viscosity: float, reynolds: float) -> Problem:
    named = {"Re": reynolds} if problem.origin.is_built_in else {"viscosity": viscosity}
    return replace(problem, viscosity=viscosity).with_derived(reynolds=reynolds).with_identity(**named)


def refined(problem: Problem) -> Problem:
    """Put the problem on cells of half the size."""
    identity = problem.origin.identity
    finer = problem.with_meshes(lambda mesh: mesh.refined()).with_origin(keeps_block_triangular=False)
    if problem.origin.is_built_in:
        return finer.with_identity(h=str(Fraction(identity["h"]) / 2))
    return finer.with_identity(refine=identity["refine"] + 1)


def remeshed(problem: Problem, **changes: Any) -> Problem:
    """Mesh its geometry again, with these changes to the source."""
    assert problem.origin.remesh is not None
    other = problem.origin.remesh(kept=None, **changes)
    if problem.thinning is None and not isclose(other.viscosity, problem.viscosity, rel_tol=1e-9):
        # --Re set it, and it must not move with the new mesh's scales.
        return with_viscosity(other, problem.viscosity, problem.reynolds)
    return other
