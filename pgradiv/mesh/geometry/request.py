"""What the worker is asked for, and how it answers meanwhile."""

import json
from dataclasses import dataclass

import numpy as np

from pgradiv.errors import InputError

REQUEST, RESULT = "request.pickle", "result.msh"  # files in its working folder
# A stage that takes longer than this has stalled. Meshing takes under 0.1 ms for each unknown.
_PATIENCE, _PATIENCE_PER_UNKNOWN = 90.0, 5e-4  # seconds


@dataclass(frozen=True, eq=False)
class Request:
    """The case keys, with lengths in the file's own unit."""

    source: str
    degree: int = 2
    size: float = 1.0  # `mesh_size`
    cell_size: float | None = None
    layers: int | None = None
    extend: float = 0.0
    scale: float = 1.0
    solids: tuple[str, ...] = ()  # the names or numbers of the bodies that are not fluid
    most_unknowns: float = np.inf  # that the job's memory could hold
    sizes: np.ndarray | None = None  # of a mesh study, in place of the geometry's own
    facets: np.ndarray | None = None  # to be moved onto the geometry

    def announce(self, stage: str, unknowns: float | None = 0) -> None:
        """Tells the waiting process what comes next, and how long it may take. None sets no limit."""
        limit = None if unknowns is None else _PATIENCE + _PATIENCE_PER_UNKNOWN * unknowns
        print(json.dumps({"stage": stage, "limit": limit}), flush=True)

    def lengths(self, least: float, greatest: float) -> str:
        return " to ".join(dict.fromkeys(f"{self.scale * length:.2g}" for length in (least, greatest)))

    def require_room(self, unknowns: float) -> None:
        if unknowns > self.most_unknowns:
            raise InputError(
                f"it would have about {unknowns:,.0f} unknowns, and the job's memory holds about "
                f"{self.most_unknowns:,.0f}. "
                f"Use larger cells{', degree 1' * (self.degree == 2)} or more nodes."
            )
