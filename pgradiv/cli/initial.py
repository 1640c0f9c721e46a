"""`--initial`: another run's stored state, on this run's mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pgradiv.cli.request import Request
from pgradiv.definition.builtin import build
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError
from pgradiv.fem.space import coarser_level, space_on
from pgradiv.mesh.base import Mesh
from pgradiv.output.folder import CHECKPOINT, KEPT_MESH, SOLUTION
from pgradiv.output.stored import StoredState
from pgradiv.parallel import on_root
from pgradiv.problems.catalogue import specify
from pgradiv.runtime import Array
from pgradiv.studies.transfer import as_guess
from pgradiv.timing import phase


@phase("read")
def read_guess(request: Request, equations: Equations, folder: Path) -> Array:
    comm, here = equations.comm, equations.problem.origin.identity
    path = on_root(
        comm, lambda: next((p for n in (SOLUTION, CHECKPOINT) if (p := folder / n).is_file()), None)
    )
    stored = None if path is None else StoredState(comm, path)
    if stored is None or stored.level is None:
        raise InputError(f"--initial: {folder} holds no solution. Give the output folder of an earlier run.")
    there = stored.identity
    # A geometry may have been meshed differently there, and then that folder has the mesh.
    is_remeshed = "mesh_size" in there and "mesh_size" in here and there["mesh"] != here["mesh"]
    for key in ("problem",) if is_remeshed else ("problem", "mesh"):
        if there.get(key) != here.get(key):
            raise InputError(
                f"--initial: {folder} holds another flow: "
                f"{key} is {there.get(key)} there and {here.get(key)} here."
            )
    degree = there["degree"]
    if is_remeshed:
        mesh = request.case.problem(request.case.mesh(kept=folder / KEPT_MESH), there["refine"]).mesh
    elif "baffles" in here and "baffles" not in there:
        mesh = _refined(request.mesh, there["refine"])
    else:
        mesh = _mesh_of(there, equations)
    for _ in range(stored.level):
        mesh, degree = coarser_level(mesh, degree) or (mesh, degree)
    if [there.get(key) for key in _topology_keys(there)] != [here.get(key) for key in _topology_keys(here)]:
        raise InputError(f"--initial: {folder} has other periodic boundaries. Start without it.")
    source = space_on(mesh, degree)
    state = stored.read(source)
    return as_guess(equations, source, stored.layout_of(state), state)


def _topology_keys(identity: Mapping[str, Any]) -> list[str]:
    return sorted(key for key, value in identity.items() if str(value).startswith("periodic"))


def _mesh_of(there: dict[str, Any], equations: Equations) -> Mesh:
    here, mesh = equations.problem.origin.identity, equations.space.mesh
    if there["problem"] != "case":
        shape = {key: there[key] for key in ("h", "length", "stretch")}
        if all(here[key] == value for key, value in shape.items()):
            return mesh
        return build(specify(there["problem"], **shape), equations.comm).mesh
    for _ in range(there["refine"], here["refine"]):
        mesh = mesh.parent or mesh
    return _refined(mesh, there["refine"] - here["refine"])


def _refined(mesh: Mesh, times: int) -> Mesh:
    for _ in range(times):
        mesh = mesh.refined()
    return mesh
