"""What a run inherits from its machine: compilers, caches and variables."""

import signal
from pathlib import Path
from subprocess import TimeoutExpired

import pytest
from support import TIMEOUT, command, launched, run, summary

IN_TIME = "--problem cavity --Re 10 --h 1/4 --degree 1 --end-time 0.2 --time-step 0.1"


def own_cache(**more):
    return {"XDG_CACHE_HOME": str(Path("cache").resolve()), **more}


def compiler(script):
    Path("cc").write_text(f"#!/bin/sh\n{script}\n")
    Path("cc").chmod(0o755)
    return str(Path("cc").resolve())


def test_a_notebooks_backend_does_not_stop_the_pictures():
    backend = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    run("--problem cavity --Re 10 --h 1/2 --plot --output out", env=backend)
    assert Path("out/streamlines.png").stat().st_size > 1000


def test_a_compilers_failure_is_shown():
    failing = own_cache(PGRADIV_CC=compiler('echo "x.c:1: error: no such builtin" >&2; exit 1'))
    assert "error: no such builtin" in run(IN_TIME, env=failing).stdout
    assert "error: no such builtin" in run("--doctor", env=failing).stdout


@pytest.mark.slow
def test_the_kernels_build_without_the_builtins_that_gcc_8_lacks():
    old = compiler('exec cc -U__GNUC__ -D__GNUC__=8 -D__builtin_convertvector=unknown "$@"')
    assert "several times" not in run(f"{IN_TIME} --output old", env=own_cache(PGRADIV_CC=old)).stdout
    run(f"{IN_TIME} --output new")
    assert summary("old")["kinetic_energy"] == pytest.approx(summary("new")["kinetic_energy"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flow", [IN_TIME, "--problem cavity3d --Re 10 --h 1/10 --degree 1"])
def test_a_cache_that_is_partly_filled_or_cut_short_is_no_error(flow):
    run(f"{flow} --output whole")
    run(f"{flow} --check", env=own_cache())
    run(f"{flow} --output without", env=own_cache(PGRADIV_CC="./missing"))
    run(f"{flow} --output built", env=own_cache())
    for library in Path("cache/pgradiv").iterdir():
        library.write_bytes(library.read_bytes()[:5000])
    assert "C compiler" not in run(f"{flow} --output again", env=own_cache()).stdout
    for folder in ("without", "again"):
        assert summary(folder)["kinetic_energy"] == pytest.approx(
            summary("whole")["kinetic_energy"], rel=1e-3
        )


@pytest.mark.slow
def test_a_signal_during_the_search_for_modes_ends_it_in_one_line():
    pytest.importorskip("slepc4py")
    with launched(command("--problem cavity --Re 1000 --h 1/16 --stability 12 --output out")) as process:
        assert any("Searching" in line for line in process.stdout)
        with pytest.raises(TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGTERM)
        out, err = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 4 and "Traceback" not in err and "PETSC ERROR" not in err
