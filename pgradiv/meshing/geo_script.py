"""Making a Gmsh geometry's script ready to run.

It is a program, and stays one. This only spares the user two accidents: a Save that writes over their files,
and text in an encoding that Gmsh cannot read.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from pgradiv.runtime.errors import InputError, suggest
from pgradiv.runtime.text import decode

_SKIPPED = r'"[^"\n]*"|//.*|/\*(?s:.*?)\*/'  # text and comments
_COMMANDS = re.compile(rf"{_SKIPPED}|\b(System|SystemCall|NonBlockingSystemCall|OnelabRun)\b")
_SAVING = re.compile(rf'{_SKIPPED}|(?<![\w.])((?:Save|Print)\b(?!\s*[.=])(?:"[^"\n]*"|[^;"])*;)')
_NAMED = re.compile(rf'\b(Include|Merge|MergeWithBoundingBox|ShapeFromFile)(\s*\(?\s*)"([^"\n]+)"|{_SKIPPED}')
_QUOTED = re.compile(r'(\bInclude\b[^";]*)?"([^"\n]*)"|//.*|/\*(?s:.*?)\*/')
# An assignment, or the constants that a script defines only if they have no value yet.
_ASSIGNED = re.compile(rf"{_SKIPPED}|\bDefineConstant\s*\[([^;]*);|(?<![\w.~])(\w+)\s*=(?!=)[^;]*;")
_DEEPEST = 20


def named_files(geometry: Path) -> list[Path]:
    """List the files that a script names, and those that its included scripts name in their turn."""
    found, scripts = list[Path](), [geometry.resolve()]
    for script in scripts:
        text = _SAVING.sub(lambda match: "" if match[1] else match[0], decode(script.read_bytes()))
        for match in _QUOTED.finditer(text):
            path = script.parent / (match[2] or "")
            if not os.path.isfile(path):  # The name may follow CurrentDir, and then starts with a slash.
                path = Path(f"{script.parent}/{match[2]}")
            if match[2] and os.path.isfile(path) and (path := path.resolve()) not in (*found, scripts[0]):
                found.append(path)
                scripts += [path] * (bool(match[1]) or path.suffix.lower() == ".geo")
    return found


def require_constants(geometry: Path, names: list[str]) -> None:
    """Refuse a name that is in none of the scripts."""
    scripts = [geometry, *(path for path in named_files(geometry) if path.suffix.lower() in (".geo", ".inc"))]
    text = re.sub(_SKIPPED, " ", "\n".join(decode(path.read_bytes()) for path in scripts))
    for name in (name for name in names if not re.search(rf"(?<![\w.]){re.escape(name)}\b", text)):
        known = re.findall(r"(?<![\w.~])([^\W\d]\w*)\s*=(?!=)", text)
        raise InputError(f"shape.{name}: {geometry.name} has no such constant. {suggest(name, known)}")


def prepared(geometry: Path, scratch: Path, constants: Mapping[str, float], copies_all: bool = False) -> Path:
    """Return the file itself or, if it or a script in it has to change, a copy in `scratch`.

    The `constants` are set before its first line, and replace its own first assignment to each.
    """
    start = "".join(f"{name} = {value!r}; " for name, value in constants.items())
    return _prepared(geometry, scratch, set(constants), copies_all, start, 0)


def _prepared(
    geometry: Path, scratch: Path, unset: set[str], copies_all: bool, start: str, depth: int
) -> Path:
    if depth > _DEEPEST:
        raise InputError("its files include each other.")
    original = geometry.read_bytes()
    text, folder, copied = decode(original), geometry.resolve().parent, []
    for command in (match[1] for match in _COMMANDS.finditer(text) if match[1]):
        raise InputError(f"it would run a program, by {command}. Mesh it yourself if you trust it.")
    text = _SAVING.sub(lambda match: "\n" * match[0].count("\n") if match[1] else match[0], text)
    text += "\n" * (not text.endswith("\n"))  # Gmsh passes over a last line that has no end.

    def without_default(match: re.Match) -> str:
        unset.difference_update(re.findall(r"(\w+)\s*=", match[1] or ""))
        if match[2] not in unset:
            return match[0]
        unset.remove(match[2])
        return "\n" * match[0].count("\n")

    text = start + _ASSIGNED.sub(without_default, text) if unset else text

    def with_whole_path(match: re.Match) -> str:
        if not match[1] or not (path := folder / match[3]).is_file():
            return match[0]
        if match[1] == "Include" or path.suffix.lower() == ".geo":
            ready = _prepared(path, scratch, unset, copies_all, "", depth + 1)
            copied.append(ready != path.resolve())
            path = ready
        elif copies_all:
            path = Path(shutil.copy(path, tempfile.mkdtemp(dir=scratch)))
        return f'{match[1]}{match[2]}"{path}"'

    moved = _NAMED.sub(with_whole_path, text)
    has_options = Path(f"{geometry.resolve()}.opt").exists()  # which Gmsh would read after the file itself
    if not (any(copied) or has_options or copies_all) and text.encode() == original.replace(b"\r\n", b"\n"):
        return geometry.resolve()
    copy = scratch / f"script{len(list(scratch.iterdir()))}.geo"
    copy.write_text(re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{folder}/"', moved), encoding="utf-8")
    return copy
