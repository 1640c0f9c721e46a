"""What the checks share. A check is a function that yields rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pgradiv

ROOT = Path(__file__).parents[2]
Rows = Iterator[dict[str, Any]]


def compared(
    flow: str, solution: Any, quantity: str, ours: float, reference: float, source: str, tolerance: float
) -> dict[str, Any]:
    """The tolerance is relative, unless the reference is 0."""
    assert solution.converged, flow
    return {
        "flow": flow,
        "unknowns": solution.equations.unknowns,
        "quantity": quantity,
        "ours": float(ours),
        "reference": float(reference),
        "source": source,
        "tolerance": tolerance,
        "warnings": solution.results["warnings"],
    }


def shape(name: str, size: float = 1.0, degree: int = 2, **constants: float) -> Any:
    """A mesh of one of the geometries beside this file."""
    text = (Path(__file__).parent / f"shapes/{name}.geo").read_text()
    Path("shape.geo").write_text("".join(f"{key} = {value};\n" for key, value in constants.items()) + text)
    return pgradiv.read_mesh("shape.geo", degree=degree, mesh_size=size)


def case(name: str, **overrides: Any) -> Any:
    return pgradiv.load_case(ROOT / f"runs/{name}.toml", overrides=overrides)


def solved(mesh: Any, boundaries: dict[str, Any], **keys: Any) -> Any:
    return pgradiv.solve(pgradiv.define(mesh, boundaries=boundaries, **keys))


def pressure_difference(results: dict[str, Any]) -> float:
    front, back = results["probes"]
    return front["pressure"] - back["pressure"]
