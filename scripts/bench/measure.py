"""Running one job as a whole process."""

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from bench import openfoam, openfoam_cold_plate, openfoam_pulse, openfoam_scan, openfoam_vessel, scan
from bench.accuracy import error_of
from bench.jobs import (
    COLD_PLATE,
    DOLFINX,
    HEARTBEAT,
    HIGH_ORDER_PULSE,
    NGSOLVE,
    OPENFOAM,
    PULSE,
    RELEASES,
    SNAPPY,
    SOLVERS,
    SPLITTING,
    THIRD_RELEASE,
    Job,
)
from bench.meshes import ROOT

_KEPT = ("unknowns", "cells", "nonlinear_iterations", "linear_iterations", "linear_solver", "seconds", "time")
_TURNS = 3  # of a short job, whose median counts
_SHORT, _SHORT_BESIDE_A_PEER = 8, 30  # seconds
_LOADING = 0.1  # seconds, within which kernels that are compiled already load


def can_run(job: Job) -> bool:
    if job.solver in (OPENFOAM, *SNAPPY):
        return openfoam.is_installed()
    if job.solver in RELEASES:
        command = ["git", "cat-file", "-e", job.solver.split()[1]]
        return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0
    part = "ngsolve" if job.solver == NGSOLVE else "peer"
    return (
        job.solver in ("default", *SOLVERS) or subprocess.run([ROOT / "scripts/setup", part]).returncode == 0
    )


def measure(jobs: list[Job], meshes: Path, limit: float = 0) -> dict[str, dict[str, Any]]:
    """The jobs take turns, so that the machine's noise falls on all. One that takes over `limit` seconds,
    where there is one, counts as beaten. One that fails does not."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in jobs]
        commands = [_prepare(job, folder, meshes) for job, folder in zip(jobs, folders)]
        ticks, times = _processor_ticks(), [list[float]() for _ in jobs]
        short = _SHORT if len(jobs) == 1 else _SHORT_BESIDE_A_PEER
        for turn in range(_TURNS):
            for job, command, folder, own in zip(jobs, commands, folders, times):
                if turn == 0:
                    own.append(_warm_seconds(job, command, folder, limit))
                elif own[0] < short and job.ranks <= 2:
                    own.append(_seconds(job, command, folder))
        stolen, total = (after - before for before, after in zip(ticks, _processor_ticks()))
        return {
            job.name: _result(job, folder, own, limit) | {"stolen": round(stolen / max(total, 1), 2)}
            for job, folder, own in zip(jobs, folders, times)
        }


def _warm_seconds(job: Job, command: list[str], folder: Path, limit: float) -> float:
    """A run that had to compile its kernels does not count, as the peers' forms are compiled beforehand."""
    seconds = _seconds(job, command, folder, limit)
    if job.work.has_empty_cache:
        return seconds
    with suppress(OSError, KeyError):
        if json.loads((folder / "out/summary.json").read_text("utf-8"))["seconds"]["compilation"] > _LOADING:
            return _seconds(job, command, folder, limit)
    return seconds


def _result(job: Job, folder: Path, times: list[float], limit: float) -> dict[str, Any]:
    if math.isinf(times[0]):
        return {"wall": round(limit, 2), "beaten": True}
    if math.isnan(times[0]):
        return {"wall": 0.0, "failed": True}
    if job.solver == OPENFOAM:
        summaries = {
            PULSE: openfoam_pulse.summary,
            HEARTBEAT: openfoam_vessel.summary,
            COLD_PLATE: openfoam_cold_plate.summary,
        }
        summary = summaries.get(job.work, openfoam.elbow_summary)(folder)
    elif job.solver in SNAPPY:
        summary = openfoam_scan.summary(folder)
    else:  # A sweep's last run stands for it.
        summary = json.loads(max(folder.glob("out/**/summary.json")).read_text(encoding="utf-8"))
    kept = {key: summary[key] for key in (*_KEPT, "peak_memory_mb", "kinetic_energy") if key in summary}
    if "time" in kept:  # its lists hold only the last steps
        kept |= {"nonlinear_iterations": kept["time"]["steps"], "linear_iterations": []}
    runs, error = [round(seconds, 2) for seconds in times], error_of(job.work, summary, folder / "out")
    return kept | {"runs": runs, "wall": round(median(times), 2), "error": error}


def _processor_ticks() -> tuple[int, int]:
    """So far: those that the host of a virtual machine gave to others, and all."""
    with suppress(OSError):
        ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
        return ticks[-1], sum(ticks)
    return 0, 0


def _prepare(job: Job, folder: Path, meshes: Path) -> list[str]:
    work = job.work
    if job.solver in SNAPPY:
        return openfoam_scan.prepare(folder, *SNAPPY[job.solver])
    if job.solver == OPENFOAM and work == PULSE:
        return openfoam_pulse.prepare(folder)
    if job.solver == OPENFOAM:
        work.mesh.write(folder / "mesh.msh", for_openfoam=True)
        preparations = {HEARTBEAT: openfoam_vessel.prepare, COLD_PLATE: openfoam_cold_plate.prepare}
        return preparations.get(work, openfoam.prepare_elbow)(folder, folder / "mesh.msh")
    if job.solver == NGSOLVE:
        (folder / "out").mkdir()
        return _peer_command(HIGH_ORDER_PULSE)
    if job.solver in (DOLFINX, SPLITTING):
        (folder / "out").mkdir()
        if work.peer_mesh:
            work.peer_mesh.write(folder / "mesh.msh")
        _seconds(job, _peer_command(work.warm_up), folder)
        return _peer_command(work.peer_options)
    if job.solver in RELEASES:  # Python looks in the working folder first
        _check_out(job.solver, "pgradiv", folder)
    if work.is_whole:
        _check_out(THIRD_RELEASE, "runs", folder)
        scan.write_case(folder)
    options = shlex.split(work.options)
    if work.mesh:
        is_example = job.solver in RELEASES and work.mesh.source.startswith("runs/")
        options += ["--case", str(work.mesh.case(meshes.resolve(), job.solver.split()[-1] * is_example))]
    options += ["--solver", job.solver] if job.solver in SOLVERS else []
    return ["python", "-m", "pgradiv", *options, "--output", "out", "--overwrite"]


def _check_out(release: str, part: str, folder: Path) -> None:
    command = ["git", "archive", release.split()[1], part]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)


def _peer_command(words: str) -> list[str]:
    script, *options = words.split()
    return ["python", str(ROOT / f"scripts/bench/{script}.py"), *options, "out"]


def _seconds(job: Job, command: list[str], folder: Path, limit: float = 0) -> float:
    venv = ROOT / {DOLFINX: ".venv-peer", SPLITTING: ".venv-peer", NGSOLVE: ".venv-ngsolve"}.get(
        job.solver, ".venv"
    )
    # NGSolve starts its own threads, and a script its own ranks.
    launcher = "" if job.solver == NGSOLVE or command[0] == "bash" else f"mpiexec -n {job.ranks}"
    shell = f'source "{venv}/bin/activate"; OMP_NUM_THREADS=1 exec timeout {limit} {launcher} "$@"'
    # No run may find an earlier one's mesh, and the kernels are compiled beforehand unless the job says so.
    caches = {"PGRADIV_MESHES": ""}
    caches |= {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)} if job.work.has_empty_cache else {}
    started = time.perf_counter()
    result = subprocess.run(
        ["bash", "-c", shell, "-", *command],
        cwd=folder,
        env=os.environ | openfoam.ENVIRONMENT | caches,  # without what an MPI in this process has added
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if result.returncode != 0 and limit:
        return math.inf if time.perf_counter() - started >= limit else math.nan
    if result.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{result.stdout[-1000:]}{result.stderr[-2000:]}")
    return time.perf_counter() - started
