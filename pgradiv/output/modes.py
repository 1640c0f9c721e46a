"""The modes of a steady flow, for ParaView and for the summary."""

from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import unfold
from pgradiv.output.xdmf import Drawing
from pgradiv.results.reporter import in_three_dimensions
from pgradiv.runtime.parallel import on_root
from pgradiv.studies.stability import Spectrum

MODES = "modes.xdmf"


def write_modes(equations: Equations, spectrum: Spectrum, folder: Path) -> None:
    layout, space, fields = equations.coupled.layout, equations.space, dict[str, Any]()
    for number, mode in enumerate(spectrum.modes, start=1):
        for part, state in (("real", mode.real), ("imaginary", mode.imag)):
            fields[f"mode{number}_velocity_{part}"] = in_three_dimensions(state[:, layout.velocity])
            fields[f"mode{number}_pressure_{part}"] = equations.problem.density * state[:, layout.pressure]
            fields |= {
                f"mode{number}_{name}_{part}": state[:, field] for name, field in layout.scalars.items()
            }
    unfolded = {name: unfold(space, values) for name, values in fields.items()}
    description = Drawing([space.unfolded]).write(folder / "modes.h5", unfolded, {})
    on_root(space.comm, lambda: (folder / MODES).write_text(description, encoding="utf-8"))
