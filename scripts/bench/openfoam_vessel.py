"""The vessel's heartbeat in OpenFOAM's pimpleFoam, on the same nodes, from rest.

Its wall layers stay prisms, which suit finite volumes better than the tetrahedra that the others get.
"""

from pathlib import Path

import numpy as np

from bench.meshes import ROOT
from bench.openfoam import face_centres, field_values, tool, write_files, write_inflow
from bench.vessel import INLET_RADIUS
from pgradiv.problem.expressions import Expression

try:
    import tomllib
except ImportError:
    import tomli as tomllib

_STEP, _END = 3.0, 951  # over twice the splitting scheme's step, which only SIMPLEC allows
_LOOKS, _UNTIL = 45, 315  # Its error in time is measured so often, through the systole.
_FILES = {
    "system/controlDict": "application pimpleFoam; startFrom startTime; startTime 0; stopAt endTime;"
    f"endTime {_END}; deltaT {_STEP}; writeControl runTime; writeInterval {_LOOKS}; writeFormat ascii;",
    "system/decomposeParDict": "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }",
    "system/fvSchemes": "ddtSchemes { default backward; } gradSchemes { default Gauss linear;"
    "grad(U) cellLimited Gauss linear 1; } "
    "divSchemes { default Gauss linear; div(phi,U) Gauss linearUpwindV grad(U); }"
    "laplacianSchemes { default Gauss linear limited 0.33; } interpolationSchemes { default linear; }"
    "snGradSchemes { default limited 0.33; }",
    "system/fvSolution": 'solvers { "p.*" { solver GAMG; smoother DICGaussSeidel;'
    "tolerance 1e-6; relTol 0.05; }"
    '"U.*" { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-6; relTol 0.05; } }'
    "PIMPLE { consistent yes; nOuterCorrectors 1; nCorrectors 2; nNonOrthogonalCorrectors 0; }"
    'relaxationFactors { equations { ".*" 1; } }',
    "constant/turbulenceProperties": "simulationType laminar;",
}
_FIELDS = {
    "0/p": "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {"
    '"outlet.*" { type fixedValue; value uniform 0; } "(inlet|wall)" { type zeroGradient; } }',
    "0/U": "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {"
    "inlet { type timeVaryingMappedFixedValue; mapMethod nearest; offset (0 0 0); } wall { type noSlip; }"
    '"outlet.*" { type inletOutlet; inletValue uniform (0 0 0); value uniform (0 0 0); } }',
}


def prepare(folder: Path, mesh: Path) -> list[str]:
    """Returns the command to time."""
    case = tomllib.loads((ROOT / "scripts/bench/cases/vessel.toml").read_text())
    fluid = {"constant/transportProperties": f"transportModel Newtonian; nu {case['viscosity']};"}
    write_files(folder, _FILES | fluid)
    tool(folder, "gmshToFoam", str(mesh))
    tool(folder, "renumberMesh", "-overwrite")
    write_files(folder, _FIELDS)
    centres = face_centres(folder, "inlet")[0]
    rate = Expression(
        case["boundary"]["inlet"]["flow_rate"], 0, {"w": str(case["parameters"]["w"])}, has_time=True
    )
    speeds = 2 * (1 - (centres[:, 1:] ** 2).sum(axis=1) / INLET_RADIUS**2) / (np.pi * INLET_RADIUS**2)
    write_inflow(folder, centres, {time: rate(t=time) * speeds for time in np.arange(0, _END + 6, 3)})
    tool(folder, "decomposePar")
    return ["pimpleFoam", "-parallel", "-case", str(folder)]


def summary(folder: Path) -> dict:
    """Its error in time is the velocity's change with a third of the step, over the greatest velocity.

    Both are root mean squares over the cells. Its start from rest is left out.
    """

    def velocities() -> np.ndarray:
        times, ranks = range(2 * _LOOKS, _UNTIL + 1, _LOOKS), sorted(folder.glob("processor*"))
        return np.array([np.vstack([field_values(own / f"{time}/U") for own in ranks]) for time in times])

    timed, control = velocities(), _FILES["system/controlDict"]
    control = control.replace(f"deltaT {_STEP}", f"deltaT {_STEP / 3}").replace(str(_END), str(_UNTIL))
    write_files(folder, {"system/controlDict": control})
    tool(folder, "mpiexec", "-n", "2", "pimpleFoam", "-parallel")
    finer = velocities()
    error = np.linalg.norm(timed - finer, axis=(1, 2)).max() / np.linalg.norm(finer, axis=(1, 2)).max()
    return {"unknowns": 4 * timed.shape[1], "time": {"steps": round(_END / _STEP)}, "error_in_time": error}
