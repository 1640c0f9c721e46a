"""runs/cold-plate.toml in OpenFOAM. Only the solvers' own runs are timed.

simpleFoam finds the flow, and chtMultiRegionSimpleFoam then the heat in that frozen flow. The latter's own
flow solve diverges on tetrahedra in Debian's build. The density is 1, so that both have the same fluxes.
"""

import shutil
from pathlib import Path

import numpy as np

from bench.openfoam import SIMPLE_FOAM, face_centres, field_values, tool, vector_list, write_files

WATER, COPPER = "face2", "face1"  # gmshToFoam names each body after the face with the same number
INLET, OUTLET, CHIP = "face17", "face18", "face14"
# The fewest after which the copper's greatest rise in temperature is within 0.1% of its last value.
_ITERATIONS = 115
_FLOW_RATE, _RADIUS, _HEAT_FLUX, _COLD = 5e-7, 1.5e-3, 30 / 0.012**2, 293.15
_SCHEMES = (
    "ddtSchemes { default steadyState; } gradSchemes { default Gauss linear; }"
    "divSchemes { default Gauss linear;"
    "div(phi,h) bounded Gauss linearUpwind grad(h); div(phi,K) bounded Gauss upwind; }"
    "laplacianSchemes { default Gauss linear corrected; } interpolationSchemes { default linear; }"
    "snGradSchemes { default corrected; }"
)
_DECOMPOSITION = "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
_THERMO = (
    "thermoType {{ type {}; mixture pureMixture; transport {}; thermo hConst; equationOfState rhoConst;"
    "specie specie; energy sensibleEnthalpy; }} mixture {{ specie {{ molWeight 18; }}"
    "equationOfState {{ rho {}; }} thermodynamics {{ Cp {}; Hf 0; }} transport {{ {} }} }}"
)
_BOTH = f"""mpiexec -n 2 simpleFoam -parallel -case flow
for rank in processor?; do
  last=$(ls -dv flow/$rank/[0-9]* | tail -1)
  cp $last/U $rank/0/{WATER}/
  sed 's/^dimensions.*/dimensions [1 0 -1 0 0 0 0];/' $last/phi > $rank/0/{WATER}/phi
done
mpiexec -n 2 chtMultiRegionSimpleFoam -parallel"""
_COUPLED = "type compressible::turbulentTemperatureCoupledBaffleMixed; Tnbr T; value $internalField;"
_GENERAL = {
    "system/controlDict": "application chtMultiRegionSimpleFoam; startFrom startTime; startTime 0;"
    f"stopAt endTime; endTime {_ITERATIONS}; deltaT 1; writeControl timeStep; writeInterval {_ITERATIONS};"
    "writeFormat ascii; writePrecision 9;",
    "system/fvSchemes": _SCHEMES,
    "system/fvSolution": "",
    "system/decomposeParDict": _DECOMPOSITION,
}
_REGIONS = {
    "constant/regionProperties": f"regions ( fluid ({WATER}) solid ({COPPER}) );",
    "constant/g": "dimensions [0 1 -2 0 0 0 0]; value (0 0 0);",
    f"constant/{WATER}/turbulenceProperties": "simulationType laminar;",
    f"constant/{WATER}/thermophysicalProperties": _THERMO.format(
        "heRhoThermo", "const", 1, 4.18e6, f"mu 1e-6; Pr {1e-6 * 4.18e6 / 0.6};"
    ),
    f"constant/{COPPER}/thermophysicalProperties": _THERMO.format(
        "heSolidThermo", "constIso", 8900, 3.4e6 / 8900, "kappa 400;"
    ),
    f"system/{WATER}/fvSolution": "solvers { h { solver PBiCGStab; preconditioner DILU; tolerance 1e-9;"
    "relTol 0.1; } } SIMPLE { frozenFlow yes; } relaxationFactors { equations { h 1; } }",
    f"system/{COPPER}/fvSolution": "solvers { h { solver GAMG; smoother GaussSeidel; tolerance 1e-9;"
    "relTol 0.1; } } SIMPLE { }",
    **{f"system/{region}/fvSchemes": _SCHEMES for region in (WATER, COPPER)},
    **{f"system/{region}/decomposeParDict": _DECOMPOSITION for region in (WATER, COPPER)},
}


def prepare(folder: Path, mesh: Path) -> list[str]:
    """Returns the command to time."""
    write_files(folder, _GENERAL)
    tool(folder, "gmshToFoam", str(mesh))
    tool(folder, "transformPoints", "-scale", "(1e-3 1e-3 1e-3)")
    tool(folder, "splitMeshRegions", "-cellZones", "-overwrite")
    write_files(folder, _REGIONS)
    for region in (WATER, COPPER):
        tool(folder, "renumberMesh", "-overwrite", "-region", region)
    radii = np.linalg.norm(face_centres(folder, INLET, WATER)[0][:, 1:] - [0.004, 0], axis=1)
    inflow = vector_list(2 * _FLOW_RATE / (np.pi * _RADIUS**2) * (1 - (radii / _RADIUS) ** 2))

    def field(dimensions: str, start: object, others: str, **patches: str) -> str:
        entries = "".join(f"{name} {{ {entry} }}" for name, entry in {'".*"': others, **patches}.items())
        return (
            f"dimensions [{dimensions} 0 0 0]; internalField uniform {start}; boundaryField {{ {entries} }}"
        )

    free, fixed = "type zeroGradient;", "type fixedValue; value $internalField;"
    plain = field("1 -1 -2 0", 0, "type calculated; value $internalField;")
    in_water = {INLET: fixed, f"{WATER}_to_{COPPER}": f"{_COUPLED} kappaMethod fluidThermo;"}
    in_copper = {
        CHIP: f"type fixedGradient; gradient uniform {_HEAT_FLUX / 400};",
        f"{COPPER}_to_{WATER}": f"{_COUPLED} kappaMethod solidThermo;",
    }
    ends = {INLET: f"type fixedValue; value {inflow};", OUTLET: free}
    fields = {
        f"{WATER}/U": field("0 1 -1 0", "(0 0 0)", "type noSlip;", **ends),
        f"{WATER}/p_rgh": field("1 -1 -2 0", 0, free, **{OUTLET: fixed}),
        f"{WATER}/T": field("0 0 0 1", _COLD, free, **in_water),
        f"{COPPER}/T": field("0 0 0 1", _COLD, free, **in_copper),
        **{f"{region}/p": plain for region in (WATER, COPPER)},
    }
    write_files(folder, {f"0/{name}": text for name, text in fields.items()})
    tool(folder, "decomposePar", "-allRegions")
    flow = folder / "flow"
    shutil.copytree(folder / f"constant/{WATER}/polyMesh", flow / "constant/polyMesh")
    boundary = flow / "constant/polyMesh/boundary"
    boundary.write_text(boundary.read_text().replace("mappedWall", "wall"))
    own = {"0/U": fields[f"{WATER}/U"], "0/p": field("0 2 -2 0", 0, free, **{OUTLET: fixed})}
    own |= {
        "system/decomposeParDict": _DECOMPOSITION,
        "constant/transportProperties": "transportModel Newtonian; nu 1e-6;",
    }
    write_files(flow, SIMPLE_FOAM | own)
    tool(flow, "decomposePar")
    return ["bash", "-ec", _BOTH]


def summary(folder: Path) -> dict:
    tool(folder, "reconstructPar", "-latestTime", "-allRegions")
    water, copper = (field_values(folder / f"{_ITERATIONS}/{region}/T")[:, 0] for region in (WATER, COPPER))
    zones = {"solid1": {"max": copper.max() - 273.15}}
    unknowns = 5 * len(water) + len(copper)
    return {
        "unknowns": unknowns,
        "nonlinear_iterations": _ITERATIONS,
        "scalars": {"temperature": {"zones": zones}},
    }
