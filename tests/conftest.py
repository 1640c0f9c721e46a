import os

import pytest

# Ranks outnumber cores here, and must neither spin nor share one core.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "64")
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # these two start Open MPI sooner
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ["PGRADIV_MESHES"] = ""  # Tests must make their meshes, and not find those of an earlier run.
pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
