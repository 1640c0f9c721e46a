import os
import random
import signal
import sys
import time
from pathlib import Path

import meshes
import meshio
import numpy as np
import pytest
from support import (
    ROOT,
    TIMEOUT,
    command,
    contents,
    execute,
    field,
    kill,
    launched,
    processes_in,
    read_rows,
    refusal,
    run,
    slow,
    summary,
)

import pgradiv
from pgradiv.output.stored import StoredState
from pgradiv.runtime.petsc import MPI

STEP = "--problem step --Re 400 --h 1/4 --length 12"
QUICKLY = "--solver direct --nonlinear auto"  # for runs that need not last until a signal comes


@pytest.fixture(params=["structured", "unstructured"])
def flow(request):
    """Each takes a few dozen Picard steps."""
    if request.param == "structured":
        return f"{STEP} --nonlinear picard"
    meshes.write(meshes.lattice("triangle", 6))
    Path("case.toml").write_text(
        'mesh = "mesh.msh"\nviscosity = 1e-3\nboundary.ymax.velocity = [1, 0]\n'
        'boundary.rest = {type = "wall", where = "y < 1"}'
    )
    return "--case case.toml --refine 2 --nonlinear picard"


def wait_for(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


# mpiexec passes SIGUSR1 on, but follows SIGTERM with SIGKILL. A scheduler signals the ranks themselves.
@pytest.mark.parametrize(("number", "ranks"), [slow(signal.SIGTERM, None), (signal.SIGUSR1, 2)])
def test_a_signal_leaves_a_checkpoint_for_any_number_of_ranks(flow, number, ranks):
    run(f"{flow} {QUICKLY} --output whole")
    with launched(command(f"{flow} --output out"), ranks) as process:
        wait_for(process, " 2  Picard")
        process.send_signal(number)
        assert process.wait(TIMEOUT) == 4
    assert list(contents("out")) == ["checkpoint.h5"]
    resumed = run(f"{flow} {QUICKLY} --output out --resume", ranks=3).stdout
    assert "Resuming" in resumed
    assert summary("out")["nonlinear_iterations"] >= 2 + resumed.count("Picard") + resumed.count("Newton")
    assert np.abs(field("out", "velocity") - field("whole", "velocity")).max() < 2e-6


@pytest.mark.slow
def test_a_run_stopped_on_a_coarse_mesh_resumes_there():
    options = "--problem step --Re 800 --h 1/8 --output out --resume --verbose"
    with launched(command(options)) as process:
        wait_for(process, "Picard")
        process.terminate()
        assert process.wait(TIMEOUT) == 4
    assert "on the mesh with 2,679 unknowns" in run(options, ranks=2).stdout
    assert summary("out")["kinetic_energy"] == pytest.approx(5.2609164324, rel=1e-6)


@pytest.mark.slow
def test_sigkill_at_random_moments_leaves_whole_files(flow):
    run(f"{flow} {QUICKLY} --output whole")
    run("--problem cavity --h 1/2 --Re 1 --output out")
    generator, options = random.Random(0), f"{flow} --output out --checkpoint-interval 0 --overwrite --resume"
    for trial in range(3):
        with launched(command(options), ranks=1 + trial % 2) as process:
            if any("Picard" in line for line in process.stdout):
                time.sleep(generator.uniform(0, 0.3))
            kill(process)
        mesh = meshio.read("out/solution.xdmf")
        assert 3 * len(mesh.points) == summary("out")["unknowns"] == 3 * len(mesh.point_data["pressure"])
        for path in Path("out").glob("checkpoint.h5"):
            assert StoredState(MPI.COMM_SELF, path).coarsenings == 0
    run(f"{flow} {QUICKLY} --output out --resume")
    assert sorted(contents("out")) == summary("out")["files"]
    assert np.abs(field("out", "velocity") - field("whole", "velocity")).max() < 2e-6


def test_two_jobs_at_once_leave_one_whole_result():
    jobs = [command(f"--problem cavity --Re 100 --h 1/{n} --output out --overwrite") for n in (12, 16)]
    with launched(jobs[0]) as first, launched(jobs[1]) as second:
        assert sorted(job.wait(TIMEOUT) for job in (first, second)) in ([0, 0], [0, 2])
    assert 3 * len(meshio.read("out/solution.xdmf").points) == summary("out")["unknowns"]


def test_another_problem_is_refused_and_a_finished_run_is_left_alone():
    run(f"{STEP} --output out")
    before = contents("out")
    assert "Re is 400.0 there and 300.0 here" in refusal(f"{STEP} --Re 300 --output out --resume", ranks=2)
    assert "another flow" in refusal("--problem cavity --initial out")
    run(f"{STEP} --output out --resume", ranks=2)
    assert contents("out") == before


def test_damage_is_named_or_harmless():
    run(f"{STEP} --output out --max-iterations 1", status=3)
    path, generator = Path("out/checkpoint.h5"), random.Random(0)
    space = pgradiv.solve_oseen(pgradiv.builtin("step", Re=400, h="1/4", length=12)).space
    whole, state = path.read_bytes(), StoredState(MPI.COMM_SELF, path).read(space)
    for place in [generator.randrange(size) for size in (700, len(whole)) for _ in range(40)] + [
        len(whole) - 9
    ]:
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 1 << generator.randrange(8)]) + whole[place + 1 :]
        )
        try:
            assert np.array_equal(StoredState(MPI.COMM_SELF, path).read(space), state)
        except pgradiv.InputError as error:
            assert "damaged" in str(error)
    path.write_bytes(whole[: len(whole) // 2])
    assert "checkpoint.h5 is damaged" in refusal(f"{STEP} --output out --resume", ranks=2)


@pytest.mark.parametrize("source", ["--Re 350", "--h 1/3 --degree 1 --length 9", "--h 1/8"])
@pytest.mark.slow
def test_initial_from_another_re_mesh_or_degree(source):
    run(f"{STEP} {source} --output source")
    run(f"{STEP} --nonlinear newton --initial source --output out", ranks=2)
    fresh = pgradiv.solve(pgradiv.builtin("step", Re=400, h="1/4", length=12))
    assert summary("out")["kinetic_energy"] == pytest.approx(fresh.results["kinetic_energy"], rel=1e-6)
    assert summary("out")["nonlinear_iterations"] <= 8


def test_a_sweep_resumes_where_it_stopped():
    options = "--problem cavity --h 1/16 --Re 100 400 1000 --output out --resume"
    with launched(command(options)) as process:
        wait_for(process, "Re = 400")
        process.terminate()
        assert process.wait(TIMEOUT) == 4
    first = contents("out/Re100")
    run(f"{options} {QUICKLY}", ranks=2)
    rows, finished = read_rows("out/sweep.csv"), contents("out")
    assert contents("out/Re100") == first and [row["converged"] for row in rows] == ["True"] * 3
    assert float(rows[2]["kinetic_energy"]) == pytest.approx(0.1773494374, rel=1e-6)
    run(options)
    assert contents("out") == finished


def test_a_long_sweep_of_a_case_runs_out_of_nothing():
    meshes.channel_case(meshes.write(meshes.lattice("quad", 2)))
    run(f"--case case.toml --Re {' '.join(map(str, range(1, 41)))} --output out")
    for row in read_rows("out/sweep.csv"):  # the speed is 1 and the length 1/2
        assert float(row["probe1_p"]) == pytest.approx(3 / float(row["Re"]), rel=1e-4)


@pytest.fixture
def scheduler():
    """Stand-ins for its commands, which write down how they were called."""
    Path("bin").mkdir()
    for name in ("scontrol", "qsub"):
        Path("bin", name).write_text(f'#!/bin/sh\necho {name} "$@" >>calls\n')
        Path("bin", name).chmod(0o755)
    job = "queue = long\n    Resource_List.select = 1:ncpus=2:mp\n\tiprocs=2\n"
    job += "    Resource_List.walltime = 09:00:00"
    Path("bin/qstat").write_text(f"#!/bin/sh\necho '{job}'\n")
    Path("bin/qstat").chmod(0o755)
    Path("nodes").write_text("localhost\nlocalhost\n")
    return {
        **{
            "PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}",
            "PGRADIV_VENV": sys.prefix,
        },
        **{
            "SLURM_NTASKS": "2",
            "SLURM_JOB_ID": "7",
            "SLURM_ARRAY_TASK_ID": "1",
            "PBS_O_WORKDIR": ".",
            "PBS_NODEFILE": "nodes",
        },
    }


@pytest.mark.slow
def test_the_slurm_job_requeues_when_warned(scheduler):
    job = [ROOT / "runs/slurm-job.sh", *f"{STEP} --nonlinear picard --output out".split()]
    with launched(job, env=scheduler) as process:
        wait_for(process, "Picard")
        process.send_signal(signal.SIGUSR1)
        assert process.wait(TIMEOUT) == 4
    assert "Resuming" in execute([*job, *QUICKLY.split()], env=scheduler).stdout
    assert Path("calls").read_text() == "scontrol requeue 7\n" and summary("out")["converged"]


def test_the_slurm_array_picks_its_value(scheduler):
    execute(
        [ROOT / "runs/slurm-array.sh", *["--problem", "cavity", "--h", "1/4", "--output", "out"]],
        env=scheduler,
    )
    assert summary("out/Re_200")["Re"] == 200


@pytest.mark.slow
def test_the_pbs_job_submits_itself_again(scheduler):
    scheduler["PGRADIV_OPTIONS"] = f"{STEP} --nonlinear picard --output out"
    with launched([ROOT / "runs/pbs-job.sh"], env=scheduler) as process:
        wait_for(process, "Picard")
        (timer,) = (
            p for p in processes_in(process.pid) if Path(f"/proc/{p}/comm").read_text() == "timeout\n"
        )
        os.kill(timer, signal.SIGALRM)  # its time is up
        assert process.wait(TIMEOUT) == 4
    scheduler["PGRADIV_OPTIONS"] += f" {QUICKLY}"
    execute([ROOT / "runs/pbs-job.sh"], env=scheduler)
    assert summary("out")["converged"] and Path("calls").read_text().split() == [
        *["qsub", "-q", "long", "-l", "select=1:ncpus=2:mpiprocs=2", "-l", "walltime=09:00:00", "-v"],
        "PGRADIV_SECONDS,PGRADIV_OPTIONS,PGRADIV_VENV,PGRADIV_LAUNCHER,PGRADIV_QSUB",
        str(ROOT / "runs/pbs-job.sh"),
    ]


def test_initial_on_a_box_one_cell_thick():
    Path("case.toml").write_text(
        meshes.CHANNEL.format(*meshes.SIDES, mesh="").replace(
            'mesh = ""', "box = {lower = [0, 0], upper = [1, 1], cells = [8, 1]}"
        )
    )
    run("--case case.toml --output coarse")
    run("--case case.toml --refine 1 --initial coarse --nonlinear newton --output fine")
    assert summary("fine")["nonlinear_iterations"] == 1
