"""Mesh files, with their groups. Serial."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path

from pgradiv.mesh.formats import simvascular
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.runtime.errors import InputError, Interrupted
from pgradiv.runtime.text import decode

# The module and function that read each suffix. A module is imported when a file first needs it.
_READERS = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), "gmsh.read"),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus.read"),
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf.read"),
    **dict.fromkeys((".bdf", ".nas", ".fem"), "through_gmsh.read"),
    ".cgns": "cgns.read",
    ".xml": "dolfin.read",
    ".unv": "unv.read",
    ".su2": "through_meshio.read_su2",
    ".mesh": "through_meshio.read_medit",
    ".med": "through_meshio.read_med",
    ".inp": "abaqus.read",
    ".foam": "foam.read",
    ".cas": "fluent.read",
    ".mphtxt": "lists.read_comsol",
}
_ADVICE = {
    **dict.fromkeys(
        (".mph", ".mphbin"), "it is in COMSOL's binary format. Export the mesh as text (.mphtxt)."
    ),
    ".h5": "it is an HDF5 file. Give the .xdmf file that describes it.",
    ".gz": "it is compressed. Unpack it with gunzip.",
}


def read_file(path: Path, facets: Path | None = None) -> MeshFile:
    """`facets` is a second file, with the boundary's tags."""
    if not path.exists():
        raise InputError("there is no such file. Check the name, or make the mesh first.")
    if path.is_file() and path.stat().st_size == 0 and path.suffix != ".foam":
        raise InputError("it is empty. Write the mesh again.")
    with explained():
        file = _reader_for(path)(path)
    if facets is not None:
        with explained(f"its facets {facets}: "):
            if facets.suffix.lower() == ".vtp":
                simvascular.add_face(file, facets)
            else:
                import_module(f"{__name__}.xdmf").add_facets(file, _reader_for(facets)(facets))
    return file


def _reader_for(path: Path) -> Callable[[Path], MeshFile]:
    suffix = path.suffix.lower()
    if suffix in _ADVICE:
        raise InputError(_ADVICE[suffix])
    if simvascular.cells_file(path):
        return simvascular.read
    name = "foam.read" if path.is_dir() else _READERS.get(suffix, "through_meshio.read")
    if suffix == ".msh":  # three programs use it
        with open(path, "rb") as file:
            start = decode(file.read(256)).lstrip()[:1]
        name = "fluent.read" if start == "(" else "lists.read_freefem" if start.isdigit() else name
    module, function = name.split(".")
    return getattr(import_module(f"{__name__}.{module}"), function)


@contextmanager
def explained(place: str = "") -> Iterator[None]:
    """Turns whatever a reader raises into one message."""
    try:
        # meshio prints its warnings, and on some errors exits.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
    except Interrupted:
        raise
    except PermissionError:
        raise InputError(f"{place}there is no permission to read it.") from None
    except FileNotFoundError as error:
        raise InputError(f"{place}a file that it needs is missing: {error.filename or error}.") from None
    except ImportError as error:
        raise InputError(
            f"{place}its format needs the Python module {error.name}. Install it with pip."
        ) from None
    except MemoryError:
        raise InputError(f"{place}it claims more nodes or cells than the memory here can hold.") from None
    except (Exception, SystemExit) as error:
        detail = (
            f" ({str(error).strip()[:120]})" if str(error).strip() and isinstance(error, Exception) else ""
        )
        raise InputError(
            f"{place}it is truncated, damaged or in a variant of its format that cannot be read{detail}. "
            "Write it again as Gmsh 2.2 or 4.1, SU2, XDMF or Medit."
        ) from None
