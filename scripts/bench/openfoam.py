"""The elbow in OpenFOAM's simpleFoam, from Debian's `openfoam`. Only the solver's own run is timed."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

ENVIRONMENT = {"WM_PROJECT_DIR": os.environ.get("WM_PROJECT_DIR", "/usr/share/openfoam")}
DENSITY = 998.2

# SIMPLEC with U relaxed by 0.9, and GAMG inside CG, were tried too, and were no faster.
_RELAXATION = 0.95
_PRESSURE = "solver GAMG; smoother GaussSeidel;"
SIMPLE_FOAM = {
    "system/controlDict": "application simpleFoam; startFrom startTime; startTime 0; stopAt endTime;"
    "endTime 3000; deltaT 1; writeControl timeStep; writeInterval 3000; writeFormat ascii;",
    "system/decomposeParDict": "numberOfSubdomains 2; method simple; coeffs { n (1 2 1); }",
    "system/fvSchemes": "ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }"
    "divSchemes { default Gauss linear; div(phi,U) bounded Gauss linear; }"
    "laplacianSchemes { default Gauss linear corrected; } interpolationSchemes { default linear; }"
    "snGradSchemes { default corrected; }",
    "system/fvSolution": f"solvers {{ p {{ {_PRESSURE} tolerance 1e-9; relTol 0.1; }}"
    "U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; relTol 0.1; } }"
    "SIMPLE { consistent yes; residualControl { p 1e-4; U 1e-4; } }"
    f"relaxationFactors {{ equations {{ U {_RELAXATION}; }} }}",
    "constant/transportProperties": "transportModel Newtonian; nu 1.004e-6;",
    "constant/turbulenceProperties": "simulationType laminar;",
    "0/p": "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {"
    'outlet { type fixedValue; value uniform 0; } "(inlet|wall)" { type zeroGradient; } }',
    "0/U": "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {"
    "inlet { type fixedValue; value INFLOW; } outlet { type zeroGradient; } wall { type noSlip; } }",
}
_FIELDS = ("0/p", "0/U")


def is_installed() -> bool:
    return shutil.which("simpleFoam") is not None


def prepare_elbow(folder: Path, mesh: Path) -> list[str]:
    """Returns the command to time."""
    write_files(folder, {name: text for name, text in SIMPLE_FOAM.items() if name not in _FIELDS})
    tool(folder, "gmshToFoam", str(mesh))
    tool(folder, "renumberMesh", "-overwrite")
    radii = np.linalg.norm(face_centres(folder, "inlet")[0][:, 1:], axis=1)
    inflow = vector_list(0.04 * (1 - (radii / 0.005) ** 2))
    write_files(folder, {name: SIMPLE_FOAM[name].replace("INFLOW", inflow) for name in _FIELDS})
    tool(folder, "decomposePar")
    return ["simpleFoam", "-parallel", "-case", str(folder)]


def elbow_summary(folder: Path) -> dict:
    tool(folder, "reconstructPar", "-latestTime")
    last = max(int(path.name) for path in folder.iterdir() if path.name.isdigit())
    pressures = field_values(folder / f"{last}/p")[:, 0]
    centres, cells = face_centres(folder, "inlet")
    middle = cells[np.linalg.norm(centres[:, 1:], axis=1) < 0.002]
    probes = [{"pressure": DENSITY * pressures[middle].mean()}]
    return {"unknowns": 4 * len(pressures), "nonlinear_iterations": last, "probes": probes}


def write_files(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        kind = "volVectorField" if name.endswith("/U") else "volScalarField"
        kind = (
            kind
            if name.startswith("0/")
            else "uniformDimensionedVectorField"
            if name.endswith("/g")
            else "dictionary"
        )
        header = f"version 2.0; format ascii; class {kind}; object {Path(name).name};"
        (folder / name).write_text(f"FoamFile {{ {header} }}\n{text}\n")


def write_inflow(folder: Path, centres: np.ndarray, speeds: dict[float, np.ndarray]) -> None:
    """The speed along x at the inlet's faces, by time."""
    data = folder / "constant/boundaryData/inlet"
    tables = {f"{time:g}/U": np.outer(values, [1, 0, 0]) for time, values in speeds.items()}
    for name, rows in (tables | {"points": centres}).items():
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        (data / name).write_text(f"({' '.join('({:.9g} {:.9g} {:.9g})'.format(*row) for row in rows)})\n")


def tool(folder: Path, *command: str) -> None:
    subprocess.run(command, cwd=folder, env=os.environ | ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)


def vector_list(along_x: np.ndarray) -> str:
    return f"nonuniform List<vector> {len(along_x)}({' '.join(f'({u:.9g} 0 0)' for u in along_x)})"


def face_centres(folder: Path, patch: str, region: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Of a boundary's faces, and their cells."""
    corners, cells = faces_of(folder, patch, region)
    return np.array([own.mean(axis=0) for own in corners]), cells


def faces_of(folder: Path, patch: str, region: str = "") -> tuple[list[np.ndarray], np.ndarray]:
    """Return the corners of each of a boundary's faces, and their cells."""
    mesh = folder / "constant" / region / "polyMesh"
    entry = re.search(
        rf"\b{patch}\s*{{[^}}]*nFaces\s+(\d+);\s*startFace\s+(\d+)", (mesh / "boundary").read_text()
    )
    chosen = slice(int(entry[2]), int(entry[2]) + int(entry[1]))
    points = field_values(mesh / "points")
    faces = re.findall(r"\((.*?)\)", _list(mesh / "faces"))[chosen]
    corners = [points[np.array(face.split(), dtype=int)] for face in faces]
    return corners, np.array(_list(mesh / "owner").split()[chosen], dtype=int)


def field_values(path: Path) -> np.ndarray:
    """A row for each entry of the file's first list."""
    return np.array([line.strip("()").split() for line in _list(path).splitlines()], dtype=float)


def _list(path: Path) -> str:
    return re.search(r"^\(\n(.*?)^\)", path.read_text(), re.S | re.M)[1]
