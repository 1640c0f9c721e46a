"""Loading MPI and PETSc, in the order and with the environment that they need."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pgradiv.runtime.errors import InputError


def set_default_environment() -> None:
    """Set our defaults, which must happen before NumPy, HDF5 or MPI is loaded."""
    # BLAS threads on top of MPI ranks slow everything.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, threads)
    # HDF5's locks fail on some Lustre and NFS mounts. The output folder has its own.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    # Debian's h5py is parallel only under mpiexec's variables, or this one.
    if any(os.environ.get(name, "1") != "1" for name in ("SLURM_STEP_NUM_TASKS", "PMI_SIZE")):
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    # On one node Open MPI needs shared memory alone. Its search for a network takes 0.2 s.
    is_one_node = os.environ.get("OMPI_COMM_WORLD_SIZE", "all") == os.environ.get(
        "OMPI_COMM_WORLD_LOCAL_SIZE"
    )
    if is_one_node and not {"OMPI_MCA_pml", "OMPI_MCA_btl"} & set(os.environ):
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader")


def load_petsc(options: Sequence[str] = ()) -> Any:
    """Return the PETSc module, initialised with `options` unless it already is."""
    if "petsc4py.PETSc" not in sys.modules:
        if importlib.util.find_spec("dolfinx_solver"):
            importlib.import_module("dolfinx_solver")  # that wheel's petsc4py loads only after it
        try:
            import petsc4py

            importlib.import_module("mpi4py.MPI")
            petsc4py.init(["pgradiv", *options])
        except ImportError as error:
            raise InputError(
                f"cannot load petsc4py and mpi4py ({error}). Use scripts/run, or see docs/install.md."
            ) from None
    petsc = importlib.import_module("petsc4py.PETSc")
    if "complex" in petsc.ScalarType.__name__:
        raise InputError(
            "this PETSc was built for complex numbers, and pgradiv needs real ones. "
            "Load a real build (Debian: python3-petsc4py-real; conda-forge: 'petsc=*=real*')."
        )
    return petsc


def cache_folder() -> Path:
    """Return where kernels and meshes are kept. It raises RuntimeError for a user without a home."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pgradiv")
