"""Matplotlib, without a window. All other files take it from here."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def _without_backend() -> Iterator[None]:
    """A job inherits its notebook's MPLBACKEND. If that is not installed here, Matplotlib would not load."""
    is_first = "matplotlib" not in sys.modules
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend and is_first:  # The user's own plots may need it later.
        with suppress(ValueError):
            sys.modules["matplotlib"].rcParams["backend"] = backend


with warnings.catch_warnings(), _without_backend():
    warnings.filterwarnings("ignore", "Unable to import Axes3D")  # a system's copy hides it. We need none.
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection, PolyCollection, TriMesh
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

__all__ = ["Axes", "Figure", "LineCollection", "Normalize", "PolyCollection", "ScalarMappable", "TriMesh"]
__all__ += ["Triangulation", "colormaps", "plain"]


def plain(text: str) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")
