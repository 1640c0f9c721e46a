"""Another run's solution as the start of this one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pgradiv.analysis.solution import Solution
from pgradiv.definition.builtin import build
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError
from pgradiv.fem.space import coarser_mesh_or_degree, space_on
from pgradiv.mesh.base import Mesh
from pgradiv.output import migrations
from pgradiv.output.folder import CHECKPOINT, KEPT_MESH, SOLUTION
from pgradiv.output.stored import stored_in
from pgradiv.problems.catalogue import specify
from pgradiv.problems.identity import differences
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array
from pgradiv.studies.transfer import as_guess
from pgradiv.timing import phase

Initial = Solution | Path | None


def guess_from(initial: Initial, equations: Equations) -> Array | None:
    if isinstance(initial, Solution):
        return as_guess(equations, initial.space, initial.equations.layout, initial.state)
    return None if initial is None else _read_guess(initial, equations)


@phase("read")
def _read_guess(folder: Path, equations: Equations) -> Array:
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
    if remesh is not None and is_remeshed:
        mesh = remesh(kept=folder / KEPT_MESH, refine=there["refine"]).mesh
    else:
        mesh = migrations.uncut_mesh(stored, problem) or _mesh_of(there, problem)
    degree = there["degree"]
    for _ in range(stored.coarsenings):
        mesh, degree = coarser_mesh_or_degree(mesh, degree) or (mesh, degree)
    state = stored.read(source := space_on(mesh, degree))
    return as_guess(equations, source, stored.layout_of(state), state)


def _mesh_of(there: Mapping[str, Any], problem: Problem) -> Mesh:
    here, mesh = problem.origin.identity, problem.mesh
    if problem.origin.is_built_in:
        shape = {key: there[key] for key in ("h", "length", "stretch")}
        is_same = all(here[key] == value for key, value in shape.items())
        return mesh if is_same else build(specify(there["problem"], **shape), mesh.comm).mesh
    for _ in range(there["refine"], here["refine"]):
        mesh = mesh.parent or mesh
    return mesh.refined_by(there["refine"] - here["refine"])
