"""The meshes that were made of surfaces and CAD models, kept so that no shape is meshed twice alike."""

import hashlib
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

from pgradiv.meshing import SCRIPTS
from pgradiv.meshing.request import Request
from pgradiv.runtime.startup import cache_folder

_MOST_BYTES = 1e9  # The meshes that were used least lately go first.
_AMPLE = 4e6  # unknowns. Room for more changes no mesh that fits into this many.
_under_way: dict[str, Future[bytes]] = {}


def kept_or_made(request: Request, make: Callable[[], bytes]) -> bytes:
    key = _key_of(request)
    if key in _under_way:
        return _under_way.pop(key).result()
    return _kept_or_made(request, key, make)


def start_making(request: Request, make: Callable[[], bytes]) -> None:
    """Make a mesh that will be asked for soon, beside whatever this process does meanwhile."""
    key, threads = _key_of(request), ThreadPoolExecutor(1)
    _under_way[key] = threads.submit(_kept_or_made, request, key, make)
    threads.shutdown(wait=False)


def _kept_or_made(request: Request, key: str, make: Callable[[], bytes]) -> bytes:
    """A script is not kept, as it may read anything. Nor is a mesh study's, which no one asks for again."""
    folder = _folder()
    if folder is None or Path(request.source).suffix.lower() in SCRIPTS or request.sizes is not None:
        return make()
    with suppress(OSError):
        signed = (folder / key).read_bytes()
        if signed and _checksum(signed[4:]) == signed[:4]:
            os.utime(folder / key)
            return signed[4:]
    content = make()
    with suppress(OSError):  # A full or read-only home costs only time.
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_checksum(content) + content)
        os.replace(file.name, folder / key)
        total = 0
        for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
            if (total := total + path.stat().st_size) > _MOST_BYTES:
                path.unlink()
    return content


def _folder() -> Path | None:
    if (given := os.environ.get("PGRADIV_MESHES")) is not None:
        return Path(given, "pgradiv-meshes") if given else None
    with suppress(RuntimeError):  # no home
        return cache_folder() / "meshes"
    return None


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _key_of(request: Request) -> str:
    source = Path(request.source)
    plain = replace(request, source=source.suffix.lower(), most_unknowns=min(request.most_unknowns, _AMPLE))
    return hashlib.sha256(b"".join([_mesher(), pickle.dumps(plain), source.read_bytes()])).hexdigest()[:32]


@cache
def _mesher() -> bytes:
    """Describe all that makes a mesh, beside the request."""
    versions = []
    for name in ("gmsh", "pymmg"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name).encode())
    code = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(versions + code)).digest()
