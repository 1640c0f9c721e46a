"""Compares pgradiv with published and exact values, and writes the page that says how they agree.

A check that has its result already is skipped, so a run that was stopped carries on.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from validation import page
from validation.common import ROOT
from validation.page import CHECKS


def run_check(name: str) -> list[dict]:
    """In a process of its own, on one rank."""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-m", "validation", "--worker", name], cwd=scratch, check=True)
        return json.loads(Path(scratch, "rows.json").read_text())


def main() -> int:
    parser = argparse.ArgumentParser("scripts/validate", description=__doc__)
    parser.add_argument("--again", nargs="*", choices=CHECKS, metavar="CHECK", help="redo these, or all")
    parser.add_argument("--jobs", type=int, default=2, help="checks at a time (default: 2)")
    parser.add_argument("--output", type=Path, default=ROOT / "docs", help="default: docs")
    parser.add_argument("--worker", choices=CHECKS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        Path("rows.json").write_text(json.dumps(list(CHECKS[options.worker]())))
        return 0

    store = options.output / "validation/results.json"
    store.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(store.read_text()) if store.exists() else {}
    stale = () if options.again is None else options.again or CHECKS
    results = {name: rows for name, rows in results.items() if name in CHECKS and name not in stale}
    started = time.perf_counter()
    with ThreadPoolExecutor(options.jobs) as pool:
        running = {pool.submit(run_check, name): name for name in CHECKS if name not in results}
        for done in as_completed(running):
            if done.exception() is None:
                results[running[done]] = done.result()
                lines = (f'"{name}": {json.dumps(results[name])}' for name in CHECKS if name in results)
                store.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            ending = "failed" if done.exception() else "done"
            print(f"{running[done]}: {ending} after {time.perf_counter() - started:.0f} s", flush=True)
    misses = page.write(options.output, results)
    print(f"Wrote {options.output / 'validation.md'}. Outside their tolerance or not run: {misses or 'none'}")
    return 1 if misses else 0


sys.exit(main())
