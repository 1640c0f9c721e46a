"""Times whole processes on 2 ranks, beside DOLFINx and OpenFOAM. Run nothing else meanwhile."""

import argparse
import json
import shlex
from itertools import groupby
from pathlib import Path

from bench import report
from bench.jobs import GROUPS, SOLVERS, Job, Work, with_each_solver
from bench.measure import can_run, measure


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="default: all")
    parser.add_argument(
        "--output", type=Path, default=Path("results/benchmark"), help="default: results/benchmark"
    )
    parser.add_argument("--resume", action="store_true", help="keep the timings that the folder has")
    parser.add_argument(
        "--cases", nargs="+", type=Path, default=[], help="instead, time these case files with each solver"
    )
    options = parser.parse_args()
    own = [Work(str(case), shlex.join(["--case", str(case.resolve())])) for case in options.cases]
    options.output.mkdir(parents=True, exist_ok=True)
    store = options.output / "benchmark.json"
    results = json.loads(store.read_text()) if options.resume and store.exists() else {}

    listed = with_each_solver(own) or (job for group in options.only for job in GROUPS[group])
    for _, together in groupby(
        listed, lambda job: (job.work, job.ranks, job.solver in SOLVERS and job.solver)
    ):
        jobs = []
        for job in together:
            if job.name in results or can_run(job):
                jobs.append(job)
            else:
                print(f"{job.name}: skipped, as that is not installed", flush=True)
        if all(job.name in results for job in jobs):
            continue
        is_rival = jobs[0].solver in SOLVERS[1:]  # of the default, whose time it only has to beat
        limit = results[Job(jobs[0].work, "auto").name]["wall"] * 1.1 if is_rival else 0
        results |= (measured := measure(jobs, options.output / "meshes", limit))
        lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
        store.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        for name, result in measured.items():
            ending = (
                "failed"
                if result.get("failed")
                else f"{'over ' * result.get('beaten', False)}{result['wall']} s"
            )
            print(f"{name}: {ending}", flush=True)
    print(f"\n{report.write(options.output, results, own)}\nThese are in {options.output}")


main()
