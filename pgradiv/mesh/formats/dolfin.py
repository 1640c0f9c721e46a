"""Legacy DOLFIN's XML, with its tags in the file or in NAME_facet_region.xml and NAME_physical_region.xml."""

import xml.etree.ElementTree as xml
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import Elements, MeshFile, elements_of, masks_by_tag
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

_MIN_ON_BOUNDARY = 0.75  # of the tagged facets


def read(path: Path) -> MeshFile:
    root = xml.parse(path).getroot()
    vertices, listed = root.find("mesh/vertices"), root.find("mesh/cells")
    if vertices is None or listed is None:
        raise InputError("it is XML, but holds no DOLFIN mesh.")
    dim = {"triangle": 2, "tetrahedron": 3}[listed[0].tag]
    axes = "xyz"[: 3 if "z" in vertices[0].attrib else 2]
    points = _table(vertices, list(axes), float)
    nodes = _table(listed, [f"v{k}" for k in range(dim + 1)], int)
    file = MeshFile(points, [cells := elements_of(dim, nodes)])
    beside = (path.with_name(f"{path.stem}_{kind}_region.xml") for kind in ("facet", "physical"))
    for document in (root, *(xml.parse(other).getroot() for other in beside if other.exists())):
        for tags in (*document.iter("mesh_value_collection"), *document.iter("mesh_function")):
            if len(tags) and tags[0].tag in ("value", "entity"):
                _add_tags(
                    file, cells, tags, is_needed=document is not root or tags.tag == "mesh_value_collection"
                )
    return file


def _table(parent: xml.Element, keys: list[str], kind: type) -> Array:
    rows = np.array([[child.attrib[key] for key in ("index", *keys)] for child in parent]).astype(kind)
    return rows[rows[:, 0].argsort(), 1:]


def _add_tags(file: MeshFile, cells: Elements, tags: xml.Element, is_needed: bool) -> None:
    their_dim, dim = int(tags.attrib["dim"]), cells.dim
    if their_dim < dim - 1 or not is_needed:
        file.unused.append(f"{'tags' if is_needed else 'data'} on entities of dimension {their_dim}")
        return
    # DOLFIN sorts each cell's vertices, and its facet k lies opposite the vertex k.
    sides = np.sort(cells.nodes, axis=1)[:, [[j for j in range(dim + 1) if j != k] for k in range(dim + 1)]]
    if tags[0].tag == "value":
        keys = ("cell_index", "local_entity", "value")
        cell, side, values = np.array([[tag.attrib[key] for key in keys] for tag in tags]).astype(np.uint64).T
    else:
        values = _table(tags, ["value"], np.uint64)[:, 0]
        cell, side = np.arange(len(values)), None
    if their_dim == dim:
        cells.groups |= {
            name: np.isin(np.arange(len(sides)), cell[mask]) for name, mask in masks_by_tag(values).items()
        }
        return
    facets = _numbered_facets(sides.reshape(-1, dim), values) if side is None else sides[cell, side]
    is_tagged = values != 0 if side is None else slice(None)  # a function is 0 on all other facets
    file.elements.append(block := elements_of(dim - 1, facets[is_tagged]))
    block.groups = masks_by_tag(values[is_tagged])
    file.unhashed |= set(block.groups)


def _numbered_facets(sides: Array, values: Array) -> Array:
    """DOLFIN numbers them as met or as sorted. In the right order, most tags are on the boundary."""
    facets, first, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    if len(facets) != len(values):
        raise InputError(f"it has {len(facets):,} facets, but its facet tags are for {len(values):,}.")
    orders = (np.argsort(first), np.arange(len(facets)))
    shares = [np.mean(counts[order][values != 0] == 1) if values.any() else 1 for order in orders]
    if max(shares) < _MIN_ON_BOUNDARY:
        raise InputError(
            "its facet tags fit no known numbering of its facets. Write them from DOLFIN as XDMF."
        )
    return facets[orders[int(np.argmax(shares))]]
