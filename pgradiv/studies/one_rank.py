"""Solving a small start mesh on rank 0 alone, where messages would cost more than the other ranks save."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.fem.space import space_on
from pgradiv.mesh.distribution import gathered
from pgradiv.runtime import crossovers
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import Exchange, gather_on_root, shared_errors, spans_hosts
from pgradiv.solvers.progress import Iterate, Observer, Step

Solve = Callable[[Equations, Iterate | None, Observer], Array | None]  # It gives None for no usable state.


@dataclass
class _Minutes(Observer):
    """What rank 0 has to tell the others afterwards."""

    steps: list[Step] = field(default_factory=list)
    is_usable: bool = False

    def mesh_done(self, steps: list[Step], is_usable: bool) -> None:
        self.steps, self.is_usable = steps, is_usable


def suits_one_rank(equations: Equations) -> bool:
    comm = equations.comm
    is_small = equations.unknowns < crossovers.START_ON_ONE_RANK[equations.dim]
    return (
        is_small
        and equations.problem.solid_mesh is None
        and (comm.size > crossovers.FEW_RANKS or spans_hosts(comm))
    )


def solved_on_one_rank(
    equations: Equations, start: Iterate | None, observer: Observer, solve: Solve
) -> Array | None:
    space, comm, minutes = equations.space, equations.comm, _Minutes()
    mesh, to_root = gathered(space.mesh), Exchange(comm, np.zeros(space.owned_count, dtype=int))
    numbers = [gather_on_root(comm, space.numbering.global_index[nodes]) for nodes in space.cell_nodes]
    state = to_root.send(equations.rest() if start is None else start.state)
    with shared_errors(comm):
        if comm.rank == 0:
            whole = Equations(replace(equations.problem, mesh=mesh), space_on(mesh, space.degree))
            order = np.empty(space.node_count, dtype=int)  # our number for each of its nodes
            for nodes, ours in zip(whole.space.cell_nodes, numbers):
                order[nodes] = ours
            if (
                solved := solve(whole, start and Iterate(whole, state[order], start.nu), minutes)
            ) is not None:
                state[order] = solved
    minutes, state = comm.bcast(minutes), to_root.reply(state)
    nu = start.nu if start and not minutes.is_usable else equations.parameters.nu
    for step in minutes.steps:
        observer.step(step, Iterate(equations, state, nu))
    observer.mesh_done(minutes.steps, minutes.is_usable)
    return state if minutes.is_usable else None
