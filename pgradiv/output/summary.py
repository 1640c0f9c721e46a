"""summary.json."""

import json
import math
import platform
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import h5py
import mpi4py
import numpy as np

from pgradiv import __version__
from pgradiv.output.folder import SUMMARY
from pgradiv.output.stored import format_of
from pgradiv.problem.problem import Problem
from pgradiv.results.solution import Solution
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.memory import peak_megabytes
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import MPI, Comm, PETSc


def versions() -> dict[str, str]:
    return {
        "pgradiv": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split()),
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
    }


def summarize(solution: Solution, options: Mapping[str, Any]) -> dict[str, Any]:
    problem, space, settings = solution.problem, solution.space, solution.settings
    settings = replace(solution.outcome.plan.settings, velocity_solver=settings.velocity_solver or "auto")
    chosen = {field.name: getattr(settings, field.name) for field in fields(settings)}
    chosen["solver"] = solution.settings.solver
    if callable(settings.schur):
        chosen["schur"] = "custom"
    return {
        "format_version": format_of(problem),
        "converged": solution.converged,
        "problem": problem.name,
        "Re": problem.reynolds,
        "nu": problem.viscosity,
        "gamma": problem.gamma,
        "degree": problem.degree,
        "unknowns": solution.equations.unknowns,
        "cells": space.mesh.cell_count,
        "ranks": space.comm.size,
        "scales": {"speed": problem.speed, "length": problem.length},
        **({"inlets": inlets} if (inlets := inlet_numbers(problem)) else {}),
        **({"units": problem.units.in_files()} if problem.units else {}),
        "linear_solver": solution.outcome.plan.description,
        "nonlinear_iterations": len(solution.outcome.steps),
        "linear_iterations": solution.linear_iterations,
        "residuals": [step.residual for step in solution.outcome.steps],
        **solution.results,
        "peak_memory_mb": round(peak_megabytes(space.comm), 1),
        "options": {**problem.origin.identity, **chosen, **options},
        "versions": versions(),
    }


def inlet_numbers(problem: Problem) -> dict[str, dict[str, float]]:
    return {
        name: {"Re": speed * diameter / problem.viscosity, "speed": speed, "hydraulic_diameter": diameter}
        for name, (speed, diameter) in problem.derived.inlet_scales.items()
    }


def to_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(_without_nan(summary), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def stored_summary(comm: Comm, folder: Path | None) -> dict[str, Any]:
    """Empty if there is none."""
    if folder is None:
        return {}
    path = folder / SUMMARY
    try:
        return on_root(comm, lambda: json.loads(path.read_text(encoding="utf-8")) if path.exists() else {})
    except ValueError:
        raise InputError(f"{path} is damaged. Remove it, and --resume writes it again.") from None


def stored_identity(summary: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """A summary has its problem's identity among its options."""
    return {key: summary["options"].get(key) for key in keys}
