"""Times whole processes on 2 ranks, beside DOLFINx and OpenFOAM. Run nothing else meanwhile."""

import argparse
import json
from pathlib import Path

from bench import report
from bench.jobs import GROUPS
from bench.measure import can_run, measure


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="default: all")
    parser.add_argument(
        "--output", type=Path, default=Path("results/benchmark"), help="default: results/benchmark"
    )
    parser.add_argument("--resume", action="store_true", help="keep the timings that the folder has")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    store = options.output / "benchmark.json"
    results = json.loads(store.read_text()) if options.resume and store.exists() else {}

    for job in (job for group in options.only for job in GROUPS[group]):
        if job.name in results:
            continue
        if not can_run(job):
            print(f"{job.name}: skipped, as that is not installed", flush=True)
            continue
        results[job.name] = measure(job, options.output / "meshes")
        lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
        store.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(f"{job.name}: {results[job.name]['wall']} s", flush=True)
    print(f"\n{report.write(options.output, results)}\nThese are in {options.output}")


main()
