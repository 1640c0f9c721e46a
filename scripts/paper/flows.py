"""Runs of the command, each in a folder of its own, from which it resumes."""

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Flow:
    problem: str
    Re: int
    h: str
    degree: int
    gamma: float

    def __str__(self) -> str:
        return f"{self.problem}-Re{self.Re}-Q{self.degree}-h{self.h.replace('/', '_')}-gamma{self.gamma:g}"


@dataclass(frozen=True)
class Runner:
    folder: Path
    ranks: int

    def path(self, flow: Flow, label: str) -> Path:
        return self.folder / f"{flow}-{label}"

    def run(
        self, flow: Flow, label: str, options: str, is_late: Callable[[float, int], bool] | None = None
    ) -> dict[str, Any] | None:
        """The summary, or None if `is_late(seconds, steps so far)` ended the run."""
        path = self.path(flow, label)
        if not (path / "summary.json").exists():
            command = [*shlex.split(os.environ.get("PGRADIV_LAUNCHER", "mpiexec")), "-n", str(self.ranks)]
            command += [
                sys.executable,
                "-m",
                "pgradiv",
                *(f"--{key}={value}" for key, value in vars(flow).items()),
            ]
            command += [*options.split(), "--output", str(path), "--resume", "--checkpoint-interval", "120"]
            if not _finishes(command, is_late):
                return None
        return json.loads((path / "summary.json").read_text(encoding="utf-8"))


def _finishes(command: list[str], is_late: Callable[[float, int], bool] | None) -> bool:
    # Open MPI would bind the first rank of every run to the same core.
    environment = {"OMPI_MCA_hwloc_base_binding_policy": "none", **os.environ}
    with tempfile.NamedTemporaryFile() as log:
        started = time.monotonic()
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        try:
            while process.poll() is None:
                time.sleep(0.1)
                if is_late and is_late(
                    time.monotonic() - started, Path(log.name).read_bytes().count(b"Picard")
                ):
                    return False
        finally:
            process.send_signal(signal.SIGTERM)
            process.wait()
        if process.returncode not in (0, 3):
            sys.exit(f"{shlex.join(command)} failed:\n{Path(log.name).read_text()[-2000:]}")
    return True
