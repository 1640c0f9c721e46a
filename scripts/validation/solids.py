"""Files of solids: the drag of a body in a box that we make, and the flows through a part's passages."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import pgradiv
from pgradiv import FlowRate, Outflow, Slip, Velocity, Wall
from validation.common import Rows, compared, solved

_DRAGS = {20: 2.721, 100: 1.089}  # by Re
_SOURCE = "our axisymmetric runs, 50 diameters wide"
_EXPORT = """
import gmsh
from manifold import manifold_block, manifold_fluid
gmsh.initialize()
occ = gmsh.model.occ
{solids}
occ.synchronize()
gmsh.write("{name}.step")
for key, value in (("FromCurvature", 80), ("ExtendFromBoundary", 0)):
    gmsh.option.setNumber("Mesh.MeshSize" + key, value)
gmsh.model.mesh.generate(2)
gmsh.write("{name}.stl")
"""


def export(name: str, solids: str) -> None:
    scripts = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})"
    code = scripts + _EXPORT.format(name=name, solids=solids)
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def spheres() -> Rows:
    ball = "[(3, occ.addSphere(0, 0, 0, 0.5))]"
    export("around", ball)
    export("inside", f"occ.cut([(3, occ.addBox(-8, -8, -8, 24, 16, 16))], {ball})")
    boundaries = {"in": Velocity([1, 0, 0], near=(-8, 0, 0)), "out": Outflow(near=(16, 0, 0))}
    boundaries |= {"ball": Wall(near=(0, 0, 0.5)), "sides": Slip(rest=True)}
    for fluid, title in (("around", "with a box round it"), ("inside", "cut out of a box")):
        for kind in ("STEP", "STL"):
            mesh = pgradiv.read_mesh(f"{fluid}.{kind.lower()}", fluid=fluid)
            for reynolds, reference in _DRAGS.items():
                flow = solved(mesh, boundaries, viscosity=1 / reynolds)
                drag, *aside = 8 / np.pi * np.array(flow.results["forces"]["ball"])
                name = f"Sphere {title}, Re {reynolds}, from {kind}"
                yield compared(name, flow, "drag coefficient", drag, reference, _SOURCE, 0.02)
                yield compared(name, flow, "side force over drag", np.hypot(*aside) / drag, 0, "exact", 0.01)


def manifolds() -> Rows:
    export("block", "occ.cut(*manifold_block(occ))")
    export("bore", "manifold_fluid(occ)")
    outlets = {f"{x} mm": Outflow(near=(1e-3 * x, 0, 0.01)) for x in (12, 22, 32)}
    boundaries = {"in": FlowRate(5e-7, near=(0, 0, 0)), **outlets, "wall": Wall(rest=True)}

    def flow_in(path: str, fluid: str) -> pgradiv.Solution:
        return solved(
            pgradiv.read_mesh(path, scale=1e-3, fluid=fluid), boundaries, viscosity=1e-6, density=998
        )

    given, source = flow_in("bore.step", "inside").results, "its fluid's volume, given directly"
    for kind in ("STEP", "STL"):
        flow, name = flow_in(f"block.{kind.lower()}", "passages"), f"Manifold, from the block's {kind}"
        drops = (own["mean_pressures"]["in"] for own in (flow.results, given))
        yield compared(name, flow, "pressure drop", *drops, source, 0.01)
        for outlet in outlets:
            shares = (own["fluxes"][outlet] / 5e-7 for own in (flow.results, given))
            yield compared(name, flow, f"share of the branch at {outlet}", *shares, source, 0.01)
