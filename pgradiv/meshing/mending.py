"""From the triangles of a file to a surface with two sides, on which each edge has at most two triangles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing.proximity import is_inside
from pgradiv.meshing.request import Findings
from pgradiv.meshing.surface import Array, Surface, connected, edge_keys, sums_by
from pgradiv.runtime.errors import InputError, format_point

_SAME_POINT = 1e-6  # of the surface's size
_CRACK = 0.05  # of the open edges' length: their points are joined across a narrower gap
_DEBRIS = 0.01  # of the area: a loose piece with less is no part of the flow
_SPECK = 1e-3  # of the area: a patch with less, unless it is flat, is only roughness
_FEWEST_OF_FACE = 16  # triangles. A patch with so many is a small thing's, such as a pin's.
_FLAT_TRIANGLE = 1e-6  # its area over the square of its longest side
_MAX_ROUNDS = 10  # of trimming


def mended(surface: Surface, found: Findings) -> Surface:
    surface = welded(surface)
    if len(rim := surface.sides[surface.sharing == 1]):
        lengths = surface.side_lengths[surface.sharing == 1]
        surface = _joined(surface, np.unique(rim), _CRACK * np.quantile(lengths, 0.1))
    return oriented(_without_debris(_manifold(surface, found.notes), found))


def welded(surface: Surface) -> Surface:
    """Make one point of those that differ only by rounding."""
    surface = surface.compacted()
    points, point_of = np.unique(surface.points, axis=0, return_inverse=True)
    surface = replace(surface, points=points, triangles=point_of.ravel()[surface.triangles])
    return _joined(surface, np.arange(len(points)), _SAME_POINT * surface.size)


def outline_of(surface: Surface, patches: list[int]) -> Surface:
    """Return the patches that close one solid, facing out of it."""
    return facing_outwards(oriented(surface.only(np.isin(surface.patches, patches))))


def oriented(surface: Surface) -> Surface:
    """Orient the triangles so that neighbours go round in the same sense."""
    count, (one, other) = len(surface), surface.neighbours.T
    disagree = surface.sides[surface.twins[:, 0], 0] == surface.sides[surface.twins[:, 1], 0]
    # Each triangle stands twice in this graph: as it is, and flipped.
    links = [
        np.column_stack([one + count * turn, other + count * (disagree ^ turn)]) for turn in (False, True)
    ]
    as_is, turned = connected(np.concatenate(links), 2 * count).reshape(2, -1)
    if (is_twisted := as_is == turned).any():
        place = format_point(surface.centres[is_twisted].mean(axis=0))
        raise InputError(f"its piece round {place} is twisted, and has no inside. Mend it in a mesh editor.")
    return surface.flipped(as_is > turned)


def without_flat_triangles(surface: Surface) -> Surface:
    """A triangle whose corner lies on its long side gives way to the halves of its neighbour across that."""
    for _ in range(_MAX_ROUNDS):
        lengths = surface.side_lengths.reshape(-1, 3)
        twin_of = np.full(lengths.size, -1)
        twin_of[surface.twins] = surface.twins[:, ::-1]
        triangles, patches, changed = surface.triangles.copy(), surface.patches.copy(), set[int]()
        edges = set[int]()
        for own in np.flatnonzero(surface.areas < _FLAT_TRIANGLE * lengths.max(axis=1) ** 2).tolist():
            edges = edges or set(edge_keys(surface.sides).tolist())
            side = int(lengths[own].argmax())
            other, their_side = divmod(int(twin_of[3 * own + side]), 3)
            (a, b, c), d = np.roll(triangles[own], -side), triangles[other, their_side - 1]
            if (
                other >= 0
                and not {own, other} & changed
                and (key := int(edge_keys(np.array([c, d])))) not in edges
            ):
                triangles[own], triangles[other], patches[own] = (c, a, d), (b, c, d), patches[other]
                changed |= {own, other}
                edges.add(key)
        if not changed:
            break
        surface = replace(surface, triangles=triangles, patches=patches)
    return surface


def facing_outwards(surface: Surface) -> Surface:
    """Turn a closed, oriented surface so that its normals point out of the fluid.

    A shell within another is a body.
    """
    shell_of = connected(surface.neighbours, len(surface))
    volumes = np.bincount(shell_of, surface.volumes)
    shells = [surface.corners[shell_of == shell] for shell in range(len(volumes))]
    depths = [
        sum(
            is_inside(shells[outer], shell[0].mean(axis=0)) for outer in np.flatnonzero(np.abs(volumes) > own)
        )
        for shell, own in zip(shells, np.abs(volumes))
    ]
    return surface.flipped(((volumes < 0) ^ (np.array(depths) % 2 == 1))[shell_of])


def in_patches(surface: Surface) -> Surface:
    """Split at its sharp edges. A scan's roughness makes no patches."""
    surface = surface.in_smooth_patches()
    for _ in range(_MAX_ROUNDS):
        areas, counts = surface.sums(surface.areas), np.bincount(surface.patches)
        is_speck = (areas < _SPECK * areas.sum()) & ((counts == 1) | ~surface.is_flat)
        is_speck &= counts < _FEWEST_OF_FACE
        pairs = surface.patches[np.vstack([surface.neighbours, surface.neighbours[:, ::-1]])]
        (own, other), names = pairs.T, np.array(surface.names)
        pairs = pairs[is_speck[own] & (areas[own] < areas[other]) & (names[own] == names[other])]
        if len(pairs) == 0:
            break
        target = np.arange(len(areas))
        # The last entry for a speck wins: a large neighbour, and one that is not flat if there is any.
        pairs = pairs[np.lexsort((areas[pairs[:, 1]], ~surface.is_flat[pairs[:, 1]]))]
        target[pairs[:, 0]] = pairs[:, 1]
        surface = surface.repatched(target[surface.patches])
    return surface


def rims(surface: Surface, borders: Array | None = None) -> Iterator[Array]:
    """Yield each loop of open edges, as the sides that follow each other round it.

    Given the sides on the `borders` between patches, yield each patch's own loops.
    """
    sides = np.flatnonzero(surface.sharing == 1) if borders is None else borders
    keys = surface.sides + (
        0
        if borders is None
        else len(surface.points) * np.repeat(surface.patches, 3)[:, None].astype(np.int64)
    )
    starting_at = dict(zip(keys[sides, 0].tolist(), sides.tolist()))
    while starting_at:
        loop = [starting_at.popitem()[1]]
        while (end := int(keys[loop[-1], 1])) in starting_at:
            loop.append(starting_at.pop(end))
        yield np.array(loop)


def _joined(surface: Surface, among: Array, gap: float) -> Surface:
    """Make nearby points one, and drop the triangles that then collapse or repeat."""
    pairs = among[cKDTree(surface.points[among]).query_pairs(gap, output_type="ndarray")]
    _, first, group = np.unique(connected(pairs, len(surface.points)), return_index=True, return_inverse=True)
    surface = replace(surface, triangles=first[group][surface.triangles])
    ordered = np.sort(surface.triangles, axis=1)
    distinct = np.sort(np.unique(ordered, axis=0, return_index=True)[1])
    kept = distinct[(np.diff(ordered[distinct], axis=1) > 0).all(axis=1)]
    if len(kept) < 4:
        raise InputError("it has too few triangles to enclose a volume.")
    return surface.only(kept)


def _manifold(surface: Surface, notes: list[str]) -> Surface:
    """Remove the flaps that hang on an edge, and the points where two holes touch."""
    removed = []
    for _ in range(_MAX_ROUNDS):
        sharing = surface.sharing.reshape(-1, 3)
        is_bad = (sharing > 2).any(axis=1) & (sharing == 1).any(axis=1)
        if not is_bad.any() and sharing.max() <= 2:
            open_edges = np.bincount(
                surface.sides[surface.sharing == 1].ravel(), minlength=len(surface.points)
            )
            is_bad = (open_edges[surface.triangles] > 2).any(axis=1)
        if not is_bad.any() or is_bad.all():
            break
        removed += list(surface.centres[is_bad])
        surface = surface.only(~is_bad)
    if (surface.sharing > 2).any():
        place = format_point(surface.points[surface.sides[surface.sharing.argmax()]].mean(axis=0))
        raise InputError(
            f"{surface.sharing.max()} triangles share the edge at {place}, so it has no clear inside. "
            "Remove the inner wall or the flap there."
        )
    if is_bad.any():
        raise InputError(f"it is torn round {format_point(surface.centres[is_bad][0])}. Export it again.")
    if removed:
        notes.append(f"Removed {len(removed):,} stray triangles, the first at {format_point(removed[0])}.")
    return surface


def _without_debris(surface: Surface, found: Findings) -> Surface:
    """A small closed piece within a large one is a body in the flow, and stays."""
    piece_of = connected(surface.neighbours, len(surface))
    areas = np.bincount(piece_of, surface.areas)
    is_open = sums_by(piece_of, (surface.sharing == 1).reshape(-1, 3).any(axis=1), len(areas)) > 0
    small, dropped, sheets = np.flatnonzero(areas < _DEBRIS * areas.max()), [], []
    # The test of what is inside needs triangles that all face the same way.
    large = [
        oriented(surface.only(piece_of == piece)).corners
        for piece in range(len(areas))
        if piece not in small and len(small)
    ]
    for piece in small:
        place = surface.centres[piece_of == piece][0]
        is_wet = found.is_around or any(is_inside(shell, place) for shell in large)
        dropped += [piece] * bool(is_open[piece] or not is_wet)
        sheets += [place] * bool(is_open[piece] and is_wet)
    if sheets:
        found.warn_of_sheet(sheets[0])
    if dropped:
        place = format_point(surface.centres[piece_of == dropped[0]].mean(axis=0))
        found.notes.append(f"Left out {len(dropped):,} small loose pieces, the first at {place}.")
    return surface.only(~np.isin(piece_of, dropped))
