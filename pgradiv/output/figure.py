"""Matplotlib, without a window. All other files take it from here."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from pgradiv.problem.units import Shown, Units
from pgradiv.runtime.arrays import Array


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


COLOURS = "viridis"  # Equal steps in it look equal, also in grey and to the colour-blind.
UNIFORM = 1e-7  # A field that varies by a smaller share of itself would show only rounding errors.
_CUT_OFF = 0.02  # of a colour bar's range: values further beyond its end give that end a point


def colour_bar(
    axes: Axes, label: str, values: Array, limits: tuple[float, float] | None = None, **place: Any
) -> ScalarMappable:
    """Unless `limits` are given, its range leaves out a corner's peak, which would flatten the rest."""
    values = np.append(finite := values[np.isfinite(values)], [0.0] * (len(finite) == 0))
    low, high = limits or np.percentile(values, [0.5, 99.5])
    margin = _CUT_OFF * (high - low)
    cut = values.min() < low - margin, values.max() > high + margin
    low, high = low if cut[0] or limits else values.min(), high if cut[1] or limits else values.max()
    scale = ScalarMappable(
        Normalize(low, high if high - low > UNIFORM * abs(low) else low + (abs(low) or 1)), COLOURS
    )
    place = place or {"ax": axes, "shrink": 0.8, "aspect": 15, "pad": 0.01}
    extend = ("neither", "min", "max", "both")[int(cut[0]) + 2 * int(cut[1])]
    bar = axes.figure.colorbar(scale, label=plain(label), extend=extend, **place)
    bar.formatter.set_useOffset(False)
    return scale


def ruler_for(units: Units, size: float) -> Shown:
    """Return the unit for lengths in a picture of this size: the user's, or one that suits it."""
    if (own := units.of("length")).label != "m":
        return own
    return Shown("m") if size >= 0.5 else Shown("mm", 1e3) if size >= 5e-4 else Shown("µm", 1e6)


def scale_bar(axes: Axes, units: Units) -> None:
    """Draw a round length below the picture's lower right corner."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    ruler = ruler_for(units, right - left)
    power = 10 ** np.floor(np.log10(most := ruler(right - left) / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    ends, height = (
        right - 0.03 * (right - left) - np.array([length / ruler.scale, 0]),
        bottom + 0.01 * (top - bottom),
    )
    axes.plot(ends, [height] * 2, color="0.2", linewidth=2, solid_capstyle="butt", scalex=False, scaley=False)
    axes.annotate(
        f"{length:g} {ruler.label}",
        (ends.mean(), height),
        (0, -3),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=9,
    )


def plain(text: str) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")
