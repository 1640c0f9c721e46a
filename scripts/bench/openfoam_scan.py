"""The scan in snappyHexMesh and simpleFoam, at their quickest. Meshing is timed too."""

import re
from pathlib import Path

import numpy as np

from bench import scan
from bench.openfoam import SIMPLE_FOAM, faces_of, field_values, tool, write_files, write_inflow

_SNAPPY = """castellatedMesh true; snap true; addLayers true; mergeTolerance 1e-6;
geometry {{ {surfaces} }}
castellatedMeshControls {{ maxLocalCells 1000000; maxGlobalCells 2000000; minRefinementCells 0;
  nCellsBetweenLevels 1; features (); resolveFeatureAngle 60; refinementRegions {{}}
  refinementSurfaces {{ wall {{ level (0 0); }}
    "(inlet|outlet)" {{ level (0 0); patchInfo {{ type patch; }} }} }}
  locationInMesh ({inside}); allowFreeStandingZoneFaces false; }}
snapControls {{ nSmoothPatch 3; tolerance 2; nSolveIter 30; nRelaxIter 5; nFeatureSnapIter 5;
  implicitFeatureSnap true; explicitFeatureSnap false; multiRegionFeatureSnap true; }}
addLayersControls {{ relativeSizes true; layers {{ wall {{ nSurfaceLayers 2; }} }} expansionRatio 1.3;
  finalLayerThickness 0.4; minThickness 0.05; nGrow 0; featureAngle 130; slipFeatureAngle 30; nRelaxIter 3;
  nSmoothSurfaceNormals 1; nSmoothNormals 3; nSmoothThickness 10; maxFaceThicknessRatio 0.5;
  maxThicknessToMedialRatio 0.3; minMedialAxisAngle 90; nBufferCellsNoExtrude 0; nLayerIter 30; }}
meshQualityControls {{ maxNonOrtho 65; maxBoundarySkewness 20; maxInternalSkewness 4; maxConcave 80;
  minVol 1e-30; minTetQuality -1e30; minArea -1; minTwist 0.02; minDeterminant 0.001; minFaceWeight 0.05;
  minVolRatio 0.01; minTriangleTwist -1; nSmoothScale 4; errorReduction 0.75; }}"""
_FIELDS = {
    "0/p": "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {"
    '".*" { type zeroGradient; } "proc.*" { type processor; } outlet { type fixedValue; value uniform 0; } }',
    "0/U": "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {"
    '".*" { type noSlip; } "proc.*" { type processor; } outlet { type zeroGradient; }'
    "inlet { type timeVaryingMappedFixedValue; mapMethod nearest; offset (0 0 0); } }",
}
_SCRIPT = """set -e; rm -rf processor* 0
blockMesh; decomposePar
mpiexec -n 2 snappyHexMesh -parallel -overwrite
for rank in processor*; do cp -r start/0 $rank; cp -r constant/boundaryData $rank/constant; done
mpiexec -n 2 simpleFoam -parallel"""


def prepare(folder: Path, cells_across: int, shift: float) -> list[str]:
    """Return the command to time. The grid is moved by `shift` of a cell, along each axis."""
    (surfaces := folder / "constant/triSurface").mkdir(parents=True)
    scan.write_wall(surfaces / "wall.stl", 1e-3)
    for name, end in (("inlet", 0), ("outlet", -1)):
        scan.write_cap(surfaces / f"{name}.stl", end, 1e-3)
    points, cell = 1e-3 * scan.rings().reshape(-1, 3), 2e-3 * scan.RADIUS / cells_across
    low = points.min(axis=0) - (1.1 + shift) * cell
    counts = np.ceil((points.max(axis=0) - low) / cell).astype(int) + 1
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    vertices = " ".join("({} {} {})".format(*(low + cell * counts * corner)) for corner in corners)
    files = {name: text for name, text in SIMPLE_FOAM.items() if not name.startswith("0/")}
    files["system/fvSchemes"] = files["system/fvSchemes"].replace(
        "bounded Gauss linear", "bounded Gauss linearUpwind grad(U)"
    )
    files["system/fvSolution"] = files["system/fvSolution"].replace("1e-4", "1e-3")
    files["system/decomposeParDict"] = "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
    files["constant/transportProperties"] = f"transportModel Newtonian; nu {scan.VISCOSITY};"
    files["system/blockMeshDict"] = (
        f"vertices ({vertices}); blocks (hex (0 1 2 3 4 5 6 7) ({' '.join(map(str, counts))}) "
        "simpleGrading (1 1 1)); boundary (); defaultPatch { name box; type patch; }"
    )
    files["system/snappyHexMeshDict"] = _SNAPPY.format(
        surfaces=" ".join(
            f"{n}.stl {{ type triSurfaceMesh; name {n}; }}" for n in ("wall", "inlet", "outlet")
        ),
        inside=" ".join(str(1e-3 * x) for x in scan.INSIDE),
    )
    write_files(folder, files)
    write_files(folder / "start", _FIELDS)
    across = np.linspace(-1, 1, 101)
    unit = np.array([(0, y, z) for y in across for z in across if y**2 + z**2 <= 1])
    speeds = 2 * scan.FLOW_RATE / (np.pi * (1e-3 * scan.RADIUS) ** 2) * (1 - (unit**2).sum(axis=1))
    write_inflow(folder, 1e-3 * scan.RADIUS * unit, {0: speeds})
    return ["bash", "-c", _SCRIPT]


def summary(folder: Path) -> dict:
    """The shear stress is OpenFOAM's own: the wall cell's velocity along the wall, over its distance."""
    tool(folder, "reconstructParMesh", "-constant", "-mergeTol", "1e-5")
    tool(folder, "reconstructPar", "-latestTime")
    last = max(int(path.name) for path in folder.iterdir() if re.fullmatch(r"\d+", path.name))
    tool(folder, "postProcess", "-func", "writeCellCentres", "-latestTime")
    velocities, (corners, cells) = field_values(folder / f"{last}/U"), faces_of(folder, "wall")
    centres = np.array([own.mean(axis=0) for own in corners])
    vectors = np.array([np.cross(own, np.roll(own, -1, axis=0)).sum(axis=0) / 2 for own in corners])
    normals = vectors / (areas := np.linalg.norm(vectors, axis=1))[:, None]
    gaps = np.abs(((field_values(folder / f"{last}/C")[cells] - centres) * normals).sum(axis=1))
    shear = (
        scan.DENSITY * scan.VISCOSITY * np.linalg.norm(np.cross(velocities[cells], normals), axis=1) / gaps
    )
    weights = areas * (np.linalg.norm(1e3 * centres - scan.SAC_CENTRE, axis=1) < scan.SAC_REACH)
    sac = {"sac": weights @ shear / weights.sum()}
    return {"unknowns": 4 * len(velocities), "nonlinear_iterations": last, "quantities": sac}
