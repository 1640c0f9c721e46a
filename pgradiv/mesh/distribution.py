"""Reading a mesh on rank 0 and sharing it out, and bringing one back there."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.connections import outline_traits
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.mesh.partition import owners_of
from pgradiv.mesh.topology import WholeMesh, assemble_mesh
from pgradiv.mesh.unstructured import Unstructured, like, sent_to
from pgradiv.runtime.errors import errors_in
from pgradiv.runtime.parallel import idle_until_all_arrive, on_borrowed_cores, on_root, shared_errors
from pgradiv.runtime.petsc import MPI, Comm
from pgradiv.runtime.timing import phase


@phase("read")
def load(
    comm: Comm,
    read: Callable[[], MeshFile],
    name: str,
    region: str | None,
    meanwhile: Callable[[], object] | None = None,
) -> Unstructured:
    """Rank 0 alone calls `read`, and the others `meanwhile`."""
    with on_borrowed_cores(comm), shared_errors(comm), errors_in(f"the mesh {name}"):
        try:
            if meanwhile is not None and comm.rank > 0:
                meanwhile()
            on_first_rank = assemble_mesh(read(), region) if comm.rank == 0 else None
        finally:
            idle_until_all_arrive(comm)
    empty = on_root(comm, lambda: _without_cells(on_first_rank))
    whole = on_first_rank or empty
    mesh = Unstructured(comm, whole.blocks, whole.vertex_count, whole.facets, whole.groups)
    mesh.aliases, mesh.traits, mesh.hint = whole.aliases, whole.traits, whole.hint
    mesh.inner_groups, mesh.inner_facets = frozenset(whole.inner), whole.inner
    mesh.stray_facets, mesh.fingerprint = whole.stray_facets, on_root(comm, lambda: _fingerprint(whole))
    mesh = shared_out(mesh)
    mesh.traits = replace(mesh.traits, **outline_traits(mesh))
    return mesh


def shared_out(mesh: Unstructured) -> Unstructured:
    """Give each rank an equal and compact share."""
    if mesh.comm.size == 1:
        return mesh
    return sent_to(mesh, owners_of(mesh.comm, mesh.blocks, mesh.vertex_bound))


def gathered(mesh: Mesh) -> Unstructured:
    """Return the mesh on rank 0 alone, with each block's cells in the order of their ranks.

    The other ranks get one without cells.
    """
    own = sent_to(mesh, [np.zeros(len(block), dtype=int) for block in mesh.blocks])
    return like(own, own.blocks, own.vertex_bound, own.facets, own.groups, own.inner_facets, MPI.COMM_SELF)


def _without_cells(whole: WholeMesh | None) -> WholeMesh:
    assert whole is not None
    blocks = [block.mapped(lambda rows: rows[:0]) for block in whole.blocks]
    groups, none = {name: mask[:0] for name, mask in whole.groups.items()}, whole.facets[np.arange(0)]
    return replace(whole, blocks=blocks, facets=none, groups=groups, inner=dict.fromkeys(whole.inner, none))


def _fingerprint(whole: WholeMesh) -> str:
    digest, cells = hashlib.sha256(), [array for b in whole.blocks for array in (b.vertices, b.points)]
    for array in cells + [whole.groups[name] for name in sorted(set(whole.groups) - whole.unhashed)]:
        digest.update(np.ascontiguousarray(array))
    return f"{sum(map(len, whole.blocks))} cells, hash {digest.hexdigest()[:12]}"
