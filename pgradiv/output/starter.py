"""The text of `--check`: a mesh's boundaries, and a case to start from."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from operator import mul
from typing import Any

from pgradiv.runtime.errors import format_point, toml_key

Survey = Mapping[str, Mapping[str, Any]]
_INLET, _OUTLET = (
    re.compile(r"(?i)in(let|flow)|^in\d*$|^end1$"),
    re.compile(r"(?i)out(let|flow)|^out\d*$|^end\d+$"),
)
_CONDITIONS = {
    "inlet": "flow_rate = 1",
    "stream": "velocity = [1, 0, 0]",
    "pressure inlet": "pressure = 1",
    "outlet": 'type = "outflow"',
    "symmetry": 'type = "symmetry"',
    "axis": 'type = "axis"',
}


def boundary_lines(boundaries: Survey, labels: Mapping[str, str]) -> list[str]:
    def described(boundary: Mapping[str, Any]) -> str:
        if not boundary["facets"]:
            return "inside the mesh, or beside the flow"
        size = "area" if len(boundary["centre"]) == 3 else "length"
        normal = "" if boundary["normal"] is None else f", normal {_short(boundary['normal'], 3)}"
        return (
            f"{boundary['facets']:,} facets, from {' to '.join(map(format_point, boundary['bounds']))}; "
            f"{size} {boundary['area']:.4g}, centre {_short(boundary['centre'], 4)}{normal}"
        )

    return [f"{toml_key(name)}{labels.get(name, '')}: {described(b)}" for name, b in boundaries.items()]


def starter_case(
    keys: Mapping[str, Any],
    boundaries: Survey,
    unnamed: Collection[str],
    ends: Sequence[str],
    declared: Mapping[str, str],
) -> str:
    """Write a case with the mesh's own `keys`. The `ends` look like openings. `unnamed` patches need `near`.

    A boundary has the kind that its file has `declared`, or else the one that its name or its shape suggests.
    """
    present = {name: boundary for name, boundary in boundaries.items() if boundary["facets"]}
    kinds = {name: declared[name] for name in present if name in declared}
    kinds |= _guessed_openings({name: present[name] for name in present if name not in kinds}, ends, kinds)
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    lines += ["axisymmetric = true"] * ("axis" in kinds.values())
    lines.append("viscosity = 1  # kinematic")
    for name in sorted(
        (name for name in kinds if kinds[name] != "wall"), key=lambda name: kinds[name] != "inlet"
    ):
        lines += ["", f"[boundary.{toml_key(name)}]"]
        lines += [f"near = [{_short(present[name]['point'], 6)[1:-1]}]"] * (name in unnamed)
        lines.append(_CONDITIONS.get(kinds[name]) or f"with = {json.dumps(_partner(name, kinds, present))}")
    if any(kinds.get(name, "wall") == "wall" for name in present):
        is_taken = kinds.get("walls", "wall") != "wall"
        lines += ["", f"[boundary.{'rest' if is_taken else 'walls'}]", 'type = "wall"', "rest = true"]
    return "\n".join(lines) + "\n"


def _guessed_openings(others: Survey, ends: Sequence[str], known: Mapping[str, str]) -> dict[str, str]:
    """Guess the inlets and the outlets among the boundaries that have no declared kind."""
    named = [name for name in others if _INLET.search(name) or _OUTLET.search(name)]
    flat = sorted((name for name in others if others[name]["normal"]), key=lambda name: others[name]["area"])
    # Where a file marks its walls, it leaves only the openings unmarked.
    openings = (
        list(others) if "wall" in known.values() else named or [n for n in others if n in ends] or flat[:2]
    )
    inlets = [name for name in openings if _INLET.search(name)]
    if not inlets and not any("inlet" in kind for kind in known.values()):
        unsure = [name for name in openings if not _OUTLET.search(name)] or openings
        inlets = sorted(unsure, key=lambda name: -float(f"{others[name]['area']:.3g}"))[:1]
    has_way_out = len(openings) > 1 or "outlet" in known.values()
    return {name: "inlet" if name in inlets and has_way_out else "outlet" for name in openings}


def _partner(name: str, kinds: Mapping[str, str], boundaries: Survey) -> str:
    """Find a periodic boundary's partner: the one that its file names, or else the one that faces it."""
    normal = boundaries[name]["normal"] or [0]
    others = [other for other in kinds if other != name and kinds[other].startswith("periodic")]
    facing = sorted(others, key=lambda other: sum(map(mul, normal, boundaries[other]["normal"] or [0])))
    return kinds[name].partition(" ")[2] or next(iter(facing), "ITS PARTNER")


def _short(point: Sequence[float], digits: int) -> str:
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"
