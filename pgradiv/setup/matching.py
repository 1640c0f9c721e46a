"""Matching the user's boundaries to a mesh's facets."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from pgradiv.mesh.baffles import cut_along
from pgradiv.mesh.base import Groups, Mesh
from pgradiv.mesh.parts import CONTACT, Parts, is_of_parts
from pgradiv.mesh.periodic import seam_between
from pgradiv.problem.conditions import Axis, Condition, Outflow, Periodic, Slip, SolidFace, Wall
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, find_name, format_point, suggest, toml_key
from pgradiv.runtime.parallel import extent_of, global_sum, shared_errors

# A group of the mesh, a test of a facet's centre, or several of those together.
_Source = str | Callable[..., Any] | tuple
_MAX_LISTED = 12  # groups in a message
_ON_AXIS = 1e-9  # of the mesh's size
NO_CONDITION = 'Give it a velocity or a flow_rate, or type = "wall", "outflow" or "slip".'


class Boundaries:
    """A boundary's name is the user's, in the mesh's letter case."""

    def __init__(
        self, mesh: Mesh, conditions: Mapping[Any, Condition], axisymmetric: bool, parts: Parts | None = None
    ) -> None:
        self._whole, self._is_axisymmetric = mesh, axisymmetric
        self._mesh, self._solid = parts.fluid if parts else mesh, parts.solid if parts else None
        self._contacts = {} if parts is None else parts.contacts
        self._sources: dict[str, _Source] = {}
        self.conditions: dict[str, Condition] = {}
        self.notes: list[str] = []
        self._rest: str | None = None
        for key, condition in conditions.items():
            name = self._spelling(str(key))
            if name in self.conditions:
                raise InputError(f"boundary.{key} is given twice. Keep one.")
            self._sources[name] = self._source(name, condition, f"boundary.{key}")
            self.conditions[name] = condition
        self._add_contacts()
        self._pairs = self._pair_periodic()
        mesh = self._mesh
        self._baffles = [name for name in self.conditions if self._sources[name] in mesh.inner_groups]
        for name in self._baffles:
            if isinstance(self.conditions[name], Outflow | Periodic):
                raise InputError(
                    f"boundary.{name} has facets inside the flow, where only a wall, a slip wall or a "
                    "velocity can be. Take them out of the group or, if they part the fluid from a solid, "
                    "set `region` or add a solid zone."
                )
        if self._baffles:
            self._mesh = cut_along(mesh, [str(self._sources[name]) for name in self._baffles])

    @property
    def stray_facets(self) -> dict[str, Array]:
        """Return by boundary the centres of its group's facets that are no cell's side."""
        groups = self._whole.stray_facets
        return {name: groups[source] for name in self.conditions if (source := self._sources[name]) in groups}

    def shifts(self) -> tuple[Array, ...]:
        """Return the move from each periodic boundary to its partner."""
        with shared_errors(self._mesh.comm):
            picked = self._pick(self._mesh.facet_centres(), self._mesh.groups)
        pairs = (
            pair
            for pair in self._pairs
            if all(global_sum(self._mesh.comm, int(picked[n].sum())) for n in pair)
        )
        return tuple(np.array(seam_between(self._mesh, *pair, picked).shift) for pair in pairs)

    def named(self, keys: Iterable[Any], what: str) -> list[str]:
        """Spell a report's names, of boundaries with a condition or of any other group."""
        names = [find_name(str(key), self._sources) or self._spelling(str(key)) for key in keys]
        for name in names:
            if name not in self._sources:
                self._sources[name] = self._group(name, what)
                if self._sources[name] in self._mesh.inner_groups and self._mesh.traits.baffles == ():
                    raise InputError(
                        f"{what}: '{name}' has facets inside the flow. Report on boundaries only."
                    )
        return names

    def grouped(self) -> tuple[Mesh, Mesh | None]:
        """Return the fluid and any solids, with these boundaries as their groups.

        A boundary within another is taken out of it. Those on solids alone are `SolidFace` from now on.
        """
        mesh, comm = self._mesh, self._mesh.comm
        with shared_errors(comm):
            picked = self._pick(mesh.facet_centres(), mesh.groups)
            on_solids = self._pick(self._solid.facet_centres(), self._solid.groups) if self._solid else {}
        for name, mask in picked.items():
            is_wet, is_dry = (
                global_sum(comm, int(np.sum(part))) > 0 for part in (mask, on_solids.get(name, 0))
            )
            if not (is_wet or is_dry):
                raise InputError(self._why_empty(name))
            if name in self.conditions:
                self.conditions[name] = self._suited(name, picked, is_wet)
        axis = self._add_axis(picked) if self._is_axisymmetric else None
        none = np.zeros(len(self._solid.facets) if self._solid else 0, dtype=bool)
        yields = self._overlaps({n: np.append(m, on_solids.get(n, none)) for n, m in picked.items()}, axis)
        self._require_covered(
            ~np.any([np.zeros(len(mesh.facets)), *map(picked.get, self.conditions)], axis=0)
        )

        def regroup(centres: Array, groups: Groups) -> Groups:
            with shared_errors(comm):
                whole = self._pick(centres, groups)
            result = dict(whole)
            for name, other in yields:
                result[name] = result[name] & ~whole[other]
            if self._solid and self._is_axisymmetric:  # a solid may have the axis to itself
                is_off = centres[:, 1] > _ON_AXIS * self._whole.size
                result |= {name: result[name] & is_off for name in self.conditions if name != axis}
            return result | {name: mask for name, mask in groups.items() if is_of_parts(name)}

        def regrouped(part: Mesh) -> Mesh:
            final = regroup(part.facet_centres(), part.groups)
            pairs = [pair for pair in self._pairs if global_sum(comm, int(final[pair[0]].sum()))]
            seams = tuple(seam_between(part, *pair, final) for pair in pairs)
            return part.regrouped(
                regroup, replace(part.traits, is_axisymmetric=self._is_axisymmetric, seams=seams)
            )

        return regrouped(mesh), self._solid and regrouped(self._solid)

    def _suited(self, name: str, picked: Groups, is_wet: bool) -> Condition:
        """Fit a boundary's condition to whether it touches the fluid."""
        condition, mesh = self.conditions[name], self._mesh
        place = {key: getattr(condition, key) for key in ("where", "near", "rest")}
        if not is_wet and (condition.is_open or isinstance(condition, Periodic)):
            raise InputError(
                f"boundary.{name} lies on solids alone, where nothing flows. Leave out its type."
            )
        if not is_wet or not isinstance(condition, SolidFace):
            return condition if is_wet else SolidFace(**place)
        if global_sum(mesh.comm, int((picked[name] & ~mesh.groups[CONTACT]).sum())):
            raise InputError(f"boundary.{name} touches the fluid, and has no condition. {NO_CONDITION}")
        return Wall(**place)

    def _source(self, name: str, condition: Condition, what: str) -> _Source:
        if condition.rest:
            if self._rest is not None:
                raise InputError(f"boundary.{self._rest} and {what} both have `rest`. Keep one.")
            self._rest = name
            return ()
        zone = find_name(name, self._contacts)
        if zone and condition.near is None and condition.where is None and name not in self._whole.groups:
            return self._contacts[zone]
        if condition.near is None:
            return condition.where or self._group(name, what)
        from pgradiv.setup.nearest import picked_near  # SciPy's trees are slow to import

        picked = picked_near(self._whole, np.array(condition.near), f"{what}.near")
        self.notes.append(f"{what} is {' and '.join(picked)}.")
        return tuple(picked.values())

    def _add_contacts(self) -> None:
        """Each solid's faces towards the fluid are a wall, with the solid's name unless that is taken."""
        for name, group in self._contacts.items():
            if group not in self._sources.values():
                while find_name(name, self._sources):
                    name += "_"
                self._sources[name], self.conditions[name] = group, Wall()

    def _pair_periodic(self) -> list[tuple[str, str]]:
        pairs: list[tuple[str, str]] = []
        for name, condition in list(self.conditions.items()):
            if isinstance(condition, Periodic) and not any(name in pair for pair in pairs):
                (partner,) = self.named([condition.partner], f"boundary.{name}.with")
                theirs = self.conditions.setdefault(partner, Periodic(name))
                if (
                    partner == name
                    or not isinstance(theirs, Periodic)
                    or not find_name(theirs.partner, [name])
                ):
                    raise InputError(
                        f"boundary.{name} is periodic with '{partner}', which must be another boundary "
                        "with no other condition."
                    )
                if condition.flow_rate is not None and theirs.flow_rate is not None:
                    raise InputError(f"boundary.{name} and its partner both have a flow_rate. Keep one.")
                pairs.append((name, partner))
        return pairs

    def _add_axis(self, picked: Groups) -> str | None:
        """Return the facets on y = 0. They keep the name of a boundary that has no others."""
        mesh = self._mesh
        tolerance = _ON_AXIS * mesh.size
        if mesh.dim != 2 or mesh.bounds[0, 1] < -tolerance:
            raise InputError("axisymmetric needs a 2D mesh with y ≥ 0, as x is the axis and y the radius.")
        is_on = mesh.facet_centres()[:, 1] <= tolerance
        if not global_sum(mesh.comm, int(is_on.sum())):
            return None
        axis = "axis"
        while axis in self._sources:
            axis += "_"
        wet = [name for name, condition in self.conditions.items() if not isinstance(condition, SolidFace)]
        for name in [name for name in wet if not global_sum(mesh.comm, int((picked[name] & ~is_on).sum()))]:
            if not isinstance(self.conditions[name], Slip):
                raise InputError(f"boundary.{name} lies on the axis, which needs no condition. Leave it out.")
            axis = name
            del self.conditions[name]
        self.conditions[axis], self._sources[axis], picked[axis] = Axis(), lambda x, y: y <= tolerance, is_on
        return axis

    def _overlaps(self, picked: Groups, axis: str | None) -> list[tuple[str, str]]:
        """List the pairs of which the first gives its common facets to the second."""
        masks = np.array(list(picked.values()), dtype=float, ndmin=2)
        shared = global_sum(self._mesh.comm, masks @ masks.T)
        index = {name: i for i, name in enumerate(picked)}
        yields = [(name, axis) for name in self.conditions if axis is not None and name != axis]
        for name, other in permutations([name for name in self.conditions if name != axis], 2):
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
                    "give them different conditions. Separate them, with `where` if need be."
                )
        return yields

    def _pick(self, centres: Array, groups: Groups) -> Groups:
        def mask(source: _Source, name: str) -> Array:
            if isinstance(source, tuple):
                return np.any(
                    [np.zeros(len(centres), dtype=bool), *(mask(part, name) for part in source)], axis=0
                )
            if isinstance(source, str):
                return groups[source]
            return (evaluate_scalar(source, centres.T, f"boundary.{name}.where") != 0) & is_outer

        is_outer = ~groups[CONTACT] if self._solid else True
        picked = {name: mask(source, name) for name, source in self._sources.items()}
        if self._rest is not None:
            picked[self._rest] = ~np.any([picked[name] for name in self.conditions], axis=0) & is_outer
        return picked

    def _spelling(self, key: str) -> str:
        return find_name(key, [*self._whole.groups, *self._whole.aliases]) or key

    def _group(self, name: str, what: str) -> str:
        mesh = self._whole
        if name in mesh.groups or name in mesh.aliases:
            return name if name in mesh.groups else mesh.aliases[name]
        picked = [
            key
            for key, source in self._sources.items()
            if not isinstance(source, str) and what.startswith("report")
        ]
        if not mesh.groups and not picked:
            raise InputError(
                f"{what}: the mesh has no boundary groups. Pick the facets with `where` or `near`.{mesh.hint}"
            )
        advice = mesh.hint.strip() or suggest(name, [*mesh.listed_groups, *picked, *self._contacts])
        raise InputError(f"{what}: the mesh has no boundary group '{name}'. {advice}")

    def _why_empty(self, name: str) -> str:
        if name == self._rest:
            return f"boundary.{name} has `rest`, but the other boundaries leave no facet. Leave it out."
        if callable(self._sources[name]):
            low, high = map(format_point, self._whole.bounds)
            return (
                f"boundary.{name}.where holds at no boundary facet's centre. The mesh spans {low} to {high}."
            )
        return (
            f"boundary.{name}: that group lies inside or beside the flow, on no side of its cells. Leave it "
            "out or, if it is a baffle, embed it in the mesh (in Gmsh: Curve{…} In Surface{…})."
        )

    def _require_covered(self, is_bare: Array) -> None:
        mesh = self._mesh
        count = global_sum(mesh.comm, int(is_bare.sum()))
        if count == 0:
            return
        low, high = map(
            format_point, extent_of(mesh.comm, mesh.facet_corners()[is_bare].reshape(-1, mesh.dim))
        )
        # Groups may repeat or hold each other. The smallest that are enough are suggested.
        listed, groups = mesh.listed_groups, list[str]()
        for name in sorted(listed, key=lambda name: global_sum(mesh.comm, int(listed[name].sum()))):
            if global_sum(mesh.comm, int((listed[name] & is_bare).sum())):
                groups, is_bare = [*groups, name], is_bare & ~listed[name]
        groups = [name for name in listed if name in groups]
        remedy = "They are in no group: add a [boundary.NAME] that picks them with `near`, `rest` or `where`."
        if groups:
            tables = [f"[boundary.{toml_key(name)}]" for name in groups[:_MAX_LISTED]]
            remedy = f"Add {', '.join(tables + ['…'] * (len(groups) > _MAX_LISTED))}."
            remedy += " A boundary with rest = true takes them all." * (len(groups) > 1)
        if self._baffles:
            remedy += (
                f" boundary.{self._baffles[0]} lies inside the mesh: "
                "if it parts the fluid from a solid, set `region`."
            )
        elif not mesh.traits.is_connected:
            remedy += (
                " The mesh has pieces that share no node: if they should, merge those (Coherence in Gmsh)."
            )
        raise InputError(f"{count} boundary facets between {low} and {high} have no condition. {remedy}")
