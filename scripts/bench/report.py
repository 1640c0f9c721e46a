"""The benchmark's tables."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench import jobs
from bench.jobs import (
    COMPARED,
    DOLFINX,
    ELBOW,
    GROUPS,
    LARGE_ELBOW,
    OPENFOAM,
    SOLVERS,
    Job,
    Work,
    cube,
    square,
)
from markdown_table import markdown

Results = dict[str, dict[str, Any]]


def targets(
    results: Results, compared: Sequence[Work]
) -> Iterator[tuple[str, Callable[[], float], str, float]]:
    """What, its measured value, and the bound."""

    def of(work: Work, solver: str = "default", ranks: int = 2) -> dict[str, Any]:
        return results[Job(work, solver, ranks).name]

    def lead(work: Work, peer: str, bound: float) -> tuple:
        return (
            f"{work.name}: {peer}, time over ours",
            lambda: of(work, peer)["wall"] / of(work)["wall"],
            "≥",
            bound,
        )

    def growth(small: Work, large: Work) -> tuple:
        per_step = " and step" if small.mesh and small.mesh.is_in_time else ""

        def each(work: Work) -> float:
            return of(work)["wall"] / of(work)["unknowns"] / of(work).get("time", {}).get("steps", 1)

        return (
            f"{large.name}: time an unknown{per_step}, over {small.name}",
            lambda: each(large) / each(small),
            "≤",
            1.5,
        )

    def memory(work: Work, bound: float) -> tuple:
        return (
            f"{work.name}: kB an unknown",
            lambda: 1e3 * of(work)["peak_memory_mb"] / of(work)["unknowns"],
            "≤",
            bound,
        )

    def cost(work: Work, base: Work, bound: float) -> tuple:
        return f"{work.name}: time over {base.name}", lambda: of(work)["wall"] / of(base)["wall"], "≤", bound

    def memory_for_bars(work: Work) -> tuple:
        def ratio() -> float:
            return of(jobs.estimated(work))["peak_memory_mb"] / of(work)["peak_memory_mb"]

        return f"{work.name}: memory with bars over without", ratio, "≤", 2.2

    def iterations(ranks: int) -> int:
        return sum(of(ELBOW, ranks=ranks)["linear_iterations"])

    def behind(work: Work) -> float:
        if any(of(work, solver).get("failed") for solver in SOLVERS):
            return math.nan  # a rival that crashed is no rival that was beaten
        return of(work, "auto")["wall"] / min(of(work, solver)["wall"] for solver in SOLVERS)

    yield from (lead(work, jobs.THIRD_RELEASE, 3) for work in jobs.SCANNED_BEATS)
    yield from (
        lead(work, jobs.THIRD_RELEASE, 2) for work in (jobs.SCAN, jobs.DRAWN_PLATE, jobs.FIRST_PICTURE)
    )
    yield lead(jobs.FIRST_COMMAND, jobs.THIRD_RELEASE, 1)
    yield from (lead(jobs.SAC, peer, 1.5) for peer in jobs.SNAPPY)
    yield cost(jobs.FIVE_SLOPES, jobs.SPLITTER, 2)
    yield cost(jobs.TWENTY_SLOPES, jobs.MODAL_SPLITTER, 1.5)
    yield cost(jobs.TEN_RATES, jobs.VESSEL_RUN, 5)
    yield lead(ELBOW, OPENFOAM, 12)
    yield lead(jobs.STEP, DOLFINX, 4)
    yield lead(jobs.CURVED_ELBOW, jobs.FIRST_RELEASE, 8)
    yield from (lead(work, DOLFINX, 3) for work in (jobs.CAVITY, jobs.heated(128)))
    yield lead(jobs.WAKE_MODES, jobs.SECOND_RELEASE, 3)
    yield lead(jobs.ONSET, jobs.SECOND_RELEASE, 5)
    yield from (
        growth(*pair) for pair in ((ELBOW, LARGE_ELBOW), (cube(16), cube(32)), (square(64), square(256)))
    )
    yield memory(LARGE_ELBOW, 6)
    yield (
        f"{ELBOW.name}: time on 1 rank over 2",
        lambda: of(ELBOW, ranks=1)["wall"] / of(ELBOW)["wall"],
        "≥",
        1.6,
    )
    yield f"{ELBOW.name}: iterations on 8 ranks over 1", lambda: iterations(8) / iterations(1), "≤", 1.3
    yield from (lead(jobs.PULSE, peer, 3) for peer in (jobs.SPLITTING, OPENFOAM))
    yield lead(jobs.PULSE, jobs.NGSOLVE, 1.5)
    yield lead(jobs.HEARTBEAT, jobs.SPLITTING, 6)
    yield lead(jobs.HEARTBEAT, OPENFOAM, 3)
    yield lead(jobs.FIXED_BEAT, jobs.SECOND_RELEASE, 6)
    yield lead(jobs.CURVED_FIXED_BEAT, jobs.SECOND_RELEASE, 3)
    yield growth(jobs.SYSTOLE, jobs.LARGE_SYSTOLE)
    yield memory(jobs.LARGE_SYSTOLE, 7)
    yield cost(jobs.DYED_BEAT, jobs.HEARTBEAT, 1.5)
    yield cost(jobs.FIXED_DYED_BEAT, jobs.FIXED_BEAT, 1.5)
    yield cost(jobs.BLOOD_BEAT, jobs.HEARTBEAT, 2)
    yield growth(jobs.heated(64), jobs.heated(256))
    yield growth(jobs.PIPE, jobs.LAYERED_PIPE)
    yield cost(jobs.BLOOD, jobs.CURVED_ELBOW, 2)
    yield from (
        cost(plate, jobs.flow_alone(plate), 1.5) for plate in (jobs.CURVED_COLD_PLATE, jobs.COLD_PLATE)
    )
    yield lead(jobs.COLD_PLATE, OPENFOAM, 5)
    yield from (
        cost(jobs.estimated(work), work, 3) for work in (jobs.FINE_WAKE, jobs.OBSTACLE, ELBOW, jobs.SAC)
    )
    yield from map(memory_for_bars, (jobs.OBSTACLE, ELBOW, jobs.SAC))
    yield cost(jobs.ADAPTED, jobs.UNIFORM, 0.33)
    for job in GROUPS["start"]:
        yield f"{job.work.name}: steps", lambda job=job: of(job.work)["nonlinear_iterations"], "≤", 15
    for work in compared:
        yield f"{work.name}: the default's time over the fastest", lambda work=work: behind(work), "≤", 1.3


def row(job: Job, result: dict[str, Any]) -> list[str]:
    if result.get("beaten") or result.get("failed"):
        ending = "**failed**" if result.get("failed") else f"over {result['wall']:.1f}"
        return [job.work.name, job.solver, str(job.ranks), "", ending, *[""] * 6]
    runs = result.get("runs", [])
    return [
        *(job.work.name, job.solver, str(job.ranks), f"{result['unknowns']:,}"),
        f"{result['wall']:.1f}" if job.ranks <= 2 else "",  # more ranks than cores
        f"{result['peak_memory_mb'] / 1e3:.1f}" if "peak_memory_mb" in result else "",
        str(result.get("nonlinear_iterations", "")),
        str(sum(result.get("linear_iterations", [])) or ""),
        result["error"] or "",
        f"{min(runs):.1f} to {max(runs):.1f}" if len(runs) > 1 else "",
        f"{result['stolen']:.0%}" if "stolen" in result else "",
    ]


def write(folder: Path, results: Results, own: Sequence[Work] = ()) -> str:
    verdicts = []
    for name, measure, sense, bound in targets(results, [*COMPARED, *own]):
        with suppress(KeyError):  # not run
            value = measure()
            is_met = value >= bound if sense == "≥" else value <= bound
            verdicts.append([name, f"{value:.3g}", f"{sense} {bound}", "met" if is_met else "**missed**"])
    groups = [*GROUPS.values(), jobs.with_each_solver(own)]
    listed = {job.name: job for group in groups for job in group if job.name in results}
    header = ["work", "solver", "ranks", "unknowns", "seconds", "GB", "steps", "linear iterations", "error"]
    header += ["repeats", "time lost to the host"]
    text = markdown(["ratio", "measured", "target", ""], verdicts)
    text += "\n" + markdown(header, (row(job, results[name]) for name, job in listed.items()))
    (folder / "benchmark.md").write_text(text, encoding="utf-8")
    return text
