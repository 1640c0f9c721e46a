"""The options and their help."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import IO, Any, NoReturn

from pgradiv import __version__
from pgradiv.cli.launch import launched_rank
from pgradiv.problem.catalogue import CATALOGUE
from pgradiv.runtime.errors import InputError, require_positive, suggest
from pgradiv.runtime.settings import CHOICES, Settings, require_distinct

_DESCRIPTION = """\
Solves the incompressible Navier-Stokes equations, steady or in time,

    du/dt - nu Lap u + (u . grad) u + grad p = f,    div u = 0

with equal-order finite elements, stabilized by gamma (div u, div v) and a pressure projection,
and GMRES with the block-triangular preconditioner of He and Olshanskii."""

_EPILOG = """\
Single-dash options go to PETSc and win over ours: -ksp_view, -log_view, -options_file FILE,
-fieldsplit_u_pc_type hypre. The fields are named u and p.

examples:
  mpiexec python -m pgradiv --problem step --Re 800 --plot
  mpiexec python -m pgradiv --problem cavity --Re 100 400 1000 --h 1/64
  mpiexec python -m pgradiv --case cylinder.toml --refine 1 --resume

exit status: 0 converged, 1 failed, 2 bad input, 3 not converged, 4 stopped with a checkpoint"""

_TAKE_NUMBERS = ("--Re", "--gamma", "--h", "--length", "--rtol", "--end-time", "--time-step")
_PETSC_OPTION = re.compile(r"-[A-Za-z]\w")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        if launched_rank() == 0:
            sys.stdout.write(message)


def _share(text: str) -> float:
    try:
        value = float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        value = 0
    if not 1e-8 <= value < 1:
        raise InputError(f"--accuracy must be a share such as 0.1% or 1e-3, from 1e-8 up, not '{text}'.")
    return value


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not (match and 1 <= int(match[1]) <= int(match[2])):
        raise argparse.ArgumentTypeError(f"give K/N with K from 1 to N, such as 2/8, not '{text}'")
    return int(match[1]), int(match[2])


def _parser() -> _Parser:
    parser = _Parser(
        "pgradiv",
        "[mpiexec] python -m pgradiv (--problem NAME | --case FILE) [options] [PETSc options]",
        _DESCRIPTION,
        _EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )

    def defaults(key: str) -> str:
        return ", ".join(f"{name} {getattr(entry, key)}" for name, entry in CATALOGUE.items())

    add = parser.add_argument_group("the flow").add_argument
    add("--problem", metavar="NAME", help=", ".join(CATALOGUE))
    add("--case", metavar="FILE", help="a case file, in place of --problem")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the case, or a parameter",
    )
    add(
        "--Re",
        type=float,
        nargs="+",
        metavar="X",
        help=f"several values are a sweep (default: {defaults('reynolds')})",
    )
    add("--length", type=float, metavar="L", help="the step's outlet (default: 5 up to Re = 150, else 24)")

    add = parser.add_argument_group("the discretization").add_argument
    add("--degree", type=int, metavar="1|2", help="of velocity and pressure (default: 2)")
    add("--h", help=f"the cell size, as a fraction or a decimal (default: {defaults('h')})")
    add(
        "--stretch",
        type=float,
        metavar="X",
        help="grade a built-in mesh: its wall cells are X times thinner than its middle ones",
    )
    add("--refine", type=int, default=0, metavar="N", help="uniform refinements of a case's mesh")
    add(
        "--gamma",
        type=float,
        metavar="X",
        help="the grad-div weight (default: 0.1; for a case 0.1 speed length)",
    )

    add = parser.add_argument_group("what to compute, beside or in place of the steady flow").add_argument
    add("--end-time", type=float, metavar="T", help="follow the flow in time, from 0 to T")
    add("--time-step", type=float, metavar="DT", help="default: steps adapt")
    add(
        "--stability",
        type=int,
        nargs="?",
        const=4,
        metavar="N",
        help="the N least stable modes (default: 4); 0 leaves out even the quick test",
    )
    add(
        "--critical",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the Re between these at which it turns unstable",
    )
    add("--estimate", action="store_true", help="an error bar for each result")
    add(
        "--accuracy",
        type=_share,
        metavar="SHARE",
        help="refine until the reported results are that accurate, such as 0.1%%",
    )

    add = parser.add_argument_group("studies of a case's parameters").add_argument
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME=VALUES|FILE",
        help="a run for each value, as 1,2,5 or 1:5:9, or each row of a CSV file; repeat it for a grid",
    )
    add(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="N runs of a sweep at once, each on its share of the ranks",
    )
    add("--part", type=_part, metavar="K/N", help="the K-th of N parts of a sweep, for a job array")
    add("--derivatives", nargs="+", default=[], metavar="NAME", help="of every result, by these parameters")
    add(
        "--of", nargs="+", default=[], metavar="QUANTITY", help="derivatives of these alone, which is quicker"
    )
    add("--optimize", action="store_true", help="find the best design, as the case's [design] defines it")

    add = parser.add_argument_group("the solver").add_argument
    explanations = {
        "solver": "the fastest of: block-triangular, MUMPS on the whole system, or multigrid on it",
        "schur": "fieldsplit's pressure block",
        "velocity_solver": "fieldsplit's velocity block",
        "nonlinear": "auto starts on coarse meshes, and goes from Picard to Newton",
    }
    for name, known in CHOICES.items():
        text = f"{explanations[name]} (default: {known[0]})"
        add(
            f"--{name.replace('_', '-')}",
            metavar="|".join(known),
            default="auto" if name in ("solver", "nonlinear") else "",
            help=text,
        )
    add(
        "--rtol",
        type=float,
        metavar="X",
        help="the velocity error left, over the flow's speed (default: 1e-6)",
    )
    add("--max-iterations", type=int, metavar="N", help="nonlinear steps on the final mesh (default: 400)")
    add("--paper", action="store_true", help="the paper's start, Picard, tolerances and exact blocks")

    add = parser.add_argument_group("files").add_argument
    add("--output", metavar="DIR", help="default: results/<name from the options>")
    add("--overwrite", action="store_true", help="replace DIR's results, once the new ones exist")
    add("--resume", action="store_true", help="carry on from DIR's checkpoint, or start if it has none")
    add("--initial", metavar="DIR", help="start from another run's solution")
    add("--checkpoint-interval", type=float, default=600, metavar="SECONDS", help="default: 600")
    add("--verbose", action="store_true", help="print a line for every step on the start meshes too")
    add("--plot", action="store_true", help="write PNG figures into DIR")
    add("--report", action="store_true", help="write those, and report.html: one page with the whole run")

    add = parser.add_argument_group("without solving").add_argument
    add(
        "--check",
        action="store_true",
        help="validate the input, and list its boundaries, unknowns and memory",
    )
    add(
        "--save-mesh",
        metavar="FILE.h5",
        help="write a case's mesh so that each rank can read its own share; with --output, then solve",
    )
    add("--doctor", action="store_true", help="report on the installation, and try a tiny flow")
    add("--version", action="version", version=f"pgradiv {__version__}")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Adds `petsc` (the single-dash options), `command` (all of them) and `settings`."""
    parser = _parser()
    known = re.findall(r"^  (--[\w-]+)", parser.format_help(), re.MULTILINE)
    ours, petsc = _split(argv, known)
    options, unknown = parser.parse_known_args(ours)
    if unknown:
        advice = suggest(unknown[0], known).partition("Known")[0]
        raise InputError(f"unknown option '{unknown[0]}'. {advice}See --help.")
    options.petsc, options.command = petsc, list(argv)
    for key in ("derivatives", "of"):
        names = (name.strip() for word in getattr(options, key) for name in word.split(","))
        setattr(options, key, tuple(dict.fromkeys(filter(None, names))))
    is_shared_out = options.jobs != 1 or options.part or options.derivatives
    if options.Re and len(options.Re) > 1 and (options.sweep or is_shared_out):
        options.sweep, options.Re = [*options.sweep, f"Re={','.join(f'{x:.12g}' for x in options.Re)}"], None
    keys = (*CHOICES, "rtol", "max_iterations", "paper")
    options.settings = Settings(**{key: getattr(options, key) for key in keys})
    if not options.doctor:
        _check(options)
    return options


def _split(argv: Sequence[str], known: Sequence[str]) -> tuple[list[str], list[str]]:
    ours: list[str] = []
    petsc: list[str] = []
    for previous, word in zip(["", *argv], argv):
        if previous in _TAKE_NUMBERS and re.match(r"-([\d.]|inf|nan)", word):
            ours[-1] += f"={word}"  # so that it is refused for its sign, not taken for an option
        elif _PETSC_OPTION.match(word):
            if f"-{word}" in known:
                raise InputError(f"{word} would go to PETSc. Write -{word}, with two dashes.")
            petsc.append(word)
        elif petsc and previous is petsc[-1] and _PETSC_OPTION.match(previous) and not word.startswith("--"):
            if previous == "-options_file" and not os.path.isfile(word):
                raise InputError(f"there is no options file {word}.")
            petsc.append(word)
        else:
            ours.append(word)
    return ours, petsc


def _check(options: argparse.Namespace) -> None:
    if (options.problem is None) == (options.case is None):
        raise InputError(f"give either --problem ({', '.join(CATALOGUE)}) or --case FILE. See --help.")
    for name in ("h", "length", "stretch"):
        if options.case is not None and getattr(options, name) is not None:
            raise InputError(f"--{name} is for built-in problems. A case has its mesh, and --refine.")
    if options.save_mesh is not None and (options.problem is not None or options.sweep or options.optimize):
        raise InputError("--save-mesh is for one case's mesh, without --problem, --sweep or --optimize.")
    if options.problem is not None and options.set:
        raise InputError("--set is for cases. A built-in problem has its own options.")
    if options.problem is not None and options.refine:
        raise InputError("--refine is for cases. For a built-in problem choose a smaller --h.")
    require_distinct(options.Re or ())
    if not options.checkpoint_interval >= 0:
        raise InputError(
            f"--checkpoint-interval must be 0 or more seconds, not {options.checkpoint_interval}."
        )
    for name in ("end_time", "time_step"):
        if (value := getattr(options, name)) is not None:
            require_positive(f"--{name.replace('_', '-')}", value)
    if options.problem is not None and options.time_step and not options.end_time:
        raise InputError("--time-step needs --end-time.")
    if options.critical and (
        options.Re or options.initial or not 0 < options.critical[0] < options.critical[1] < 1e100
    ):
        raise InputError(
            "--critical takes two positive Reynolds numbers, the lower first, and no --Re or --initial."
        )
    if options.accuracy and (
        len(options.Re or ()) > 1 or options.critical or options.stability or options.paper
    ):
        raise InputError(
            "--accuracy is for one steady flow, without a sweep, --stability, --critical or --paper."
        )
    _check_studies(options)
    if options.output == "":
        raise InputError("--output is empty. Name a folder.")


def _check_studies(options: argparse.Namespace) -> None:
    studies = [name for name in ("sweep", "optimize", "derivatives") if getattr(options, name)]
    others = [name for name in ("accuracy", "critical") if getattr(options, name)]
    others += ["optimize"] * (options.optimize and bool(options.sweep or len(options.Re or ()) > 1))
    if studies and others:
        raise InputError(
            f"--{others[0]} is for one flow, without --{'sweep' if 'optimize' in others else studies[0]}."
        )
    if (options.jobs != 1 or options.part) and not options.sweep:
        raise InputError("--jobs and --part share out a sweep. Add --sweep, or leave them out.")
    if options.of and not options.derivatives:
        raise InputError("--of needs --derivatives, with the parameters.")
    if options.optimize and options.case is None:
        raise InputError("--optimize needs a case with a [design] table.")
