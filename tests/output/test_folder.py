import errno
import fcntl
import os
import shutil
from pathlib import Path

import pytest
from support import contents, field, python, refusal, run

import pgradiv
from pgradiv.output.folder import Folder
from pgradiv.runtime.petsc import MPI

OLD = {
    "solution.h5": b"old",
    "a.png": b"old",
    "summary.json": b'{"files": ["a.png", "../outside"]}',
    "mine.png": b"mine",
}
NEW = {"solution.h5": b"new", "b.png": b"new", "summary.json": b"{}"}
SMALL = "--problem cavity --h 1/8 --output out"


def visible(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*") if path.exists()}


def replace_old_with_new():
    with Folder(MPI.COMM_SELF, Path("out"), True) as folder, folder.writing(replaces_results=True) as staging:
        for name, data in NEW.items():
            (staging / name).write_bytes(data)


@pytest.fixture
def old_folder():
    Path("out").mkdir()
    Path("outside").touch()
    for name, data in OLD.items():
        Path("out", name).write_bytes(data)


def test_between_any_two_operations_the_files_are_all_old_or_all_new(old_folder, monkeypatch):
    snapshots, replace = [], os.replace

    def replace_and_copy(*arguments):
        replace(*arguments)
        snapshots.append(shutil.copytree("out", f"copy{len(snapshots)}", symlinks=True))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_and_copy)
        replace_old_with_new()
    expected = NEW | {"mine.png": b"mine"}
    assert contents("out") == expected and Path("outside").exists() and len(snapshots) > 6
    for copy in snapshots:
        before = visible(copy)
        with Folder(MPI.COMM_SELF, Path(copy), True):
            pass
        assert before in (OLD, expected) and contents(copy) == before


def test_a_file_system_without_links(old_folder, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    replace_old_with_new()
    assert contents("out") == NEW | {"mine.png": b"mine"}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_a_write_that_finds_no_room_leaves_the_earlier_files(ranks):
    run(f"{SMALL} --Re 10")
    before = contents("out")
    code = f"""if True:
        import resource, pgradiv.runtime, pgradiv.cli
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        raise SystemExit(pgradiv.cli.main("{SMALL} --Re 20 --overwrite --checkpoint-interval 0".split()))"""
    result = python(code, ranks, status=1)
    assert "Warning: no checkpoint" in result.stdout and result.stderr.count("cannot write to out") == 1
    assert contents("out") == before


def test_a_second_job_is_turned_away():
    with Folder(MPI.COMM_SELF, Path("out"), False):
        assert "another job" in refusal(f"{SMALL} --overwrite", ranks=2)
        assert "another job" in refusal(f"{SMALL} --resume")


def test_a_file_system_without_fallocate(monkeypatch):
    def emulate(descriptor, offset, size):  # as glibc does there
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        if flags & os.O_APPEND or not flags & os.O_RDWR:
            raise OSError(errno.EBADF, "Bad file descriptor")
        os.ftruncate(descriptor, max(size, os.fstat(descriptor).st_size))

    monkeypatch.setattr(os, "posix_fallocate", emulate)
    pgradiv.save(pgradiv.solve(pgradiv.builtin("channel", h=1)), "out")
    assert field("out", "velocity").max() == pytest.approx(1)
