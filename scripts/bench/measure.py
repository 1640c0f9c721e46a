"""Running one job as a whole process."""

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from bench import openfoam, openfoam_pulse
from bench.accuracy import error_of
from bench.jobs import DOLFINX, OPENFOAM, PULSE, RELEASE, RELEASED, SOLVERS, SPLITTING, Job
from bench.meshes import ROOT

_KEPT = ("unknowns", "cells", "nonlinear_iterations", "linear_iterations", "linear_solver", "seconds", "time")
_SHORT = 8  # seconds: a job under this runs three times, and the median counts


def can_run(job: Job) -> bool:
    if job.solver == OPENFOAM:
        return openfoam.is_installed()
    if job.solver == RELEASED:
        return (
            subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True).returncode == 0
        )
    return (
        job.solver in ("default", *SOLVERS)
        or subprocess.run([ROOT / "scripts/setup", "peer"]).returncode == 0
    )


def measure(job: Job, meshes: Path, limit: float = 0) -> dict[str, Any]:
    """A job that fails or takes over `limit` seconds, where there is one, only counts as beaten."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = _prepare(job, folder, meshes)
        times = [_seconds(job, command, folder, limit)]
        if math.isinf(times[0]):
            return {"wall": round(limit, 2), "beaten": True}
        if times[0] < _SHORT and job.ranks <= 2:
            times += [_seconds(job, command, folder) for _ in range(2)]
        if job.solver == OPENFOAM:
            summary = openfoam_pulse.summary(folder) if job.work == PULSE else openfoam.elbow_summary(folder)
        else:
            summary = json.loads((folder / "out/summary.json").read_text(encoding="utf-8"))
        kept = {key: summary[key] for key in (*_KEPT, "peak_memory_mb", "kinetic_energy") if key in summary}
        if "time" in kept:  # its lists hold only the last steps
            kept |= {"nonlinear_iterations": kept["time"]["steps"], "linear_iterations": []}
        return kept | {"wall": round(median(times), 2), "error": error_of(job.work, summary, folder / "out")}


def _prepare(job: Job, folder: Path, meshes: Path) -> list[str]:
    work = job.work
    if job.solver == OPENFOAM and work == PULSE:
        return openfoam_pulse.prepare(folder)
    if job.solver == OPENFOAM:
        work.mesh.write(folder / "mesh.msh", for_openfoam=True)
        return openfoam.prepare_elbow(folder, folder / "mesh.msh")
    if job.solver in (DOLFINX, SPLITTING):
        (folder / "out").mkdir()
        if work.peer_mesh:
            work.peer_mesh.write(folder / "mesh.msh")
        warm_up, command = (
            ["python", str(ROOT / f"scripts/bench/{script}.py"), *options, "out"]
            for script, *options in (work.warm_up.split(), work.peer_options.split())
        )
        _seconds(job, warm_up, folder)
        return command
    if job.solver == RELEASED:  # Python looks in the working folder first
        archive = subprocess.run(
            ["git", "archive", RELEASE, "pgradiv"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    options = shlex.split(work.options) + (
        ["--case", str(work.mesh.case(meshes.resolve()))] if work.mesh else []
    )
    options += ["--solver", job.solver] if job.solver in SOLVERS else []
    return ["python", "-m", "pgradiv", *options, "--output", "out", "--overwrite"]


def _seconds(job: Job, command: list[str], folder: Path, limit: float = 0) -> float:
    venv = ROOT / (".venv-peer" if job.solver in (DOLFINX, SPLITTING) else ".venv")
    shell = (
        f'source "{venv}/bin/activate"; OMP_NUM_THREADS=1 exec timeout {limit} mpiexec -n {job.ranks} "$@"'
    )
    started = time.perf_counter()
    result = subprocess.run(
        ["bash", "-c", shell, "-", *command],
        cwd=folder,
        env=os.environ | openfoam.ENVIRONMENT,  # without what an MPI started in this process has added
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if result.returncode != 0 and limit:
        return math.inf
    if result.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{result.stdout[-1000:]}{result.stderr[-2000:]}")
    return time.perf_counter() - started
