"""The meshes that are made without settings, against fine ones of the same shapes."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import pgradiv
from pgradiv import FlowRate, Outflow, Wall
from validation.common import Rows, compared, solved

_PIPE = 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 6, 0, 0, 0.5};'
_BRANCH = f"""{_PIPE} Cylinder(2) = {{2.5, 0, 0, 2, 2.5, 0, 0.3}};
BooleanUnion{{ Volume{{1}}; Delete; }}{{ Volume{{2}}; Delete; }}"""
_EXPORT = """
import gmsh
gmsh.initialize()
gmsh.open("shape.geo")
gmsh.write("shape.step")
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
gmsh.model.mesh.generate(2)
gmsh.write("shape.stl")
"""
_VISCOSITY = 0.01  # the mean speed and the diameter are 1
_RATE = np.pi / 4


def _flows(script: str, outlets: dict[str, tuple]) -> dict[str, pgradiv.Solution]:
    Path("shape.geo").write_text(f"{script}\nMesh.MeshSizeMax = 0.1;\n")
    subprocess.run([sys.executable, "-c", _EXPORT], check=True, capture_output=True)
    boundaries = {"inlet": FlowRate(_RATE, near=(0, 0, 0)), "wall": Wall(rest=True)}
    boundaries |= {name: Outflow(near=point) for name, point in outlets.items()}
    meshes = {kind: pgradiv.read_mesh(f"shape.{kind.lower()}") for kind in ("geo", "STL", "STEP")}
    return {kind: solved(mesh, boundaries, viscosity=_VISCOSITY) for kind, mesh in meshes.items()}


def pipes_and_branches() -> Rows:
    source, end = "a fine mesh of the .geo", {"outlet": (6, 0, 0)}
    for name, script, outlets in (("Pipe", _PIPE, end), ("Branch", _BRANCH, end | {"side": (4.5, 2.5, 0)})):
        flows = _flows(script, outlets)
        fine = flows.pop("geo").results
        for kind, flow in flows.items():
            title, results = f"{name}, Re 100, from {kind}", flow.results
            drop, reference = (r["mean_pressures"]["inlet"] for r in (results, fine))
            yield compared(title, flow, "pressure drop", drop, reference, source, 0.02)
            if name == "Branch":
                share, reference = (r["fluxes"]["side"] / _RATE for r in (results, fine))
                yield compared(title, flow, "the side's share", share, reference, source, 0.02)
            else:
                stress = np.linalg.norm(flow.wall_shear_stress, axis=1)
                yield compared(
                    title, flow, "mean wall shear", stress[stress > 0].mean(), 8 * _VISCOSITY, "exact", 0.03
                )
