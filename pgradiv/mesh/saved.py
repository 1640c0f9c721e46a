"""Our own mesh file, of which each rank reads only its share. docs/meshes.md describes the format."""

import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, Groups, Mesh, Remarks, Traits
from pgradiv.mesh.cleaning import tags_for
from pgradiv.mesh.distribution import gathered, shared_out
from pgradiv.mesh.partition import by_block, by_planes, is_parallel_partitioner_given
from pgradiv.mesh.shapes import SHAPES
from pgradiv.mesh.unstructured import Unstructured
from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import InputError, SolverError, errors_in
from pgradiv.runtime.parallel import checksum, on_root, shared_errors
from pgradiv.runtime.petsc import MPI, Array, Comm
from pgradiv.runtime.timing import phase

SUFFIX, _VERSION, _HEADER = ".h5", 1, "pgradiv_mesh"
_CELLS_IN_A_PIECE, _MOST_PIECES = 500, 2**16
_CELL_ARRAYS = ("vertices", "points", "tags")
_DAMAGED = "it is truncated or damaged. Copy it again, or write it again with --save-mesh."
_FOREIGN = (
    "it is an HDF5 file, but no mesh that --save-mesh wrote. Give the .xdmf file that describes it or, for "
    "Fluent, the legacy format."
)


def is_saved(path: Path) -> bool:
    return path.suffix.lower() == SUFFIX


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse now what `write` would refuse. Serial."""
    if not is_saved(path):
        raise InputError(f"the name of a saved mesh must end in {SUFFIX}, unlike {path}.")
    if not os.access(path.parent, os.W_OK) or path.is_dir():
        raise InputError(
            f"cannot write {path}. Name a file in a folder that exists and that you may write to."
        )
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


@phase("output")
def write(mesh: Mesh, path: Path, overwrite: bool) -> None:
    """Save a mesh as the reader gave it. Rank 0 holds it whole meanwhile."""
    if not isinstance(mesh, Mesh) or not mesh.made_with:
        raise InputError("only a mesh that was read from a file or made of a geometry can be saved.")
    on_root(mesh.comm, lambda: require_free(path, overwrite))
    whole = gathered(mesh)
    on_root(mesh.comm, lambda: _write_whole(whole, mesh.made_with, path))


def header_of(path: Path) -> dict[str, Any]:
    """Read all that does not grow with the mesh. Serial."""
    if not path.is_file():
        raise InputError("there is no such file. Check the name, or make the mesh first.")
    with _opened(path) as file:
        if _HEADER not in file:
            raise InputError(_FOREIGN)
        text = file[_HEADER][:].tobytes()
        if zlib.crc32(text) != file[_HEADER].attrs["crc32"]:
            raise InputError(_DAMAGED)
    if (header := json.loads(text))["version"] > _VERSION:
        raise InputError(f"a later release wrote it, in format {header['version']}. Upgrade pgradiv.")
    return header


@phase("mesh")
def read(comm: Comm, path: Path) -> Unstructured:
    with errors_in(f"the mesh {path}"):
        header = on_root(comm, lambda: header_of(path))
        pieces, starts = header["pieces"], header["starts"]
        ours = [pieces * rank // comm.size for rank in (comm.rank, comm.rank + 1)]
        rows = {table: slice(own[ours[0]], own[ours[1]]) for table, own in starts.items()}
        with shared_errors(comm), _opened(path) as file:
            arrays = {name: file[name][rows[name.partition("/")[0]]] for name in header["checksums"]}
            arrays = {n: own.astype(_kind_of(own), copy=False) for n, own in arrays.items()}
        for name, expected in header["checksums"].items():
            if checksum(comm, arrays[name], rows[name.partition("/")[0]].start) != expected:
                raise InputError(_DAMAGED)
    mesh = _mesh_of(comm, header, arrays, np.array([rows[shape].start for shape in header["shapes"]]))
    # The pieces come from halving, so a run of them is compact only for such numbers of ranks.
    is_given = is_parallel_partitioner_given() or petsc_options.given("petscpartitioner_type")
    mesh = shared_out(mesh) if pieces % comm.size or is_given else mesh
    mesh.made_with = header["made_with"]
    return mesh


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except PermissionError:
        raise InputError("there is no permission to read it.") from None
    except FileNotFoundError:
        raise InputError("some ranks cannot see it. Put it on a file system that all hosts share.") from None
    except (OSError, KeyError, RuntimeError, ValueError):
        raise InputError(_DAMAGED) from None


def _mesh_of(comm: Comm, header: dict[str, Any], arrays: dict[str, Array], firsts: Array) -> Unstructured:
    """`firsts` has the file's number of this rank's first cell in each block."""

    def facets_in(table: str) -> tuple[Facets, Groups]:
        block, cell, side, tags = arrays[table].T.copy()
        masks = {name: np.isin(tags, own) for name, own in header[table].items()}
        return Facets(block, cell - firsts[block], side), masks

    blocks = [CellBlock(SHAPES[s], *(arrays[f"{s}/{key}"] for key in _CELL_ARRAYS)) for s in header["shapes"]]
    mesh = Unstructured(comm, blocks, header["vertex_bound"], *facets_in("boundary"))
    sides, masks = facets_in("inner")
    mesh.inner_groups, mesh.inner_facets = frozenset(masks), {name: sides[own] for name, own in masks.items()}
    mesh.aliases, mesh.hint, mesh.fingerprint = header["aliases"], header["hint"], header["fingerprint"]
    mesh.stray_facets = {name: np.array(centres) for name, centres in header["stray_facets"].items()}
    remarks: Any = {
        key: tuple(own) if isinstance(own, list) else own for key, own in header["remarks"].items()
    }
    mesh.traits = Traits(
        obstacle_size=header["obstacle_size"] or np.inf,
        is_connected=header["is_connected"],
        has_units=header["has_units"],
        remarks=replace(Remarks(**remarks), unlisted=frozenset(header["remarks"]["unlisted"])),
        cell_groups={name: tuple(tags) for name, tags in header["cell_groups"].items()},
    )
    return mesh


def _write_whole(mesh: Mesh, made_with: dict[str, Any], path: Path) -> None:
    arrays, header = _content(mesh)
    header["checksums"] = {name: checksum(MPI.COMM_SELF, own, 0) for name, own in arrays.items()}
    text = json.dumps(header | {"made_with": made_with}, default=_plain).encode()
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        # Through a file of Python's, a full disk is an ordinary error.
        with open(unfinished, "w+b") as raw:
            with h5py.File(raw, "w", libver=("v108", "v108")) as file:
                for name, own in (arrays | {_HEADER: np.frombuffer(text, np.uint8)}).items():
                    file[name] = own
                file[_HEADER].attrs["crc32"] = zlib.crc32(text)
            raw.flush()
            os.fsync(raw.fileno())
        os.replace(unfinished, path)
    except OSError as error:
        raise SolverError(f"could not write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()


def _content(mesh: Mesh) -> tuple[dict[str, Array], dict[str, Any]]:
    """Sort the cells into compact pieces, and the facets with them."""
    count = min(2 ** int(math.log2(max(mesh.cell_count / _CELLS_IN_A_PIECE, 1))), _MOST_PIECES)
    pieces = by_block(mesh.blocks, by_planes(mesh.comm, mesh.blocks, count))
    # Within a piece they follow the vertices' curve, so that neighbours are close in memory.
    orders = [np.lexsort((block.vertices.min(axis=1), own)) for block, own in zip(mesh.blocks, pieces)]
    arrays, places = dict[str, Array](), [np.argsort(order) for order in orders]
    piece_of_rows = {block.shape.name: own for block, own in zip(mesh.blocks, pieces)}
    for block in (block.mapped(itemgetter(order)) for block, order in zip(mesh.blocks, orders)):
        arrays |= {f"{block.shape.name}/{key}": getattr(block, key) for key in _CELL_ARRAYS}
    inner = Facets.joined([mesh.facets[np.arange(0)], *mesh.inner_facets.values()])
    group_of_side = np.repeat(np.arange(len(mesh.inner_facets)), [*map(len, mesh.inner_facets.values())])
    tables = {
        "boundary": (mesh.facets, mesh.groups),
        "inner": (inner, {name: group_of_side == index for index, name in enumerate(mesh.inner_facets)}),
    }
    header: dict[str, Any] = {"version": _VERSION, "pieces": count, "shapes": list(piece_of_rows)}
    for table, (facets, groups) in tables.items():
        piece_of_rows[table] = facets.of_cells(pieces)
        tags, header[table] = tags_for(
            len(facets), {name: np.flatnonzero(own) for name, own in groups.items()}
        )
        header[table] = dict.fromkeys(groups, ()) | header[table]
        rows = np.column_stack([facets.block, facets.of_cells(places), facets.side, tags])
        arrays[table] = rows[np.argsort(piece_of_rows[table], kind="stable")]
    sizes = {table: np.bincount(own, minlength=count) for table, own in piece_of_rows.items()}
    header["starts"] = {table: np.append(0, np.cumsum(own)) for table, own in sizes.items()}
    header |= {key: getattr(mesh, key) for key in ("vertex_bound", "fingerprint", "aliases", "hint")}
    header |= {key: getattr(mesh.traits, key) for key in ("is_connected", "has_units", "cell_groups")}
    header |= {"stray_facets": mesh.stray_facets, "remarks": asdict(mesh.traits.remarks)}
    header["obstacle_size"] = mesh.traits.obstacle_size if mesh.traits.obstacle_size < np.inf else None
    return {name: own.astype(_kind_of(own)) for name, own in arrays.items()}, header


def _kind_of(values: Array) -> str:
    return "<f8" if values.dtype.kind == "f" else "<i8"


def _plain(value: Any) -> Any:
    return sorted(value) if isinstance(value, frozenset) else value.tolist()
