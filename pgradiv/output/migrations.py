"""How the stored runs of earlier releases differ from today's, and what that excuses.

Two more are allowed for where they arise. A mesh's fingerprint leaves out the groups that format 1
did not read (`MeshFile.unhashed`), and a record may lack the keys in `stored.OPTIONAL_KEYS`, its
fingerprints and its report.
"""

from collections.abc import Mapping
from typing import Any

from pgradiv.equations.boundary.slip import knife_edges
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.corners import CornerPressure
from pgradiv.mesh.base import Mesh
from pgradiv.output.stored import StoredState
from pgradiv.problem.conditions import Outflow, Slip
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.runtime.parallel import global_any

SUPERSEDED = (
    "is from an earlier release, whose equations for this case differ. Solving it again, from that state."
)
UNCHECKED_FUNCTIONS = (
    "is from an earlier release, which did not record what the Python functions return. "
    "They are taken to be unchanged."
)


def is_superseded(stored: StoredState, identity: Mapping[str, Any]) -> bool:
    """Whether it is of this problem as the first release discretised it: with inner walls left out, or
    with a force's hydrostatic part in γ. Then it can only start a new solve."""
    changed = set(differences(stored.identity, identity))
    is_affected = "baffles" in identity or identity.get("force", "None") != "None"
    return _is_first_release(stored) and is_affected and bool(changed) and changed <= {"gamma", "baffles"}


def excused_keys(stored: StoredState, problem: Problem, only_reading: bool = False) -> tuple[str, ...]:
    """In time γ comes from the data up to the end, whose pulses the second release did not look for."""
    if problem.time is None:
        return ("gamma",) * (only_reading and _is_first_release(stored))
    missed_pulses = bool(problem.derived.pulse_times) and "volumes" not in stored.record
    return ("gamma",) * (stored.record.get("end") != problem.time.end or missed_pulses)


def corrections_since(stored: StoredState, equations: Equations) -> list[str]:
    """Name what was wrong in the equations of the release that stored this run, for this problem."""
    if "fingerprints" in stored.record or stored.coarsenings is None:
        return []
    problem, space = equations.problem, equations.space
    slip = space.sides(problem.facets_with(Slip, space.mesh))
    applies = {
        "the pressure in a corner cell": any(
            isinstance(t, CornerPressure) and t.is_active for t in equations.terms
        ),
        "symmetry planes that meet at a sharp angle": knife_edges(space, slip).any()
        and not space.mesh.traits.baffles,
        "the capacity that a zone carries": bool(problem.derived.carriers),
        "a given value beside a solid": sum(equations.is_detached(name).sum() for name in problem.scalars),
        "a share beside a suction": bool(problem.derived.suctions)
        and any(outflow.share for _, outflow in problem.boundaries(Outflow)),
        "a driving force or a share in time": problem.time is not None
        and any(any(term.multipliers()) for term in equations.terms),
    }
    return [name for name, is_so in applies.items() if global_any(space.comm, bool(is_so))]


def uncut_mesh(stored: StoredState, problem: Problem) -> Mesh | None:
    """The mesh of a stored run that left out this problem's inner walls."""
    mesh = problem.origin.uncut_mesh
    return (
        None if mesh is None or "baffles" in stored.identity else mesh.refined_by(stored.identity["refine"])
    )


def _is_first_release(stored: StoredState) -> bool:
    return "is_hydrostatic" not in stored.record
