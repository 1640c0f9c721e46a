"""What a mesh file holds, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

# meshio's names, by dimension and number of nodes.
KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 10: "tetra10", 5: "pyramid", 13: "pyramid13", 14: "pyramid14", 6: "wedge", 15: "wedge15"}
    | {18: "wedge18", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
}


@dataclass
class Elements:
    """Cells or facets of one of meshio's types."""

    kind: str
    dim: int
    nodes: Array
    groups: dict[str, Array]  # masks, by the group's number as text, or by its name if it has no number


@dataclass
class MeshFile:
    points: Array
    elements: list[Elements]
    names: dict[tuple[int, str], str] = field(default_factory=dict)  # of groups, by dimension and number
    node_sets: dict[str, Array] = field(default_factory=dict)
    # Groups that format 1's release did not read. A stored run's fingerprint of the mesh lacks them.
    unhashed: set[str] = field(default_factory=set)
    hint: str = ""  # why groups may be missing
    unlisted: set[str] = field(default_factory=set)  # groups that only repeat others, under a number
    solids: set[str] = field(default_factory=set)  # groups of cells that it declares solid
    unused: list[str] = field(default_factory=list)  # what else it holds
    notes: list[str] = field(default_factory=list)  # for the log
    warnings: list[str] = field(default_factory=list)
    pierced: dict[str, list[float]] = field(default_factory=dict)  # as in `Remarks`
    openings: list[str] = field(default_factory=list)  # the groups that look like ends of passages
    # By boundary's name, the kind that the file gives it: "wall", "symmetry", "axis", "inlet",
    # "stream", "pressure inlet", "outlet", or "periodic" and its partner's name.
    kinds: dict[str, str] = field(default_factory=dict)


def elements_of(dim: int, nodes: Array, group: str | None = None) -> Elements:
    kind = KINDS[dim].get(nodes.shape[1], f"{dim}D cell of {nodes.shape[1]} nodes")
    return Elements(
        kind, dim, nodes.astype(np.int64), {} if group is None else {group: np.ones(len(nodes), bool)}
    )


def masks_by_tag(tags: Array) -> dict[str, Array]:
    return {str(int(tag)): tags.ravel() == tag for tag in np.unique(tags)}


def sides_of(cells: Elements, chosen: Array, corners: Sequence[int], group: str) -> Elements:
    """The same side of some cells, by its corners as the format's manual counts them, from 1."""
    return elements_of(cells.dim - 1, cells.nodes[chosen][:, np.array(corners) - 1], group)


def places_among(labels: Array, nodes: Array) -> Array:
    """Where each node's number is in the sorted `labels`, or -1."""
    found = np.searchsorted(labels, nodes).clip(max=len(labels) - 1)
    return np.where(labels[found] == nodes, found, -1)


def numbers_in(text: str | bytes, kind: type = float) -> Array:
    return np.array(text.split(), dtype=kind)


def require_room(count: int, what: str, size: int, least_bytes: int) -> None:
    """Before anything is allocated for them."""
    if not 0 <= count * least_bytes <= size:
        raise InputError(
            f"it claims {count:,} {what}, which its {size:,} bytes cannot hold. "
            "It is truncated or damaged: write the mesh again."
        )
