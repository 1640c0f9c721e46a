"""What is timed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bench import scan
from bench.meshes import ROOT, VESSEL, Meshed

FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE = RELEASES = "commit 3169972", "commit b6727e3", "commit 026d3ee"
DOLFINX, SPLITTING, NGSOLVE, OPENFOAM = (
    "DOLFINx from coarse meshes",
    "DOLFINx, splitting",
    "NGSolve",
    "OpenFOAM",
)
# Each has its cells across the diameter, and its grid's shift. With 16 or 18 the sac's shear is over 6% off.
SNAPPY = {
    f"snappyHexMesh and simpleFoam, D/{n}, grid {k + 1}": (n, k / 3) for n in (12, 24) for k in range(3)
}
SOLVERS = ("auto", "multigrid", "direct", "fieldsplit")  # the first is timed again, beside the others


@dataclass(frozen=True)
class Work:
    name: str
    options: str = ""
    mesh: Meshed | None = None
    peer_options: str = ""  # DOLFINx's script, and its options
    warm_up: str = ""  # options for a short run, which fills its form cache
    peer_mesh: Meshed | None = None
    is_whole: bool = False  # Then it starts from a shape: the scan, or one of the third release's examples.
    has_empty_cache: bool = False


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


def heated(cells: int) -> Work:
    options = f"--case {ROOT}/runs/heated-cavity.toml --set box.cells=[{cells},{cells}]"
    return Work(
        f"heated cavity, Ra 1e6, {cells}² cells",
        options,
        None,
        f"peer_heat {cells} {cells.bit_length() - 4}",
        "peer_heat 32 2",
    )


def estimated(work: Work) -> Work:
    return replace(work, name=f"{work.name}, with bars", options=f"{work.options} --estimate")


STEP = Work(
    "step, Re 800, Q2, h = 1/32",
    "--problem step --Re 800 --h 1/32",
    None,
    "peer step 800 32 4 1e-2",
    "peer step 100 4 2 1e-2",
)
CAVITY = Work(
    "cavity, Re 5000, Q2, h = 1/64",
    "--problem cavity --Re 5000 --h 1/64",
    None,
    "peer cavity 5000 64 3 1e-2",
    "peer cavity 100 4 2 1e-2",
)
CYLINDER = Work("cylinder 2D-1, P2", mesh=Meshed("runs/cylinder", 2))
ELBOW = Work("elbow, P1", mesh=Meshed("runs/elbow", 3, 1, 0.258))
LARGE_ELBOW = Work("elbow, P1, 8 times the cells", mesh=Meshed("runs/elbow", 3, 1, 0.128))
CURVED_ELBOW = Work("elbow, P2", mesh=Meshed("runs/elbow", 3, 2, 0.512))
NOZZLE = Work("nozzle, P2", mesh=Meshed("scripts/bench/cases/nozzle", 3))
WAKE = Work("wake, Re 200, wall layers", mesh=Meshed("scripts/bench/cases/wake", 2))
WAKE_MODES = replace(WAKE, name="wake, Re 100, --stability", options="--Re 100 --stability")
ONSET = Work("expansion, --critical 30 50", "--critical 30 50", Meshed("scripts/bench/cases/expansion", 2))
FINE_WAKE = Work("wake, Re 200, finer", mesh=Meshed("scripts/bench/cases/wake", 2, 2, 0.4))
STENOSIS = Work("stenosis, P2", mesh=Meshed("scripts/bench/cases/stenosis", 2))
BRANCH = Work("branch, P2", mesh=Meshed("scripts/bench/cases/branch", 3))
OBSTACLE = Work("cylinder 3D-1Z, P2", mesh=Meshed("runs/cylinder3d", 3))
_BLOOD_LAW = """--set 'viscosity={{law="carreau-yasuda",zero={},infinite={},time={},n=0.22,a=1.25}}'"""
BLOOD = replace(
    CURVED_ELBOW,
    name="elbow, P2, blood",
    options=f"--Re 199.2 {_BLOOD_LAW.format(5.3e-5, 3.3e-6, 1.902)}",
)
PIPE = Work("pipe, P2, tetrahedra", mesh=Meshed("scripts/bench/cases/pipe", 3, 2, 0.8))
LAYERED_PIPE = Work(
    "pipe, P2, prism layers", mesh=replace(PIPE.mesh, size=1, geometry="scripts/bench/cases/layered-pipe")
)
PULSE = Work(
    "cylinder 2D-3, P2",
    mesh=Meshed("scripts/bench/cases/pulse", 2, 2, 0.7, "runs/cylinder"),
    peer_mesh=Meshed("runs/cylinder", 2, 2, 0.8),
    peer_options="peer_splitting mesh.msh 0.0025 8",
    warm_up="peer_splitting mesh.msh 0.0025 0.01",
)
HIGH_ORDER_PULSE = "peer_ngsolve 5 0.11 6e-4 8"
HEARTBEAT = Work(
    "heartbeat, P1",
    mesh=Meshed(VESSEL, 3, 1),
    peer_mesh=Meshed(VESSEL, 3, 1),
    peer_options="peer_vessel mesh.msh 1.3338 951",
    warm_up="peer_vessel mesh.msh 1 1",
)
FIXED_BEAT = replace(HEARTBEAT, name="heartbeat, P1, 120 fixed steps", options="--time-step 7.925")
CURVED_FIXED_BEAT = replace(FIXED_BEAT, name="heartbeat, P2, 120 fixed steps", mesh=Meshed(VESSEL, 3, 2, 2.4))
SYSTOLE = replace(HEARTBEAT, name="heartbeat to t = 200, P1", options="--end-time 200")
LARGE_SYSTOLE = replace(
    SYSTOLE, name="heartbeat to t = 200, P1, 8 times the cells", options="--end-time 200 --refine 1"
)
DYED_BEAT = replace(
    HEARTBEAT,
    name="heartbeat, P1, with a scalar",
    options="--set scalar.heat.diffusivity=1.4e-4 --set 'boundary.inlet.heat.value=\"sin(w*t/2)^2\"'",
)
FIXED_DYED_BEAT = replace(
    DYED_BEAT, name=f"{FIXED_BEAT.name}, with a scalar", options=f"{DYED_BEAT.options} {FIXED_BEAT.options}"
)
BLOOD_BEAT = replace(HEARTBEAT, name="heartbeat, P1, blood", options=_BLOOD_LAW.format(5.3e-2, 3.3e-3, 1902))
COLD_PLATE = Work("cold plate, P1", mesh=Meshed("runs/cold-plate", 3, 1, 1.1))
CURVED_COLD_PLATE = Work("cold plate, P2", mesh=Meshed("runs/cold-plate", 3))


def flow_alone(work: Work) -> Work:
    inlet, outlet = "flow_rate=5e-7", 'type="outflow"'
    boundaries = f'boundary={{face17={{{inlet}}},face18={{{outlet}}},wall={{type="wall",rest=true}}}}'
    options = (
        f"--set cells=solid2 --set zone={{}} --set scalar={{}} --set quantities={{}} --set '{boundaries}'"
    )
    return replace(work, name=f"{work.name}, its flow alone", options=options)


_GEOMETRY = (
    f"--case {ROOT}/runs/cylinder.toml --set mesh=cylinder.geo --set report.separation=[] --set mesh_size="
)
ADAPTED = Work("cylinder 2D-1, --accuracy 0.01%", f"{_GEOMETRY}3 --accuracy 0.01%")
# Of the meshes that halve ADAPTED's first: the one whose bars first show that accuracy in the drag, the lift
# and Δp, and the one that first has it, which only the published values tell.
UNIFORM = Work("cylinder 2D-1, halved 4 times, with bars", f"{_GEOMETRY}3/16 --estimate")
UNPROVEN = Work("cylinder 2D-1, halved 3 times", f"{_GEOMETRY}3/8")

SCANNED_BEATS = [
    Work(
        f"runs/heartbeat, P{degree}, --plot",
        f"--case runs/heartbeat.toml --degree {degree} --plot",
        is_whole=True,
    )
    for degree in (1, 2)
]
FIRST_PICTURE = Work("runs/vessel, --plot, empty cache", "--case runs/vessel.toml --plot", is_whole=True)
FIRST_PICTURE = replace(FIRST_PICTURE, has_empty_cache=True)
SCAN = Work("scan, --plot", "--case scan.toml --plot", is_whole=True)
DRAWN_PLATE = Work("runs/cold-plate, --plot", "--case runs/cold-plate.toml --plot", is_whole=True)
SAC = Work("scan, the sac's shear", f"--case scan.toml {scan.sac_options()}", is_whole=True)
FINE_SAC = replace(SAC, name=f"{SAC.name}, finer", options=f"{SAC.options} --set mesh_size=0.6")
FIRST_COMMAND = Work("the README's first command", "--problem step --Re 800")
BY_RADIUS = Work(
    "cylinder 2D-1, the drag by the radius",
    f"--case {ROOT}/scripts/bench/cases/radius.toml --derivatives radius",
    peer_mesh=Meshed("scripts/bench/cases/radius", 2),
    peer_options="peer_shape mesh.msh",
    warm_up="peer_shape mesh.msh",
)
SPLITTER = Work("splitter, finer", f"--case {ROOT}/runs/splitter.toml --set mesh_size=0.68")
FIVE_SLOPES = replace(
    SPLITTER,
    name=f"{SPLITTER.name}, 5 derivatives",
    options=f"{SPLITTER.options} --derivatives Q d1 d2 d3 d4",
)
_MODES = {f"c{k}": f"c{k}*cos({k // 4}*y*1000)*sin({k % 4}*z*1000 + 1)" for k in range(20)}
_INFLOW = f"0.1*(1 - (y^2 + z^2)/0.00175^2)*(1 + {'+'.join(_MODES.values())})"
MODAL_SPLITTER = replace(
    SPLITTER,
    name=f"{SPLITTER.name}, with 20 modes of inflow",
    options=f"""{SPLITTER.options} --set 'boundary.inlet={{velocity=["{_INFLOW}",0,0]}}' """
    + f"""--set 'parameters={{Q="30 ml/min",{",".join(f"{name}=0.01" for name in _MODES)}}}'""",
)
TWENTY_SLOPES = replace(
    MODAL_SPLITTER,
    name=f"{MODAL_SPLITTER.name}, the drop by each",
    options=f"{MODAL_SPLITTER.options} --of drop --derivatives {' '.join(_MODES)}",
)
VESSEL_RUN = Work("runs/vessel", f"--case {ROOT}/runs/vessel.toml")
TEN_RATES = Work(
    "runs/vessel, 10 flow rates", f"{VESSEL_RUN.options} --sweep boundary.end1.flow_rate=2e-6:3e-6:10"
)

EXAMPLES = [
    Work(f"runs/{name}", mesh=Meshed(f"runs/{name}", dim))
    for name, dim in {"elbow": 3, "micromixer": 2, "nozzle": 2, "periodic-cell": 2, "stenosis": 2}.items()
]
COMPARED = [
    *(CYLINDER, WAKE, FINE_WAKE, STENOSIS, STEP, CAVITY, heated(64), cube(8), cube(16)),
    *(BRANCH, OBSTACLE, NOZZLE, PIPE, LAYERED_PIPE, ELBOW, CURVED_ELBOW, BLOOD, *EXAMPLES),
]


def with_each_solver(works: Iterable[Work]) -> list[Job]:
    return [Job(work, solver) for work in works for solver in SOLVERS]


GROUPS = {
    "peers": [
        *(Job(work, solver) for work in (STEP, CAVITY, heated(128)) for solver in ("default", DOLFINX)),
        *(Job(ELBOW, solver) for solver in ("default", OPENFOAM)),
    ],
    "whole": [
        Job(work, solver)
        for work in (FIRST_PICTURE, SCAN, DRAWN_PLATE, *SCANNED_BEATS, FIRST_COMMAND)
        for solver in ("default", THIRD_RELEASE)
    ],
    "scan": [*(Job(SAC, solver) for solver in ("default", *SNAPPY)), Job(FINE_SAC)],
    "design": [
        *(Job(BY_RADIUS, solver) for solver in ("default", DOLFINX)),
        *map(Job, (SPLITTER, FIVE_SLOPES, MODAL_SPLITTER, TWENTY_SLOPES, VESSEL_RUN, TEN_RATES)),
    ],
    "first": [Job(CURVED_ELBOW, solver) for solver in ("default", FIRST_RELEASE)],
    "modes": [Job(work, solver) for work in (WAKE_MODES, ONSET) for solver in ("default", SECOND_RELEASE)],
    "size": [Job(work) for work in (ELBOW, LARGE_ELBOW, cube(16), cube(32), square(64), square(256))],
    "ranks": [Job(ELBOW, ranks=ranks) for ranks in (1, 2, 8)],
    "time": [Job(PULSE, solver) for solver in ("default", NGSOLVE, SPLITTING, OPENFOAM)],
    "heartbeat": [
        *(Job(HEARTBEAT, solver) for solver in ("default", SPLITTING, OPENFOAM)),
        *map(Job, (DYED_BEAT, FIXED_DYED_BEAT, BLOOD_BEAT, SYSTOLE, LARGE_SYSTOLE)),
        *(
            Job(work, solver)
            for work in (FIXED_BEAT, CURVED_FIXED_BEAT)
            for solver in ("default", SECOND_RELEASE)
        ),
    ],
    "physics": [
        *map(Job, (heated(64), heated(256), CURVED_ELBOW, BLOOD, PIPE, LAYERED_PIPE)),
    ],
    "solids": [
        *(Job(work) for plate in (CURVED_COLD_PLATE, COLD_PLATE) for work in (flow_alone(plate), plate)),
        Job(COLD_PLATE, OPENFOAM),
    ],
    "bars": [
        *(Job(work) for plain in (FINE_WAKE, OBSTACLE, ELBOW, SAC) for work in (plain, estimated(plain))),
        *map(Job, (ADAPTED, UNIFORM, UNPROVEN)),
    ],
    "start": [Job(work) for work in (NOZZLE, WAKE, STENOSIS)],
    "choice": with_each_solver(COMPARED),
}
