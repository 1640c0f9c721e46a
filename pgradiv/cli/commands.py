"""What the options ask for."""

import argparse
from pathlib import Path

from pgradiv.cli.accuracy import run_study
from pgradiv.cli.check import check
from pgradiv.cli.launch import Status
from pgradiv.cli.request import Request
from pgradiv.cli.run import run
from pgradiv.cli.sweep import sweep
from pgradiv.errors import Interrupted
from pgradiv.output.log import say
from pgradiv.runtime import MPI


def dispatch(options: argparse.Namespace) -> Status:
    # Not the world itself, on which a failed rank waits for the others while they may be at work.
    request = Request(options, MPI.COMM_WORLD.Dup())
    if options.doctor:
        from pgradiv.cli.doctor import doctor

        doctor(request.comm)
        return Status.SUCCESS
    initial = None if options.initial is None else Path(options.initial)
    try:
        if options.check:
            check(request)
            return Status.SUCCESS
        request.validate()
        if options.accuracy:
            converged = run_study(request, initial)
        elif len(request.reynolds_numbers) > 1:
            converged = sweep(request, initial)
        else:
            equations = request.equations(request.reynolds_numbers[0])
            converged = run(request, equations, request.output, initial)["converged"]
    except Interrupted as stop:
        if stop.args:
            say(request.comm, str(stop))
        return Status.STOPPED
    return Status.SUCCESS if converged else Status.NOT_CONVERGED
