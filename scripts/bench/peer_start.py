"""How the DOLFINx peers start from a coarser mesh."""

import numpy as np
from dolfinx import fem


def interpolate(coarse, fine):
    """From one function of a mixed space to another."""
    space = fine.function_space
    index = space.mesh.topology.index_map(2)
    cells = np.arange(index.size_local + index.num_ghosts, dtype=np.int32)
    for part in range(space.num_sub_spaces):
        source, target = coarse.sub(part).collapse(), fine.sub(part).collapse()
        data = fem.create_interpolation_data(
            target.function_space, source.function_space, cells, padding=1e-10
        )
        target.interpolate_nonmatching(source, cells, data)
        fine.sub(part).interpolate(target)
    fine.x.scatter_forward()
