"""The unit that a CAD model declares, and how its coordinates are kept in that."""

import re
from pathlib import Path

import numpy as np

from pgradiv.meshing.step_file import StepFile
from pgradiv.runtime.text import decode

# By OpenCASCADE's word for each: its name, and its length in metres.
_UNITS = {
    "M": ("metres", 1.0),
    "CM": ("centimetres", 0.01),
    "MM": ("millimetres", 1e-3),
    "UM": ("micrometres", 1e-6),
    "INCH": ("inches", 0.0254),
    "FT": ("feet", 0.3048),
    "KM": ("kilometres", 1e3),
    "MIL": ("mils", 2.54e-5),
}
_IGES_FLAGS = {"1": "INCH", "2": "MM", "4": "FT", "6": "M", "7": "KM", "8": "MIL", "9": "UM", "10": "CM"}
_IGES_FLAG_FIELD = 13  # of the global section, from 0. The unit's name follows it.


def keep_unit(metres: float | None, is_step: bool, notes: list[str]) -> None:
    """Stop the next import from converting to millimetres, and name the unit."""
    import gmsh  # which only the mesher's own process may load

    if metres is None:
        notes.append("The model declares no unit.")
        return
    word = next((word for word, (_, length) in _UNITS.items() if np.isclose(length, metres, atol=0)), None)
    name = f"units of {metres:g} m" if word is None else _UNITS[word][0]
    notes.append(f"The model is in {name}." + f' Its own `scale` is {metres:g}, or "file".' * (word != "M"))
    if is_step and word:
        gmsh.option.setString("Geometry.OCCTargetUnit", word)
    else:
        gmsh.option.setNumber("Geometry.OCCScaling", _UNITS["MM"][1] / metres)


def metres_of(path: Path) -> float | None:
    """Return the length of a CAD model's unit, or None if the file declares none."""
    if (suffix := path.suffix.lower()) in (".step", ".stp"):
        return StepFile(decode(path.read_bytes())).metres
    return iges_metres(path.read_bytes()) if suffix in (".iges", ".igs") else None


def iges_metres(data: bytes) -> float | None:
    lines = (re.fullmatch(rb"(.*)G[ \d]{6}\d\s*", line) for line in data.split(b"\n"))
    header = b"".join(match[1] for match in lines if match)
    # A text is its length, an H and its letters, which may include commas. Writers count those in bytes or
    # in characters, so both are tried.
    for text in (header.decode("latin-1"), header.decode(errors="replace")):
        fields = _iges_fields(text)
        flag, name = [*fields[_IGES_FLAG_FIELD : _IGES_FLAG_FIELD + 2], "", ""][:2]
        word = {"IN": "INCH"}.get(name.upper(), name.upper()) if flag == "3" else _IGES_FLAGS.get(flag)
        if len(fields) > _IGES_FLAG_FIELD and word in _UNITS:
            return _UNITS[word][1]
    return None


def _iges_fields(text: str) -> list[str]:
    fields: list[str] = []
    declared = re.match(r"\s*1H(.)", text)
    delimiter = declared[1] if declared else ","
    while text:
        start = re.match(r"\s*(\d+)H", text)
        kept = text[start.end() : start.end() + int(start[1])] if start else ""
        rest, _, text = text[start.end() + len(kept) if start else 0 :].partition(delimiter)
        fields.append((kept + rest).strip())
    return fields
