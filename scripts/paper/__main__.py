"""Reproduces the tables, figures and theory of He and Olshanskii. Run it again to carry on."""

import argparse
import math
import signal
import sys
import time
from pathlib import Path

from paper import figures
from paper.cells import TOO_SLOW, Cell, Record, all_cells, measure
from paper.flows import Runner

PARTS = ("tables", "reattachment", "figures", "theory", "gamma")
_QUICK_WORK = 6e7  # about 20 seconds


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/reproduce-paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to make (default: all)")
    add("--quick", action="store_true", help="coarse meshes, in under 5 minutes")
    add("-n", "--ranks", type=int, default=2, help="for each run (default: 2)")
    add("--output", type=Path, help="default: results/paper, or results/paper-quick")
    add(
        "--time-limit",
        type=float,
        default=300,
        help="seconds for a cell with gamma = 0, or inf (default: 300)",
    )
    add("--no-run", action="store_true", help="only write the tables of the cells measured so far")
    add = parser.add_argument_group("a subset of the tables' cells").add_argument
    for name, kind in {
        "problem": str,
        "Re": int,
        "h": str,
        "degree": int,
        "gamma": float,
        "schur": str,
    }.items():
        add(f"--{name}", nargs="+", type=kind)
    add("--task", type=int, help="only this one of them, from 0, and no table: for a job array")
    options = parser.parse_args()
    options.output = options.output or Path("results", "paper-quick" if options.quick else "paper")
    options.cells = [cell for cell in all_cells() if is_chosen(cell, options)]
    if options.task is not None:
        options.cells = options.cells[options.task : options.task + 1]
    if not options.cells:
        parser.error("no cell of the paper's tables is in that subset")
    return options


def is_chosen(cell: Cell, options: argparse.Namespace) -> bool:
    if options.quick and (cell.flow.h != "1/8" or cell.work > _QUICK_WORK):
        return False
    values = {**vars(cell.flow), "schur": cell.schur}
    return all(value in (getattr(options, key) or [value]) for key, value in values.items())


def run_cells(options: argparse.Namespace, runner: Runner) -> None:
    cells = sorted(options.cells, key=lambda cell: cell.work)
    for number, cell in enumerate(cells, start=1):
        record, started = Record(options.output), time.monotonic()
        count = record.counts.get((cell, runner.ranks))
        if count is None or (count.status == TOO_SLOW and math.isinf(options.time_limit)):
            record.add(cell, runner.ranks, count := measure(cell, runner, options.time_limit))
        ours = count.status if count.picard is None else f"{count.picard} ({count.gmres}), {count.status}"
        theirs = f"{cell.picard} ({cell.gmres})" if cell.picard else "not converged"
        seconds = time.monotonic() - started
        print(
            f"[{number}/{len(cells)}] {cell.flow} {cell.schur}: {ours}; paper {theirs}; {seconds:.0f} s",
            flush=True,
        )


def main() -> None:
    options = parse()
    folder, parts = options.output, ["tables"] if options.no_run or options.task is not None else options.only
    folder.mkdir(parents=True, exist_ok=True)
    runner = Runner(folder / "runs", options.ranks)
    if "tables" in parts and not options.no_run:
        run_cells(options, runner)
    if options.task is not None:
        return
    flows = figures.Flows(runner, options.quick)
    reattachment = flows.reattachment() if "reattachment" in parts else None
    if "figures" in parts:
        flows.solve_for_figures()

    # Only now, because importing these starts MPI, after which Open MPI launches no more runs.
    from paper import drawing, gamma, tables, theory

    if "tables" in parts:
        tables.write_iterations(folder, Record(folder))
    if reattachment is not None:
        tables.write_reattachment(folder, reattachment)
    if "figures" in parts:
        drawing.draw_all(folder, flows)
    for name, module in (("theory", theory), ("gamma", gamma)):
        if name in parts:
            print(f"{name} ...", flush=True)
            module.write(folder, options.quick)
    print(f"Tables and figures are in {folder}")


# As an exception, a signal also ends the run in progress, which would otherwise keep its folder locked.
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    main()
except KeyboardInterrupt:
    sys.exit("Stopped. Run the same command again to carry on.")
