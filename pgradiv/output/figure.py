"""Matplotlib, without a window."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Unable to import Axes3D")  # a system's copy hides it. We need none.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Axes", "Figure", "plain"]


def plain(text: str) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")
