"""Benchmark 2D-3 in OpenFOAM's icoFoam, on one layer of mostly hexahedra."""

import re
from pathlib import Path

import numpy as np

from bench.meshes import ROOT, Meshed
from bench.openfoam import face_centres, field_values, tool, write_files, write_inflow

_SIZE, _STEP = 0.25, 1 / 2000  # the step keeps the Courant number near 1
_LAYER = """
Include "{geometry}";
Delete Physicals;
Recombine Surface{{3}};
Extrude {{0, 0, 0.01}} {{ Surface{{3}}; Layers{{1}}; Recombine; }}
Physical Surface("inlet") = Surface In BoundingBox{{-e, -e, -e, e, 1, 1}};
Physical Surface("outlet") = Surface In BoundingBox{{2.2 - e, -e, -e, 3, 1, 1}};
Physical Surface("cylinder") = Surface In BoundingBox{{0.1, 0.1, -e, 0.3, 0.3, 1}};
Physical Surface("walls") = {{
  Surface In BoundingBox{{-e, -e, -e, 3, e, 1}}, Surface In BoundingBox{{-e, 0.41 - e, -e, 3, 1, 1}}}};
Physical Volume("fluid") = Volume{{:}};
"""
_FILES = {
    "system/controlDict": "application icoFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 8;"
    f"deltaT {_STEP}; writeControl runTime; writeInterval 0.1; writeFormat ascii;",
    "system/decomposeParDict": "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }",
    "system/fvSchemes": "ddtSchemes { default backward; } gradSchemes { default Gauss linear; }"
    "divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear corrected; }"
    "interpolationSchemes { default linear; } snGradSchemes { default corrected; }",
    "system/fvSolution": "solvers { p { solver GAMG; smoother DICGaussSeidel; tolerance 1e-6; relTol 0.05; }"
    "pFinal { $p; relTol 0; } U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; } }"
    "PISO { nCorrectors 2; nNonOrthogonalCorrectors 0; }",
    "constant/transportProperties": "nu 1e-3;",
}
_FIELDS = {
    "0/p": "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {"
    "defaultFaces { type empty; }"
    'outlet { type fixedValue; value uniform 0; } "(inlet|walls|cylinder)" { type zeroGradient; } }',
    "0/U": "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {"
    "inlet { type timeVaryingMappedFixedValue; mapMethod nearest; offset (0 0 0); }"
    "defaultFaces { type empty; }"
    'outlet { type zeroGradient; } "(walls|cylinder)" { type noSlip; } }',
}


def prepare(folder: Path) -> list[str]:
    """Returns the command to time."""
    (folder / "layer.geo").write_text(_LAYER.format(geometry=ROOT / "runs/cylinder.geo"))
    Meshed(str(folder / "layer"), 3, 1, _SIZE).write(folder / "mesh.msh", for_openfoam=True)
    write_files(folder, _FILES)
    tool(folder, "gmshToFoam", "mesh.msh")
    boundary = folder / "constant/polyMesh/boundary"
    boundary.write_text(re.sub(r"(defaultFaces\s*{\s*type\s+)patch", r"\1empty", boundary.read_text()))
    tool(folder, "renumberMesh", "-overwrite")
    write_files(folder, _FIELDS)
    centres = face_centres(folder, "inlet")[0]
    profile = 6 * centres[:, 1] * (0.41 - centres[:, 1]) / 0.41**2
    write_inflow(
        folder, centres, {time: np.sin(np.pi * time / 8) * profile for time in np.arange(0, 8.03, 0.02)}
    )
    tool(folder, "decomposePar")
    return ["icoFoam", "-parallel", "-case", str(folder)]


def summary(folder: Path) -> dict:
    """The timed run writes too seldom to catch the peak, so the moments round it are run again."""
    tool(folder, "reconstructPar", "-time", "5.6")
    again = (
        _FILES["system/controlDict"]
        .replace("startTime 0", "startTime 5.6")
        .replace("endTime 8", "endTime 5.85")
    )
    write_files(folder, {"system/controlDict": again.replace("writeInterval 0.1", "writeInterval 0.004")})
    tool(folder, "icoFoam")
    tool(folder, "postProcess", "-func", "writeCellCentres", "-time", "5.6")
    centres, cells = face_centres(folder, "cylinder")
    radial = centres[:, :2] - 0.2
    radius = np.linalg.norm(radial, axis=1)
    normal, side = radial / radius[:, None], 0.1 * np.pi / len(cells)
    gaps = ((field_values(folder / "5.6/C")[cells] - centres)[:, :2] * normal).sum(axis=1)
    lifts = []
    for time in folder.glob("5.*"):
        p, u = field_values(time / "p"), field_values(time / "U")
        lifts.append(20 * (side * (1e-3 * u[cells, 1] / gaps - p[cells, 0] * normal[:, 1])).sum())
    return {"unknowns": 3 * len(p), "time": {"steps": round(8 / _STEP)}, "peak_lift": max(lifts)}
