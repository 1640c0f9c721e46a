"""The command line. Nothing heavy is imported before the arguments are read, so that `--help` is quick."""

import gc
import sys
from collections.abc import Sequence

from pgradiv.cli import arguments
from pgradiv.cli.launch import check_launcher, report_failure
from pgradiv.runtime import signals
from pgradiv.runtime.startup import load_petsc


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # ν and γ, in an ASCII locale
    signals.install()
    try:
        options = arguments.parse(sys.argv[1:] if argv is None else argv)
        gc.disable()  # imports make many objects and no garbage
        load_petsc(["-no_signal_handler", *options.petsc])
        signals.install()  # again, because some MPIs take SIGUSR1
        check_launcher()
        from pgradiv.cli.commands import dispatch

        gc.freeze()
        gc.enable()
        return int(dispatch(options))
    except (Exception, KeyboardInterrupt) as error:
        gc.enable()
        return int(report_failure(error))
