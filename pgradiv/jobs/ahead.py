"""Work that idle ranks can do while rank 0 meshes a surface or a CAD model."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from pgradiv.fem.batches import constants_of
from pgradiv.fem.element import element
from pgradiv.mesh.reading import Source
from pgradiv.mesh.search import search_kernels
from pgradiv.mesh.shapes import SHAPES
from pgradiv.meshing import CAD_MODELS, SURFACES
from pgradiv.runtime.compiled import Wanted, compile_ahead
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.petsc import Comm
from pgradiv.solvers.kernels.blocks import block_source


def work_ahead(comm: Comm, source: Source | None, will_plot: bool) -> Callable[[], Any] | None:
    """Start on the kernels, and return what each rank may do while it waits.

    Such a mesh has tetrahedra and prisms, so the kernels that a Newtonian flow needs are known already.
    """
    if source is None or not source.is_geometry or source.path.suffix.lower() not in SURFACES + CAD_MODELS:
        return None
    layout = Layout(3)
    wanted: list[Wanted] = [block_source(size) for size in (layout.size, layout.components, 1)]
    flow = {"FIELDS": layout.size, "COMPONENTS": layout.components, "THINNING": False}
    for degree in range(1, source.degree + 1):  # Degree 1 starts degree 2.
        for shape in (SHAPES["tetra"], SHAPES["wedge"])[: 1 + (source.layers != 0)]:
            is_straight = shape.is_simplex and (degree == 1 or source.layers != 0)
            cells = constants_of(element(shape, degree, degree), is_straight, False)
            wanted.append(("equations/terms/momentum.c", cells | flow))
    compile_ahead(comm, wanted + [search_kernels(3)] * will_plot)
    return partial(importlib.import_module, "pgradiv.output.plots") if will_plot else None
