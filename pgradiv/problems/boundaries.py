"""Matching the user's boundaries to a mesh's facets."""

from collections.abc import Callable, Iterable, Mapping
from itertools import permutations
from typing import Any

import numpy as np

from pgradiv.errors import InputError, find_name, format_point, suggest
from pgradiv.mesh.base import GroupRule, Groups, Mesh
from pgradiv.parallel import extent_of, global_sum, shared_errors
from pgradiv.problems.problem import Condition, Slip, Wall, evaluate_scalar
from pgradiv.runtime import Array

# A group of the mesh, or a test of a facet's centre.
_Source = str | Callable[..., Any]


class Boundaries:
    """A boundary's name is the user's, in the mesh's letter case."""

    def __init__(self, mesh: Mesh, conditions: Mapping[Any, Condition]) -> None:
        self._mesh = mesh
        self._sources: dict[str, _Source] = {}
        self.conditions: dict[str, Condition] = {}
        for key, condition in conditions.items():
            if not isinstance(condition, Condition):
                raise InputError(f"boundary.{key} must be a Wall, Velocity, Outflow or Slip.")
            name = self._spelling(str(key))
            if name in self.conditions:
                raise InputError(f"boundary.{key} is given twice. Keep one.")
            self._sources[name] = condition.where or self._group(name, f"boundary.{key}")
            self.conditions[name] = condition

    def named(self, keys: Iterable[Any], what: str) -> list[str]:
        """Names from a report: boundaries with a condition, or any other group of the mesh."""
        names = [find_name(str(key), self._sources) or self._spelling(str(key)) for key in keys]
        for name in names:
            if name not in self._sources:
                self._sources[name] = self._group(name, what)
        return names

    def rule(self) -> GroupRule:
        """Checks that each facet gets one condition. A boundary within another is taken out of it."""
        mesh, comm = self._mesh, self._mesh.comm
        corners = mesh.facet_corners()
        with shared_errors(comm):
            picked = self._pick(corners.mean(axis=1), mesh.groups)
        masks = np.array(list(picked.values()), dtype=float).reshape(len(picked), len(corners))
        shared, index = global_sum(comm, masks @ masks.T), {name: i for i, name in enumerate(picked)}
        for name, i in index.items():
            if shared[i, i] == 0:
                raise InputError(self._why_empty(name))

        yields: list[tuple[str, str]] = []  # the first gives its common facets to the second
        for name, other in permutations(self.conditions, 2):
            i, j = index[name], index[other]
            kind = type(self.conditions[name])
            if shared[i, j] == 0 or (kind in (Wall, Slip) and kind is type(self.conditions[other])):
                continue
            is_same = self.conditions[name] == self.conditions[other]
            if shared[i, j] == shared[j, j] < shared[i, i] or (
                is_same and (shared[i, i], i) > (shared[j, j], j)
            ):
                yields.append((name, other))
            elif not is_same and not shared[i, j] == shared[i, i] < shared[j, j]:
                raise InputError(
                    f"boundary.{name} and boundary.{other} overlap on {shared[i, j]:.0f} facets and "
                    "give them "
                    "different conditions. Separate them, with `where` if need be."
                )
        self._require_covered(~masks[: len(self.conditions)].any(axis=0), corners)

        def regroup(centres: Array, groups: Groups) -> Groups:
            whole = self._pick(centres, groups)
            result = dict(whole)
            for name, other in yields:
                result[name] = result[name] & ~whole[other]
            return result

        return regroup

    def _pick(self, centres: Array, groups: Groups) -> Groups:
        return {
            name: groups[source]
            if isinstance(source, str)
            else evaluate_scalar(source, centres.T, f"boundary.{name}.where") != 0
            for name, source in self._sources.items()
        }

    def _spelling(self, key: str) -> str:
        return find_name(key, [*self._mesh.groups, *self._mesh.aliases]) or key

    def _group(self, name: str, what: str) -> str:
        mesh = self._mesh
        if name in mesh.groups or name in mesh.aliases:
            return name if name in mesh.groups else mesh.aliases[name]
        picked = [
            key for key, source in self._sources.items() if callable(source) and what.startswith("report")
        ]
        if not mesh.groups and not picked:
            raise InputError(f"{what}: the mesh has no boundary groups. Pick the facets with `where`.")
        raise InputError(
            f"{what}: the mesh has no boundary group '{name}'. {suggest(name, [*mesh.groups, *picked])}"
        )

    def _why_empty(self, name: str) -> str:
        if callable(self._sources[name]):
            low, high = map(format_point, self._mesh.bounds)
            return (
                f"boundary.{name}.where holds at no boundary facet's centre. The mesh spans {low} to {high}."
            )
        return (
            f"boundary.{name}: that group lies inside or beside the flow, not on its boundary. "
            "Leave it out or, if it parts the fluid from a solid, set `region`."
        )

    def _require_covered(self, is_bare: Array, corners: Array) -> None:
        mesh = self._mesh
        count = global_sum(mesh.comm, int(is_bare.sum()))
        if count == 0:
            return
        low, high = map(format_point, extent_of(mesh.comm, corners[is_bare].reshape(-1, mesh.dim)))
        groups = [
            name for name, mask in mesh.groups.items() if global_sum(mesh.comm, int((mask & is_bare).sum()))
        ]
        remedy = "They are in no group: add a [boundary.NAME] that picks them with `where`."
        if groups:
            remedy = f"Add {', '.join(f'[boundary.{name}]' for name in groups)}."
        raise InputError(f"{count} boundary facets between {low} and {high} have no condition. {remedy}")
