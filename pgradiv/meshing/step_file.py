"""What a STEP file says that Gmsh does not pass on: its unit, and the names of its faces and solids.

Gmsh does report colours, but only of parts that no assembly moves. So a copy of the file has each part once,
unmoved, and gives each named face and solid a colour of its own.
"""

import re
from collections.abc import Callable
from functools import cached_property

Colour = tuple[int, int, int]

_TEXT = r"'[^']*(?:''[^']*)*'"
_ENTRY = re.compile(r"#(\d+)\s*=\s*([^;']*(?:'[^']*'[^;']*)*);")
_NAMED = re.compile(rf"(ADVANCED_FACE|FACE_SURFACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(\s*({_TEXT})")
_STYLED = re.compile(rf"(STYLED_ITEM\s*\(\s*(?:{_TEXT}|\$)\s*,\s*\()[^)]*(\)\s*,\s*#(\d+))")
_PLACING = re.compile("ASSEMBLY_USAGE_OCCURRENCE|CONTEXT_DEPENDENT_SHAPE|RELATIONSHIP_WITH_TRANSFORMATION")
_PREFIXES = {"KILO": 1e3, "DECI": 0.1, "CENTI": 0.01, "MILLI": 1e-3, "MICRO": 1e-6, "NANO": 1e-9}
_SHADES, _SHADE_STEP = 64, 4  # of each of the three channels, so that no rounding can confuse two colours
# The entries of one style. Each refers to the next, and the last has the colour.
_STYLE = (
    "PRESENTATION_STYLE_ASSIGNMENT((#{}))",
    "SURFACE_STYLE_USAGE(.BOTH.,#{})",
    "SURFACE_SIDE_STYLE('',(#{}))",
    "SURFACE_STYLE_FILL_AREA(#{})",
    "FILL_AREA_STYLE('',(#{}))",
    "FILL_AREA_STYLE_COLOUR('',#{})",
)


class StepFile:
    def __init__(self, text: str) -> None:
        # A line may end anywhere, even within a name.
        self._text = re.sub(rf"({_TEXT})|/\*.*?\*/", r"\1", text.replace("\r", "").replace("\n", ""))
        self._entries = {int(number): body for number, body in _ENTRY.findall(self._text)}

    @cached_property
    def metres(self) -> float | None:
        """Return the length of the unit of the whole model, whose parts may have others."""
        placed = {links[1] for links in map(self._links, self._all("ASSEMBLY_USAGE_OCCURRENCE")) if links[1:]}
        shapes = [
            links for links in map(self._links, self._all("SHAPE_DEFINITION_REPRESENTATION")) if links[1:]
        ]
        roots = [shape for owner, shape, *_ in shapes if not placed & set(self._links(owner))]
        contexts = [link for shape in roots for link in self._links(shape)[-1:]]
        units = [
            link for context in contexts + self._all("UNIT_ASSIGNED_CONTEXT") for link in self._links(context)
        ]
        return next(filter(None, map(self._length_of, units + self._all("LENGTH_UNIT"))), None)

    def coloured(self, is_name: Callable[[str], bool]) -> tuple[str, dict[Colour, tuple[int, str]]]:
        """Return the text of that copy and, by colour, the dimension and the name."""
        found = ((number, _NAMED.match(body)) for number, body in self._entries.items())
        named = {n: (2 if "FACE" in m[1] else 3, unescaped(m[2][1:-1]).strip()) for n, m in found if m}
        named = {number: part for number, part in named.items() if is_name(part[1])}
        if not named:
            return "", {}
        parts, added = [(0, ""), *dict.fromkeys(named.values())], list[str]()

        def add(body: str) -> int:
            added.append(f"#{first + len(added)}={body};\n")
            return first + len(added) - 1

        first, styles, colours = max(self._entries) + 1, {}, {}
        for index, part in enumerate(parts):
            red, green, blue = (index // _SHADES**channel % _SHADES * _SHADE_STEP for channel in range(3))
            colours[red, green, blue] = part
            styles[part] = add(f"COLOUR_RGB('',{red / 255:.6f},{green / 255:.6f},{blue / 255:.6f})")
            for entry in reversed(_STYLE):
                styles[part] = add(entry.format(styles[part]))
        styled = [add(f"STYLED_ITEM('',(#{styles[part]}),#{number})") for number, part in named.items()]
        items = ",".join(f"#{number}" for number in styled)
        context = next(iter(self._all("UNIT_ASSIGNED_CONTEXT")), first)
        add(f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',({items}),#{context})")
        text = _STYLED.sub(lambda m: f"{m[1]}#{styles[named.get(int(m[3]), parts[0])]}{m[2]}", self._text)
        text = _ENTRY.sub(lambda m: m[0] * (not _PLACING.search(re.sub(_TEXT, "", m[2]))), text)
        before, end, after = re.sub(rf"({_TEXT})|;", lambda m: m[1] or ";\n", text).rpartition("ENDSEC")
        return before + "".join(added) + end + after, colours

    def _all(self, kind: str) -> list[int]:
        pattern = re.compile(rf"{kind}\s*\(")
        return [number for number, body in self._entries.items() if kind in body and pattern.search(body)]

    def _links(self, number: int) -> list[int]:
        return [*map(int, re.findall(r"#(\d+)", re.sub(_TEXT, "", self._entries.get(number, ""))))]

    def _length_of(self, unit: int, depth: int = 0) -> float | None:
        """A unit such as the inch is a multiple of another. Its name may say anything."""
        body = self._entries.get(unit, "")
        if match := re.search(r"SI_UNIT\s*\([^)]*?(?:\.(\w+)\.)?\s*,\s*\.METRE\.", body):
            return _PREFIXES.get(match[1], 1.0)
        if "LENGTH_UNIT" in body and depth < 5:
            for measure in self._links(unit):
                if match := re.search(
                    r"MEASURE\s*\(\s*([-+.\dEe]+)\s*\)\s*,\s*#(\d+)", self._entries.get(measure, "")
                ):
                    return float(match[1]) * (self._length_of(int(match[2]), depth + 1) or 0) or None
        return None


def unescaped(name: str) -> str:
    """Decode the escapes of ISO 10303-21, which stand for all that is not ASCII."""

    def letters(match: re.Match) -> str:
        if match[1]:
            return bytes.fromhex(match[2]).decode("utf-16-be" if match[1] == "2" else "utf-32-be", "replace")
        if match[3] or match[4]:
            return chr(int(match[3], 16) if match[3] else ord(match[4]) + 128)
        return match[5] or ""

    escapes = r"\\X([24])\\((?:[0-9A-Fa-f]{4})+)\\X0\\|\\X\\([0-9A-Fa-f]{2})|\\S\\(.)|\\(\\)|\\P[A-I]\\"
    return re.sub(escapes, letters, name.replace("''", "'"))
