"""Finding the parameters and the tables that a case defines, and that nothing in it uses."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_DEFINITIONS = ("parameters", "table")
_FILES = ("mesh", "facets", "file")  # keys whose text names a file


def unused_names(content: Mapping[str, Any]) -> list[str]:
    """Return their keys. One that only another unused one needs is unused too."""
    sections = {key.strip().lower(): value for key, value in content.items()}
    waiting = {(kind, name): own for kind in _DEFINITIONS for name, own in sections.pop(kind, {}).items()}
    used = set(_words_in(sections))
    while reached := [key for key in waiting if _folded(key[1]) in used]:
        used |= {word for key in reached for word in _words_in(waiting.pop(key))}
    return [f"{kind}.{name}" for kind, name in waiting]


def _words_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from map(_folded, _WORD.findall(value.replace("²", " ")))
    elif isinstance(value, Mapping):
        yield from _words_in([part for key, part in value.items() if key.strip().lower() not in _FILES])
    elif isinstance(value, list):
        for part in value:
            yield from _words_in(part)


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold()
