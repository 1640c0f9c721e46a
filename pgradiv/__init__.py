"""Laminar incompressible flow in parallel. `__all__` is the public interface: see docs/python.md."""

import importlib
from typing import Any

from pgradiv.runtime.startup import set_default_environment

__version__ = "0.1.0"

# Imported on first use, because loading PETSc starts MPI and takes a second.
_MODULES = {
    "api": (
        *("builtin", "check", "solve", "sweep", "save", "load"),
        *("stability", "critical", "estimate", "solve_to", "solve_oseen", "blocks"),
        *("sweep_over", "derivatives", "optimize", "save_mesh"),
    ),
    "cases.case": ("load_case", "read_mesh"),
    "setup.define": ("box", "define"),
    "problem.problem": ("Problem", "Report", "Line", "Time"),
    "problem.scalars": ("Scalar", "Value", "Flux", "Transfer", "Entering"),
    "problem.rheology": ("PowerLaw", "CarreauYasuda"),
    "studies.stability": ("Spectrum",),
    "problem.conditions": ("Wall", "Velocity", "FlowRate", "Outflow", "Slip", "Periodic", "Windkessel"),
    "problem.zones": ("Zone", "Material"),
    "problem.design": ("Design",),
    "problem.regions": ("Region",),
    "problem.tables": ("Table",),
    "results.solution": ("Solution",),
    "solvers.user_blocks": ("Blocks",),
    "runtime.errors": ("InputError", "SolverError", "Interrupted"),
}
__all__ = [name for names in _MODULES.values() for name in names]

set_default_environment()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"pgradiv.{module}"), name)
    raise AttributeError(f"module 'pgradiv' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
