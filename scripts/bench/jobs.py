"""What is timed."""

from dataclasses import dataclass

from bench.meshes import Meshed

RELEASE = "3169972"
DOLFINX, OPENFOAM, RELEASED = "DOLFINx from coarse meshes", "OpenFOAM", f"commit {RELEASE}"
SOLVERS = ("default", "multigrid", "direct", "fieldsplit")


@dataclass(frozen=True)
class Work:
    name: str
    options: str = ""
    mesh: Meshed | None = None
    peer_options: str = ""


@dataclass(frozen=True)
class Job:
    work: Work
    solver: str = "default"  # one of ours, or a peer
    ranks: int = 2

    @property
    def name(self) -> str:
        return f"{self.work.name}: {self.solver}" + f" on {self.ranks}" * (self.ranks != 2)


def cube(cells: int) -> Work:
    return Work(f"cube, Re 400, Q1, h = 1/{cells}", f"--problem cavity3d --Re 400 --degree 1 --h 1/{cells}")


def square(cells: int) -> Work:
    return Work(f"cavity, Re 1000, Q2, h = 1/{cells}", f"--problem cavity --Re 1000 --h 1/{cells}")


STEP = Work("step, Re 800, Q2, h = 1/32", "--problem step --Re 800 --h 1/32", None, "step 800 32 4 1e-2")
CAVITY = Work(
    "cavity, Re 5000, Q2, h = 1/64", "--problem cavity --Re 5000 --h 1/64", None, "cavity 5000 64 3 1e-2"
)
CYLINDER = Work("cylinder 2D-1, P2", mesh=Meshed("runs/cylinder", 2))
ELBOW = Work("elbow, P1", mesh=Meshed("runs/elbow", 3, 1, 0.258))
LARGE_ELBOW = Work("elbow, P1, 8 times the cells", mesh=Meshed("runs/elbow", 3, 1, 0.128))
CURVED_ELBOW = Work("elbow, P2", mesh=Meshed("runs/elbow", 3, 2, 0.512))
NOZZLE = Work("nozzle, P2", mesh=Meshed("scripts/bench/cases/nozzle", 3))
WAKE = Work("wake, Re 200, wall layers", mesh=Meshed("scripts/bench/cases/wake", 2))
FINE_WAKE = Work("wake, Re 200, finer", mesh=Meshed("scripts/bench/cases/wake", 2, 2, 0.4))
STENOSIS = Work("stenosis, P2", mesh=Meshed("scripts/bench/cases/stenosis", 2))
BRANCH = Work("branch, P2", mesh=Meshed("scripts/bench/cases/branch", 3))
OBSTACLE = Work("cylinder 3D-1Z, P2", mesh=Meshed("runs/cylinder3d", 3))

# Each flow, with the solvers that could be the fastest on it.
COMPARED = {
    **dict.fromkeys((CYLINDER, WAKE, STENOSIS, cube(8)), SOLVERS),
    **dict.fromkeys((STEP, CAVITY, FINE_WAKE, OBSTACLE), SOLVERS[:3]),
    BRANCH: SOLVERS[:2],
}
GROUPS = {
    "peers": [
        *(Job(work, solver) for work in (STEP, CAVITY) for solver in ("default", DOLFINX)),
        *(Job(ELBOW, solver) for solver in ("default", OPENFOAM)),
        *(Job(CURVED_ELBOW, solver) for solver in ("default", RELEASED)),
    ],
    "size": [Job(work) for work in (ELBOW, LARGE_ELBOW, cube(16), cube(32), square(64), square(256))],
    "ranks": [Job(ELBOW, ranks=ranks) for ranks in (1, 2, 8)],
    "start": [Job(work) for work in (NOZZLE, WAKE, STENOSIS)],
    "choice": [Job(work, solver) for work, solvers in COMPARED.items() for solver in solvers],
}
