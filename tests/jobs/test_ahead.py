"""What is compiled while a shape is meshed must be what its flow then needs."""

from pathlib import Path

import pytest
from support import ROOT, run, summary


@pytest.mark.slow
def test_a_scan_needs_just_the_kernels_that_were_compiled_ahead():
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    run(f"--case {ROOT}/runs/vessel.toml --set mesh_size=1.7 --plot --output out", ranks=2, env=cache)
    names = sorted(path.name.split("-")[0] for path in Path("cache/pgradiv").glob("*.so"))
    assert summary("out")["unknowns"] > 30_000 and names == [*["blocks"] * 3, *["momentum"] * 4, "search"]
    assert {"regions", "streamlines", "walls"} <= {path.stem for path in Path("out").glob("*.png")}
