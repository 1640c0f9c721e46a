"""Several Reynolds numbers, each started from the last that converged."""

from pathlib import Path
from typing import Any

from pgradiv import timing
from pgradiv.cli.request import Request
from pgradiv.cli.run import run
from pgradiv.memory import release_memory
from pgradiv.output import xdmf
from pgradiv.output.folder import DESCRIPTION, Folder
from pgradiv.output.log import say
from pgradiv.output.tables import sweep_row, write_csv
from pgradiv.parallel import on_root

TABLE, SERIES = "sweep.csv", "sweep.xdmf"


def sweep(request: Request, initial: Path | None) -> bool:
    """Whether all converged. One that does not is marked in the table and left out of the series."""
    options, comm = request.options, request.comm
    rows: list[dict[str, Any]] = []
    members: list[tuple[float, Path]] = []
    with Folder(request.comm, request.output, options.overwrite or options.resume) as folder:
        for reynolds in options.Re:
            path = request.output / f"Re{reynolds:.12g}"
            summary = run(request, request.equations(reynolds), path, initial)
            rows.append(sweep_row(summary))
            if summary["converged"]:
                initial = initial if "time" in summary else path  # a run in time has its own start
                members.append((reynolds, path / DESCRIPTION))
            _write_index(
                folder, rows, members, is_last=reynolds == options.Re[-1], may_shrink=not options.resume
            )
            say(comm, "")
            release_memory(comm)
            timing.restart()
    say(
        comm,
        f"{len(members)} of {len(rows)} values converged. "
        f"See {request.output / TABLE} and {request.output / SERIES}",
    )
    return len(members) == len(rows)


def _write_index(
    folder: Folder,
    rows: list[dict[str, Any]],
    members: list[tuple[float, Path]],
    is_last: bool,
    may_shrink: bool,
) -> None:
    """A resumed sweep leaves the files alone while it passes over what they already list."""

    def write(staging: Path) -> None:
        write_csv(staging / TABLE, rows)
        (staging / SERIES).write_text(xdmf.series(members), encoding="utf-8")
        if not may_shrink and all((folder.path / name).is_file() for name in (TABLE, SERIES)):
            old, new = ((place / TABLE).read_bytes() for place in (folder.path, staging))
            if old == new or (old.startswith(new) and not is_last):
                (staging / TABLE).unlink()
                (staging / SERIES).unlink()

    with folder.writing() as staging:
        on_root(folder.comm, lambda: write(staging))
