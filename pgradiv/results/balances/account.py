"""One balance at one moment, and the boundaries that it sums over."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pgradiv.problem.problem import Problem
from pgradiv.runtime.parallel import global_sum

STILL = 1e-3  # A flow that is slower than this share of the problem's speed is measured against that.


@dataclass
class Account:
    key: tuple[str, ...]  # its place in the summary's `balances`
    terms: dict[str, Any]  # for the summary
    imbalance: float  # what the terms miss
    slack: float  # how much of that the discretisation could explain
    gross: float  # the size that the imbalance is measured against
    fault: str  # how a warning starts, should the imbalance be too large


def covering_boundaries(problem: Problem) -> list[str] | None:
    """Choose boundaries that have each facet once. Return None if two walls overlap only in part."""
    names = [*problem.conditions, *problem.derived.solid_faces]
    masks = np.array(
        [np.concatenate([mesh.groups[name] for mesh in problem.meshes]) for name in names], float
    )
    shared, chosen = global_sum(problem.mesh.comm, masks @ masks.T), list[int]()
    for index in np.argsort(-shared.diagonal(), kind="stable"):
        if not (common := shared[index, chosen].sum()):
            chosen.append(index)
        elif common < shared[index, index]:
            return None
    return [names[index] for index in sorted(chosen)]
