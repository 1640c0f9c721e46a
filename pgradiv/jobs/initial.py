"""Another run's solution as the start of this one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.outlets import capacitor_key
from pgradiv.fem.space import Space, coarser_mesh_or_degree, space_on
from pgradiv.mesh.base import Mesh
from pgradiv.output import migrations
from pgradiv.output.folder import CHECKPOINT, KEPT_MESH, SOLUTION
from pgradiv.output.stored import stored_in
from pgradiv.problem.catalogue import specify
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.timing import phase
from pgradiv.setup.builtin import build
from pgradiv.studies.transfer import as_guess

Initial = Solution | Path | Callable[[Equations], Flow | None] | None


def guess_from(initial: Initial, equations: Equations) -> Flow | None:
    if isinstance(initial, Solution):
        other, solid = initial.equations, initial.outcome.flow.solid
        in_solids = (other.parts[1].space, solid.state + other.offsets) if solid else None
        guess = _guess(equations, other.layout, (other.space, initial.state), in_solids)
        return _with_windkessels(
            guess, equations, other.lumped(initial.outcome.flow), other.problem.origin.identity
        )
    if callable(initial):
        return initial(equations)
    return None if initial is None else _read_guess(initial, equations)


def _guess(
    equations: Equations, layout: Layout, fluid: tuple[Space, Array], solid: tuple[Space, Array] | None
) -> Flow:
    flow = Flow(as_guess(equations, fluid[0], layout, fluid[1]), equations.parameters)
    if solid is None or equations.solid is None:
        return flow
    return replace(flow, solid=Flow(as_guess(equations.solid, solid[0], layout, solid[1]), flow.parameters))


@phase("read")
def _read_guess(folder: Path, equations: Equations) -> Flow:
    problem, stored = equations.problem, stored_in(equations.comm, folder, SOLUTION, CHECKPOINT)
    if stored is None or stored.coarsenings is None:
        raise InputError(f"--initial: {folder} holds no solution. Give the output folder of an earlier run.")
    there, here, remesh = stored.identity, problem.origin.identity, problem.origin.remesh
    # A geometry may have been meshed differently there, and then that folder has the mesh.
    is_remeshed = "mesh_size" in there and remesh is not None and there["mesh"] != here["mesh"]
    found = differences(there, here)
    if reason := found.get("problem") or (not is_remeshed and found.get("mesh")):
        raise InputError(f"--initial: {folder} holds another flow: {reason}.")
    if any(str(identity.get(key)).startswith("periodic") for key in found for identity in (there, here)):
        raise InputError(f"--initial: {folder} has other periodic boundaries. Start without it.")
    if "solids" in found:
        raise InputError(f"--initial: {folder} has other solid zones. Start without it.")
    if remesh is not None and is_remeshed:
        mesh, *solids = remesh(kept=folder / KEPT_MESH, refine=there["refine"]).meshes
    else:
        mesh, *solids = (_mesh_of(there, problem, part) for part in problem.meshes)
        mesh = migrations.uncut_mesh(stored, problem) or mesh
    degree = there["degree"]
    for _ in range(stored.coarsenings):
        mesh, degree = coarser_mesh_or_degree(mesh, degree) or (mesh, degree)
    state = stored.read(source := space_on(mesh, degree))
    spaces = (space_on(part, there["degree"]) for part in solids)
    in_solids = [(space, rows) for space in spaces if (rows := stored.read_solid(space)) is not None]
    guess = _guess(equations, stored.layout_of(state), (source, state), next(iter(in_solids), None))
    return _with_windkessels(guess, equations, (stored.record.get("lumped") or [{}])[0], there)


def _with_windkessels(
    guess: Flow, equations: Equations, lumped: Mapping[str, float], there: Mapping[str, Any]
) -> Flow:
    """Give the guess, as its past, the pressures that another run left in its Windkessels.

    With a period, a Windkessel that has been changed since is nearer its periodic state without that.
    """
    problem, inherited = equations.problem, {}
    for name, _ in problem.boundaries(Outflow):
        key, boundary = capacitor_key(name), f"boundary.{name}"
        is_same = there.get(boundary) == problem.origin.identity.get(boundary)
        suits = problem.time is not None and (is_same or not problem.time.period)
        if suits and key in lumped and "windkessel" in there.get(boundary, ""):
            inherited[key] = lumped[key] * there["density"] / problem.density
    return replace(guess, lumped_anchor=inherited)


def _mesh_of(there: Mapping[str, Any], problem: Problem, mesh: Mesh) -> Mesh:
    """What the other run had in place of this one of the problem's meshes."""
    here = problem.origin.identity
    if problem.origin.is_built_in:
        shape = {key: there[key] for key in ("h", "length", "stretch")}
        is_same = all(here[key] == value for key, value in shape.items())
        return mesh if is_same else build(specify(there["problem"], **shape), mesh.comm).mesh
    for _ in range(there["refine"], here["refine"]):
        mesh = mesh.parent or mesh
    return mesh.refined_by(there["refine"] - here["refine"])
