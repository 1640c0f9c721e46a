"""The benchmark's mesh files. They are made beforehand, so that no timing includes Gmsh."""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from bench import vessel

ROOT = Path(__file__).parents[2]
VESSEL = "scripts/bench/cases/vessel"  # its geometry is a Python module, and its cells are straight


@dataclass(frozen=True)
class Meshed:
    """A case beside its geometry, with the geometry's cell sizes times `size`."""

    source: str  # from the checkout, without the suffix
    dim: int
    degree: int = 2
    size: float = 1.0
    geometry: str | None = None  # if it is not the case's namesake

    @property
    def is_cad_model(self) -> bool:
        return (ROOT / self.source).with_suffix(".step").exists()

    @property
    def is_in_time(self) -> bool:
        return "\ntime = " in (ROOT / self.source).with_suffix(".toml").read_text()

    def case(self, folder: Path, commit: str = "") -> Path:
        """An earlier commit gets its own case, as today's may have keys that it does not know."""
        name = f"{Path(self.geometry or self.source).name}-{self.degree}-{self.size}"
        source = ROOT / self.source
        folder = folder / source.parent.name  # runs/ and the benchmark's own cases have names in common
        case, mesh = folder / f"{name}{commit}.toml", folder / f"{name}.msh"
        if not mesh.exists():
            self.write(mesh)
        if not case.exists():
            text = source.with_suffix(".toml").read_text()
            if commit:
                text = subprocess.check_output(
                    ["git", "show", f"{commit}:{self.source}.toml"], cwd=ROOT, text=True
                )
            text = re.sub(r"^(mesh|degree) = .*\n", "", text, flags=re.M)
            text = text.replace('scale = "file"', 'scale = "mm"')  # Gmsh's file declares no unit.
            case.write_text(f'mesh = "{name}.msh"\ndegree = {self.degree}\n{text}')
        return case

    def write(self, path: Path, for_openfoam: bool = False) -> None:
        import gmsh

        path.parent.mkdir(parents=True, exist_ok=True)
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        if self.source == VESSEL:
            vessel.build(gmsh, self.size, keeps_prisms=for_openfoam)
        elif self.is_cad_model:
            self._mesh_cad_model(path)
            gmsh.open(str(path))
        else:
            gmsh.open(str((ROOT / (self.geometry or self.source)).with_suffix(".geo")))
            gmsh.option.setNumber("Mesh.MeshSizeFactor", self.size)
            gmsh.model.mesh.generate(self.dim)
            gmsh.model.mesh.setOrder(self.degree)
        gmsh.option.setNumber("Mesh.Binary", not for_openfoam)
        gmsh.option.setNumber("Mesh.MshFileVersion", 2.2 if for_openfoam else 4.1)
        gmsh.write(str(unfinished := path.with_name("unfinished.msh")))
        gmsh.finalize()
        shutil.move(unfinished, path)

    def _mesh_cad_model(self, path: Path) -> None:
        """As its case does. In a process of its own, as this one must start no MPI."""
        case, keys = ROOT / f"{self.source}.toml", {"mesh_size": self.size, "degree": self.degree}
        mesh = f"pgradiv.load_case({str(case)!r}, overrides={keys}).mesh"
        code = f"import pgradiv; open({str(path)!r}, 'wb').write({mesh}.generated)"
        subprocess.run([sys.executable, "-c", code], check=True)
