"""Random channel flows with two features each. feature_pairs.py says what must hold for all of them."""

from dataclasses import dataclass
from itertools import combinations

import meshes
import numpy as np

import pgradiv
from pgradiv import (
    CarreauYasuda,
    Entering,
    FlowRate,
    Material,
    Outflow,
    Periodic,
    Scalar,
    Slip,
    Table,
    Value,
    Wall,
    Windkessel,
    Zone,
)

FEATURES = ("time", "scalar", "buoyancy", "drag", "law", "axis", "periodic", "slip", "pressure")
FEATURES += ("zone", "solid", "reaction", "frozen", "driven", "windkessel", "share", "table", "period")
WITH_SCALAR = {"scalar", "buoyancy", "zone", "solid", "reaction", "frozen"}
WITHOUT_ENDS, WITH_ENDS = {"periodic", "driven"}, {"pressure", "windkessel", "share"}
PAIRS = [
    pair
    for pair in combinations(FEATURES, 2)
    if set(pair) not in (WITHOUT_ENDS, {"frozen", "period"})
    and not (WITHOUT_ENDS & set(pair) and WITH_ENDS & set(pair))
]
FORMS = ("number", "expression", "table", "function")


@dataclass(frozen=True)
class Units:
    """The scalar is `zero` plus `unit` times the plain one."""

    length: float = 1.0
    speed: float = 1.0
    density: float = 1.0
    unit: float = 1.0
    zero: float = 0.0


PLAIN = Units()


@dataclass(frozen=True)
class Channel:
    """2 long and 1 wide, with a mean speed of about 1 or less. Each coefficient is drawn from six decades."""

    features: tuple
    degree: int
    kind: str
    viscosity: float
    diffusivity: float
    drag: float
    lift: float
    relaxation: float
    contrast: float  # of a zone's material, a reaction's rate and an outlet's resistance, from four decades
    is_adaptive: bool

    @classmethod
    def drawn(cls, seed, features=None, degree=None):
        random, features = np.random.default_rng(seed), features or PAIRS[seed % len(PAIRS)]
        kinds = ["quad", "triangle", "mixed"]
        kinds += ["hexahedron", "tetra"] * ("axis" not in features and seed % 3 == 0)
        viscosity = 10 ** random.uniform(-1.5, 4.5)
        drag, lift, diffusivity, relaxation = 10 ** (random.uniform(0, 6, 4) + [-1, -6, -2.5, -3])
        kind, degree = str(random.choice(kinds)), degree or 1 + (seed + seed // len(PAIRS) * 3) % 2
        numbers = viscosity, diffusivity, viscosity * drag, lift, relaxation, 10 ** random.uniform(-2, 2)
        return cls(features, degree, kind, *map(float, numbers), bool(random.random() < 0.5))

    def __contains__(self, feature):
        return feature in self.features

    @property
    def dim(self):
        return 3 if self.kind in meshes.SOLID else 2

    @property
    def has_scalar(self):
        return bool(WITH_SCALAR & set(self.features))

    @property
    def slowest_time(self):
        diffusing = 1 / self.diffusivity if self.has_scalar else 0
        return max(4 / self.viscosity, diffusing * (4 if "solid" in self or "zone" in self else 1), 1e-3)

    def problem(self, units=PLAIN, wall=None, time=None, form="number", course=None):
        """What drives the flow is written in this `form`, and follows any `course`: a line or a "pulse"."""
        length, speed = units.length, units.speed
        nu = self.viscosity * length * speed
        law = CarreauYasuda(nu, nu / 3, self.relaxation * length / speed, 0.5)
        keys = {"density": units.density, "degree": self.degree, "axisymmetric": "axis" in self, "time": time}
        keys |= self._driven(units, wall or Wall(), self._writer(form, course, time))
        if "drag" in self:
            keys["drag"] = lambda x, y, *_: (
                self.drag * speed / length * (1 + np.sin(np.pi * x / length) * y / length / 2)
            )
        if self.has_scalar:
            keys |= self._with_scalar(units)
        return pgradiv.define(self._mesh(length), viscosity=law if "law" in self else nu, **keys)

    def _mesh(self, length):
        """A solid lies beyond y = 1. Zones have straight sides."""
        cells = {(2, 1): 16, (2, 2): 8, (3, 1): 6, (3, 2): 3}[self.dim, self.degree]
        height = {2: 4 / 3, 3: 3 / 2}[self.dim] if "solid" in self else 1
        stretch = length * np.array([2, height, 1][: self.dim])
        bent = np.asarray if "solid" in self or "zone" in self else meshes.wavy
        return meshes.read(self.kind, cells, mapping=lambda points: stretch * bent(points))

    def _middle(self, length):
        start = 0.75 if self.dim == 2 else 2 / 3
        return f"{start * length!r} < x < {(2 - start) * length!r}"

    def _writer(self, form, course, time):
        """Return a function that writes a datum of a given size, and the tables that this needs."""
        span = time and (time.period or time.end)
        if course == "pulse":
            text, shape = f"(1 + sin(2*pi*t/{span!r})/2)", lambda t: 1 + np.sin(2 * np.pi * t / span) / 2
        elif course:
            text, shape = f"(1 + t/{2 * span!r})", lambda t: 1 + t / (2 * span)
        else:
            text, shape = "(1 + 0*t)" if time else "(3 - 2)", lambda t: 1 + 0 * t
        times = np.linspace(0, span or 1, 201 if course == "pulse" else 3)
        table = Table(np.column_stack([times, shape(times)]), periodic=course == "pulse")

        def written(size, has_place=False):
            size = float(size)
            if form != "function":
                by_form = {"number": size, "expression": f"{size!r}*{text}"}
                return by_form.get(form, f"{size!r}*q({'t' if time else 0.5})")
            if not has_place:
                return (lambda t: size * shape(t)) if time else size  # A steady rate takes no function.
            if not time:
                return lambda x, *_: size + 0 * x
            in_2d, in_3d = (
                (lambda x, y, t: size * shape(t + 0 * x)),
                (lambda x, y, z, t: size * shape(t + 0 * x)),
            )
            return in_2d if self.dim == 2 else in_3d

        return written, {"q": table} if form == "table" else None

    def _driven(self, units, wall, writer):
        (written, tables), dim, length, speed = writer, self.dim, units.length, units.speed
        boundaries = dict.fromkeys(meshes.SIDES[2 : 2 * dim], wall)
        boundaries |= {"ymin": Slip()} if "slip" in self or "axis" in self else {}
        boundaries |= {"ymax": Slip()} if "slip" in self and "axis" in self else {}
        boundaries |= {"ymax": Wall()} if "solid" in self else {}
        keys = {"boundaries": boundaries, "tables": tables}
        gradient = (3 * self.viscosity + self.drag * ("drag" in self)) * speed**2 / length
        rate, drop = speed * length ** (2 if dim == 3 or "axis" in self else 1), 2 * length * gradient
        if "periodic" in self:
            boundaries["xmin"], keys["force"] = Periodic("xmax"), [written(gradient, True), *[0] * (dim - 1)]
        elif "driven" in self:
            boundaries["xmin"] = Periodic("xmax", flow_rate=written(rate))
        else:
            pressure = written(units.density * drop, True)
            boundaries["xmin"] = Outflow(pressure) if "pressure" in self else FlowRate(written(rate))
            distal = self.contrast * units.density * drop / rate
            beyond = Windkessel(distal / 10, self.slowest_time * length / speed / distal / 2, distal)
            boundaries["xmax"] = Outflow(level="mean", windkessel=beyond if "windkessel" in self else None)
        if "share" in self:
            side = "y == 0" if "solid" in self else f"y == {length!r}"
            boundaries["branch"] = Outflow(where=f"{side} and {self._middle(length)}", share=0.3)
        return keys

    def _with_scalar(self, units):
        length, speed, unit, zero = units.length, units.speed, units.unit, units.zero
        given = {"ymax": Value(lambda x, *_: zero + unit * np.sin(np.pi * x / length / 2) ** 2)}
        if not WITHOUT_ENDS & set(self.features):
            given["xmin"] = (Entering if "pressure" in self else Value)(zero)
        force = self.lift * (1 + 10 * self.viscosity) * speed**2 / length / unit
        lifted = {"buoyancy": list(force * np.eye(self.dim)[0 if "axis" in self else 1]), "reference": zero}
        source = f"-{self.contrast * speed / length / unit!r}*(c - {zero!r})*abs(c - {zero!r})"
        kappa = self.diffusivity * length * speed
        scalar = Scalar(
            kappa, given, source if "reaction" in self else 0, zero, **(lifted if "buoyancy" in self else {})
        )
        zones, own = {}, {"c": Material(diffusivity=kappa * (1 + self.contrast))}
        if "zone" in self:
            drag = self.viscosity * self.contrast * speed / length
            where = f"{self._middle(length)} and y < {length!r}"
            zones["filter"] = Zone(where=where, drag=drag, inertial_drag=self.contrast / length, scalars=own)
        if "solid" in self:
            zones["plate"] = Zone(where=f"y > {length!r}", solid=True, scalars=own)
        return {"scalars": {"c": scalar}, "zones": zones}


SHAPED_CHANNEL = """height = 1;
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, height, 0}; Point(4) = {0, height, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("walls") = {1, 3};
Physical Surface("fluid") = {1}; Mesh.MeshSizeMax = 0.3;
"""
# The drop is 24 ν Q / H³.
SHAPED_CASE = """mesh = "channel.geo"
viscosity = 0.1
parameters.Q = 1
shape.height = 1
boundary = { inlet.flow_rate = "Q", outlet.type = "outflow", walls.type = "wall" }
quantities.drop = "mean(pressure, inlet)"
"""
