"""What is timed, and how."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

ROOT = Path(__file__).parents[2]
_KEPT = (
    "unknowns",
    "nonlinear_iterations",
    "linear_iterations",
    "linear_solver",
    "seconds",
    "peak_memory_mb",
)
_SHORT = 15  # seconds: a job under this runs three times, and the median counts


@dataclass(frozen=True)
class Job:
    work: str
    label: str
    options: str
    ranks: int = 2

    @property
    def is_peer(self) -> bool:
        return self.label.startswith("DOLFINx")

    @property
    def name(self) -> str:
        return f"{self.work}: {self.label}" + f" on {self.ranks}" * (self.ranks != 2)


STEP, CAVITY, CYLINDER = "step, Re 800, Q2, h = 1/32", "cavity, Re 5000, Q2, h = 1/64", "cylinder 2D-1, P2"
SOLVERS = {"default": "", "direct": "--solver direct", "multigrid": "--solver multigrid"}
SWEEP = "cavity, Re 1 to 200, Q1, h = 1/16"
MILLION = "a million triangles, P1"


def cube(cells: int) -> tuple[str, str]:
    return f"cube, Re 400, Q1, h = 1/{cells}", f"--problem cavity3d --Re 400 --degree 1 --h 1/{cells}"


def square(cells: int) -> tuple[str, str]:
    return f"cavity, Re 1000, Q2, h = 1/{cells}", f"--problem cavity --Re 1000 --h 1/{cells}"


def ours(flow: tuple[str, str], solver: str, ranks: int = 2) -> Job:
    return Job(flow[0], solver, f"{flow[1]} {SOLVERS[solver]}", ranks)


SCALED = (cube(16), square(64), (STEP, "--problem step --Re 800 --h 1/32"))
GROUPS = {
    "peer": [
        *(ours(SCALED[2], solver) for solver in SOLVERS),
        Job(STEP, "DOLFINx", "step 800 32 1 1e-6"),
        Job(STEP, "DOLFINx with loose steps", "step 800 32 1 1e-2"),
        Job(STEP, "DOLFINx from coarse meshes", "step 800 32 4 1e-2"),
        *(ours((CAVITY, "--problem cavity --Re 5000 --h 1/64"), solver) for solver in SOLVERS),
        Job(CAVITY, "DOLFINx", "cavity 5000 64 1 1e-6"),
        Job(CAVITY, "DOLFINx with loose steps", "cavity 5000 64 1 1e-2"),
        Job(CAVITY, "DOLFINx from coarse meshes", "cavity 5000 64 3 1e-2"),
        ours((CYLINDER, "--case runs/cylinder.toml"), "default"),
        Job(CYLINDER, "DOLFINx", "cylinder 20 1 1 1e-6"),
    ],
    "size": [
        *(ours(cube(cells), "multigrid") for cells in (8, 16, 32)),
        *(ours(cube(cells), solver) for cells in (8, 16) for solver in ("default", "direct")),
        *(ours(square(cells), "multigrid") for cells in (32, 64, 128, 256)),
        *(ours(square(cells), solver) for cells in (32, 64, 128) for solver in ("default", "direct")),
    ],
    "ranks": [
        *(ours(cube(32), "multigrid", ranks) for ranks in (1, 2)),
        *(ours(flow, "multigrid", ranks) for flow in SCALED for ranks in (1, 2, 4, 8)),
    ],
    "sweep": [
        Job(
            SWEEP, "default", f"--problem cavity --h 1/16 --degree 1 --Re {' '.join(map(str, range(1, 201)))}"
        )
    ],
    "mesh": [Job(MILLION, "default", "--case {million}")],
}


def measure(job: Job, scratch: Path) -> dict[str, Any]:
    from bench.accuracy import error_of

    options = job.options.split()
    if job.work == MILLION:
        from bench.million import write_case

        options[-1] = str(write_case(scratch))
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        if job.is_peer:
            command = [".venv-peer", "scripts/bench/peer.py", *options, folder]
        else:
            command = [".venv", "-m", "pgradiv", *options, "--output", folder, "--overwrite"]
        if job.is_peer and job.work != CYLINDER:  # fill the form cache, on a coarse mesh
            _seconds(job.ranks, [*command[:3], "100", "4", "2", "1e-2", folder])
        times = [_seconds(job.ranks, command)]
        if times[0] < _SHORT and job.ranks <= 2:
            times += [_seconds(job.ranks, command) for _ in range(2)]
        summary = _summary(Path(folder, "Re200" if job.work == SWEEP else ""))
        kept = {key: summary[key] for key in _KEPT if key in summary}
        if job.work == SWEEP:
            kept["early_memory_mb"] = _summary(Path(folder, "Re10"))["peak_memory_mb"]
        return kept | {"wall": round(median(times), 2), "error": error_of(job, summary, Path(folder))}


def _summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def _seconds(ranks: int, command: list[str]) -> float:
    shell = f'source {command[0]}/bin/activate; OMP_NUM_THREADS=1 exec mpiexec -n {ranks} python "$@"'
    started = time.perf_counter()
    result = subprocess.run(
        ["bash", "-c", shell, "-", *command[1:]],
        cwd=ROOT,
        env=dict(os.environ),  # without what an MPI started in this process has added
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if result.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{result.stdout[-1000:]}{result.stderr[-2000:]}")
    return time.perf_counter() - started
