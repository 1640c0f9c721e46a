"""Reading a mesh on rank 0 and sharing it out."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pgradiv.mesh.baffles import cut
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.mesh.topology import WholeMesh, assemble_mesh, facet_vertices
from pgradiv.mesh.unstructured import Unstructured, sent_to
from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import errors_in
from pgradiv.runtime.parallel import on_root, shared_errors
from pgradiv.runtime.petsc import Array, Comm, PETSc
from pgradiv.runtime.timing import phase

_LARGEST_GRAPH = 200_000  # cells: beyond that a graph partitioner on one rank takes seconds
_SAMPLED_CELLS = 20_000
_FEW_RANKS = 4  # their interfaces are too small for a graph partitioner to save the time that it takes


@phase("read")
def load(comm: Comm, read: Callable[[], MeshFile], name: str, region: str | None) -> Unstructured:
    """Rank 0 alone calls `read`."""
    with shared_errors(comm), errors_in(f"the mesh {name}"):
        whole = assemble_mesh(read(), region) if comm.rank == 0 else None
    mesh = _share(comm, whole)
    mesh.fingerprint = on_root(comm, lambda: _fingerprint(whole))

    def cutter(names: Iterable[str]) -> Unstructured:
        with shared_errors(comm):
            opened = None if whole is None else cut(whole, names)
        result = _share(comm, opened)
        kept = {key: getattr(mesh.traits, key) for key in ("nearest_on_geometry", "cell_groups", "remarks")}
        result.traits = replace(result.traits, **kept)
        result.groups = dict.fromkeys(mesh.groups, np.zeros(len(result.facets), dtype=bool)) | result.groups
        result.fingerprint, result.generated = mesh.fingerprint, mesh.generated
        return result

    if mesh.inner_groups:  # only then does rank 0 keep the mesh whole
        mesh.cutter = cutter
    return mesh


def _share(comm: Comm, on_first_rank: WholeMesh | None) -> Unstructured:
    empty = on_root(comm, lambda: _without_cells(on_first_rank))
    whole = on_first_rank or empty
    blocks, facets, groups = sent_to(comm, _owners(comm, whole), whole.blocks, whole.facets, whole.groups)
    mesh = Unstructured(comm, blocks, whole.vertex_count, facets, groups)
    mesh.aliases, mesh.traits, mesh.hint = whole.aliases, whole.traits, whole.hint
    mesh.inner_groups, mesh.stray_facets = frozenset(whole.inner), whole.stray_facets
    if on_first_rank is not None:
        mesh.inner_vertices = {name: facet_vertices(whole.blocks, own) for name, own in whole.inner.items()}
    return mesh


def _without_cells(whole: WholeMesh | None) -> WholeMesh:
    assert whole is not None
    blocks = [block.mapped(lambda rows: rows[:0]) for block in whole.blocks]
    groups, none = {name: mask[:0] for name, mask in whole.groups.items()}, whole.facets[np.arange(0)]
    return replace(whole, blocks=blocks, facets=none, groups=groups, inner=dict.fromkeys(whole.inner, none))


def _fingerprint(whole: WholeMesh | None) -> str:
    assert whole is not None
    digest, cells = hashlib.sha256(), [array for b in whole.blocks for array in (b.vertices, b.points)]
    for array in cells + [whole.groups[name] for name in sorted(set(whole.groups) - whole.unhashed)]:
        digest.update(np.ascontiguousarray(array))
    return f"{sum(map(len, whole.blocks))} cells, hash {digest.hexdigest()[:12]}"


def _owners(comm: Comm, whole: WholeMesh) -> list[Array]:
    """By block, the rank that each of rank 0's cells goes to."""
    blocks = whole.blocks
    ends = np.cumsum([len(block) for block in blocks])
    owner = np.zeros(ends[-1], dtype=int)
    limit = _LARGEST_GRAPH if comm.size > _FEW_RANKS else _LARGEST_GRAPH // 40
    is_large = comm.bcast(ends[-1]) > limit and not petsc_options.given("petscpartitioner_type")
    # DMPlex's cell lists have one cell type, and it would not know that a prism is three times the work.
    if is_large or len(blocks) > 1 or blocks[0].shape.name in ("wedge", "pyramid"):
        places = np.ascontiguousarray(np.concatenate([block.points[:, 0] for block in blocks]).T)
        work = np.concatenate([np.full(len(block), block.shape.volume) for block in blocks])
        _bisect(places, work, np.arange(ends[-1]), range(comm.size), owner)
    elif comm.size > 1:
        owner = _partitioned(comm, whole)
    return np.split(owner, ends)[:-1]


def _partitioned(comm: Comm, whole: WholeMesh) -> Array:
    """Only the connections matter here, so DMPlex gets no edges, faces or real coordinates."""
    cells, dim = whole.blocks[0].vertices.astype(PETSc.IntType), whole.blocks[0].shape.dim
    count, coordinates = comm.bcast(len(cells)), np.zeros((whole.vertex_count if comm.rank == 0 else 0, dim))
    plex = PETSc.DMPlex().createFromCellList(dim, cells, coordinates, interpolate=False, comm=comm)
    plex.getPartitioner().setFromOptions()
    migration = plex.distribute(overlap=0)
    origins = migration.getGraph()[2][:, 1]  # rank 0's points, of which the cells come first
    owner = np.zeros(len(cells), dtype=int)
    for rank, theirs in enumerate(comm.gather(origins[origins < count]) or []):
        owner[theirs] = rank
    migration.destroy()
    plex.destroy()
    return owner


def _bisect(places: Array, work: Array, cells: Array, ranks: range, owner: Array) -> None:
    """Gives each rank an equal, compact share. Each cut is the one that meets the fewest cells."""
    if len(ranks) == 1 or len(cells) == 0:
        owner[cells] = ranks.start
        return
    half, mine = len(ranks) // 2, places[:, cells]
    # The thicker a slab round the cut must be to hold a tenth of the cells, the smaller is its cross-section.
    share, sample = half / len(ranks), mine[:, :: len(cells) // _SAMPLED_CELLS + 1]
    below, above = np.quantile(sample, [share - 0.05, share + 0.05], axis=1)
    cells = cells[np.argsort(mine[(above - below).argmax()])]
    done = np.cumsum(work[cells])
    middle = np.searchsorted(done, done[-1] * half / len(ranks) * (1 + 1e-12), side="right")
    _bisect(places, work, cells[:middle], ranks[:half], owner)
    _bisect(places, work, cells[middle:], ranks[half:], owner)
