"""The text of `--check`: a mesh's boundaries, and a case to start from."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pgradiv.errors import format_point, toml_key

Survey = Mapping[str, Mapping[str, Any]]
_INLET, _OUTLET = (
    re.compile(r"(?i)in(let|flow)|^in\d*$|^end1$"),
    re.compile(r"(?i)out(let|flow)|^out\d*$|^end\d+$"),
)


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
    keys: Mapping[str, Any], boundaries: Survey, unnamed: Collection[str], ends: Sequence[str]
) -> str:
    """`keys` are the mesh's own. The `ends` look like openings, and `unnamed` patches need `near`."""
    present = {name: boundary for name, boundary in boundaries.items() if boundary["facets"]}
    named = [name for name in present if _INLET.search(name) or _OUTLET.search(name)]
    flat = sorted(
        (name for name in present if present[name]["normal"]), key=lambda name: present[name]["area"]
    )
    openings = named or [name for name in present if name in ends] or flat[:2]
    inlets = [name for name in openings if _INLET.search(name)]
    inlets = inlets or sorted(openings, key=lambda name: -float(f"{present[name]['area']:.3g}"))[:1]
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    lines.append("viscosity = 1  # kinematic")
    for name in sorted(openings, key=lambda name: name not in inlets):
        lines += ["", f"[boundary.{toml_key(name)}]"]
        lines += [f"near = [{_short(present[name]['point'], 6)[1:-1]}]"] * (name in unnamed)
        lines.append("flow_rate = 1" if name in inlets and len(openings) > 1 else 'type = "outflow"')
    if len(openings) < len(present):
        lines += [
            "",
            f"[boundary.{'rest' if 'walls' in openings else 'walls'}]",
            'type = "wall"',
            "rest = true",
        ]
    return "\n".join(lines) + "\n"


def _short(point: Sequence[float], digits: int) -> str:
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"
