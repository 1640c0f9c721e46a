"""Times whole processes on 2 ranks, beside DOLFINx. Run nothing else meanwhile."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from bench.jobs import GROUPS, ROOT, measure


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
    has_peer = "peer" in options.only and subprocess.run([ROOT / "scripts/setup", "peer"]).returncode == 0

    with tempfile.TemporaryDirectory() as scratch:
        for job in (job for group in options.only for job in GROUPS[group]):
            if job.name not in results and (has_peer or not job.is_peer):
                results[job.name] = measure(job, Path(scratch))
                lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
                store.write_text("{\n" + ",\n".join(lines) + "\n}\n")
                print(f"{job.name}: {results[job.name]['wall']} s", flush=True)

    from bench import report  # only now: it starts MPI, after which Open MPI launches no more runs

    print(f"\n{report.write(options.output, results)}\nThese are in {options.output}")


main()
