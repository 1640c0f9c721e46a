"""Solves the elbow on 2.6 million cells, from Gmsh's file and from a saved mesh. It takes about 5 minutes."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import h5py
import numpy as np

from bench.jobs import ELBOW

FOLDER, RANKS = Path("results/large-mesh").absolute(), 8
_TURNS = {"elbow.h5": 5, "elbow.msh": 1}  # So short a time as the first's varies by a factor of 2.


def main() -> None:
    if not (FOLDER / "elbow.h5").exists():
        _make_meshes()
    for mesh in ("elbow.h5", "elbow.msh"):
        for ranks in (1, RANKS, RANKS - 1):
            turns = (_on_ranks(ranks, mesh, "read") for _ in range(_TURNS[mesh]))
            seconds = median(max(rank["seconds"] for rank in turn) for turn in turns)
            print(
                f"{mesh}, {ranks} ranks: the slowest reads and partitions in {seconds:.2f} s of its processor"
            )
        memory = [rank["memory"] for rank in _on_ranks(RANKS, mesh, "solve")]
        print(
            f"{mesh}: peak memory {max(memory):,.0f} MB on one rank, and {median(memory):,.0f} in the median"
        )
    for name in ("velocity", "pressure"):
        one, other = (
            h5py.File(FOLDER / f"elbow-{kind}/solution.h5")[f"fields/{name}"][:] for kind in ("h5", "msh")
        )
        print(
            f"The {name} differs by {np.abs(one - other).max() / np.abs(one).max():.1e} of its largest value."
        )


def _make_meshes() -> None:
    import gmsh

    assert ELBOW.mesh is not None
    case = ELBOW.mesh.case(FOLDER)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(case.with_suffix(".msh")))
    gmsh.model.mesh.refine()
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(str(FOLDER / "elbow.msh"))
    gmsh.finalize()
    (FOLDER / "elbow.toml").write_text(case.read_text().replace(case.with_suffix(".msh").name, "elbow.msh"))
    options = ["--case", "elbow.toml", "--save-mesh", "elbow.h5"]
    subprocess.run([sys.executable, "-m", "pgradiv", *options], cwd=FOLDER, check=True)


def _on_ranks(ranks: int, mesh: str, work: str) -> list[dict[str, float]]:
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "bench.large_mesh", mesh, work]
    polite = os.environ | {"OMPI_MCA_mpi_yield_when_idle": "1"}  # A rank that waits gives its core away.
    done = subprocess.run(command, cwd=FOLDER, env=polite, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _one_rank(mesh: str, work: str) -> None:
    import pgradiv

    read_mesh, comm = pgradiv.read_mesh, pgradiv.box([0, 0], [1, 1], [1, 1]).comm
    started = time.process_time()
    if work == "read":
        read_mesh(mesh)
    else:
        problem = pgradiv.load_case("elbow.toml", overrides={"mesh": mesh})
        pgradiv.solve(problem, output=mesh.replace(".", "-"), overwrite=True)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    if found := comm.gather({"seconds": time.process_time() - started, "memory": memory}):
        print(json.dumps(found))


if __name__ == "__main__":
    _one_rank(*sys.argv[1:]) if sys.argv[1:] else main()
