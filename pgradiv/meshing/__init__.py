"""From a geometry to cells: a Gmsh script, a scanned surface or a CAD model.

`worker` runs all this in a process of its own, so nothing here may import MPI.
"""

SCRIPTS = (".geo",)
SURFACES = (".stl", ".vtp", ".ply", ".obj")
CAD_MODELS = (".step", ".stp", ".brep", ".iges", ".igs")
