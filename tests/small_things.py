"""Seeded shapes with small things in them, and the check that a mesh keeps each of those.

As a script it checks the seeds from its first argument up to its second, as STEP and as STL, and lists those
that fail. With `--write SEED` it writes one shape, which it does in a process of its own.
"""

import sys
import time
import traceback

import numpy as np
import surfaces

KINDS = ("ball", "cube", "pin", "rounded pin", "square pin", "bump", "fin", "cone", "ring", "hole", "throat")


def add_thing(occ, kind, size, random):
    """Make one at the origin, on a floor at z = 0. Return its solids, and whether they are fluid."""
    radius, length, below = size / 2, size * random.uniform(1.5, 8), size
    if kind in ("ball", "cube", "ring"):
        height = random.uniform(0.2, 0.4)
        if kind == "cube":
            return [occ.addBox(0, 0, height, *size * random.uniform(0.7, 1.4, 3))], False
        ring = kind == "ring" and occ.addTorus(0, 0, height, min(3 * radius, 0.06), radius / 2)
        return [ring or occ.addSphere(0, 0, height, radius)], False
    length = min(length, 0.3)
    if kind in ("pin", "rounded pin"):
        pin = [occ.addCylinder(0, 0, -below, 0, 0, below + length, radius)]
        return pin + ([occ.addSphere(0, 0, length, radius)] if kind == "rounded pin" else []), False
    if kind in ("square pin", "fin"):
        widths = (size, size) if kind == "square pin" else (min(length, 0.1), size / 4)
        return [occ.addBox(0, 0, -below, *widths, below + length)], False
    if kind == "bump":
        return [occ.addSphere(0, 0, -radius * random.uniform(0, 0.4), radius)], False
    if kind == "cone":
        return [occ.addCone(0, 0, -below, 0, 0, below + length, 1.5 * radius, radius / 2)], False
    bore = [occ.addCylinder(0, 0, below, 0, 0, -below - length, radius)]
    return bore + ([occ.addBox(-0.1, -0.1, -length - 0.2, 0.2, 0.2, 0.2)] if kind == "throat" else []), True


def write(seed):
    """Write shape.step, shape.stl, and shape.npz with each face's area and triangles."""
    import gmsh

    random = np.random.default_rng(seed)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, height = gmsh.model.occ, random.uniform(0.5, 1)
    is_round = random.random() < 0.4
    fluid = [
        (
            3,
            occ.addCylinder(0, 0, 0, 0, 0, height, 0.5)
            if is_round
            else occ.addBox(-0.5, -0.5, 0, 1, 1, height),
        )
    ]
    kinds = [KINDS[seed % len(KINDS)], *random.choice(KINDS, random.integers(3))]
    for kind, turn in zip(kinds, random.uniform(0, 7) + 2 * np.pi / 3 * np.arange(3)):
        tags, is_fluid = add_thing(occ, kind, 10 ** random.uniform(-3, -1.3), random)
        solids = [(3, tag) for tag in tags]
        occ.translate(solids, 0.27 * np.cos(turn), 0.27 * np.sin(turn), 0)
        fluid = (occ.fuse if is_fluid else occ.cut)(fluid, solids)[0]
    occ.rotate(fluid, 0, 0, 0, *random.normal(size=3), random.uniform(0, 3) * (seed % 2))
    occ.synchronize()
    gmsh.write("shape.step")
    gmsh.clear()
    occ.importShapes("shape.step")
    occ.synchronize()
    faces = [face for _, face in gmsh.model.getEntities(2)]
    options = {
        "MeshSizeFromCurvature": random.integers(24, 60),
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeMax": 0.1,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    tags, places, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = places.reshape(-1, 3)
    parts = [gmsh.model.mesh.getElementsByType(2, face)[1].reshape(-1, 3).astype(int) for face in faces]
    triangles = np.concatenate(parts)
    triangles = np.where(random.random((len(triangles), 1)) < 0.4, triangles[:, ::-1], triangles)
    surfaces.write("shape.stl", points, triangles, binary=True)
    owners, areas = (
        np.repeat(np.arange(len(faces)), [*map(len, parts)]),
        [occ.getMass(2, face) for face in faces],
    )
    np.savez("shape.npz", corners=points[triangles], owners=owners, areas=areas, kinds=kinds)


def check(seed, suffixes=("step", "stl")):
    """Yield a line on each mesh."""
    from support import execute

    import pgradiv
    from pgradiv.mesh.patches import WholeBoundary

    execute([sys.executable, __file__, "--write", str(seed)])
    shape, degree = np.load("shape.npz"), 1 if seed % 3 == 2 else 2
    corners, owners = shape["corners"], shape["owners"]
    flat = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    for suffix in suffixes:
        started = time.monotonic()
        mesh = pgradiv.read_mesh(f"shape.{suffix}", degree=degree)
        found, boundary = pgradiv.check(mesh), WholeBoundary(mesh)
        warnings, expected = " ".join(found["warnings"]), dict.fromkeys(found["boundaries"], 0.0)
        for face, area in enumerate(shape["areas"] if suffix == "step" else np.bincount(owners, flat)):
            distances = boundary.distances(corners[(flat * (owners == face)).argmax()].mean(axis=0))
            assert distances.min() < 0.03 * np.sqrt(area) or "shape" in warnings, (
                f"{suffix}: face {face + 1} is lost"
            )
            expected[next(name for name, mask in boundary.groups.items() if mask[distances.argmin()])] += area
        errors = {name: abs(own["area"] / expected[name] - 1) for name, own in found["boundaries"].items()}
        for name, error in errors.items():
            assert error < 0.01 or f"'{name}'" in warnings, f"{suffix}: {name} is {error:.1%} off"
        yield (
            f"{seed} {suffix}, degree {degree}, {' + '.join(shape['kinds'])}: {mesh.cell_count:,} cells, "
            f"{time.monotonic() - started:.0f} s, areas within {max(errors.values()):.2%}. {warnings}"
        )


if __name__ == "__main__" and sys.argv[1] == "--write":
    write(int(sys.argv[2]))
elif __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            for line in check(seed):
                print(line, flush=True)
        except Exception:
            failures += 1
            print(
                seed,
                "FAILED:",
                *np.load("shape.npz")["kinds"],
                traceback.format_exc().splitlines()[-1],
                flush=True,
            )
    sys.exit(f"{failures} seeds failed" if failures else 0)
