"""Surfaces of our own, and what can happen to them."""

import meshio
import numpy as np


def tube(length=3.0, radius=lambda x: 0.5 + 0 * x, around=48, rings=25, bend=0.0):
    """Along x, with open ends."""
    x, turn = np.meshgrid(
        np.linspace(0, length, rings), 2 * np.pi * np.arange(around) / around, indexing="ij"
    )
    points = np.stack([x, radius(x) * np.cos(turn) + bend * x**2, radius(x) * np.sin(turn)], axis=2)
    here = np.arange(rings * around).reshape(rings, around)
    ahead = np.roll(here, -1, axis=1)
    halves = [(here[:-1], ahead[:-1], ahead[1:]), (here[:-1], ahead[1:], here[1:])]
    return points.reshape(-1, 3), np.concatenate([np.stack(h, axis=2).reshape(-1, 3) for h in halves])


def closed(points, triangles, around=48):
    rims = np.arange(around), len(points) - 1 - np.arange(around)
    fans = [np.c_[np.roll(rim, -1), rim, np.full(around, len(points) + i)] for i, rim in enumerate(rims)]
    return np.vstack([points, *(points[rim].mean(axis=0) for rim in rims)]), np.vstack([triangles, *fans])


def write(path, points, triangles, **options):
    meshio.Mesh(points, [("triangle", triangles.astype(np.int32))]).write(path, **options)
    return path


def cad(path, shapes, around=40):
    """Write what these calls of `occ` make, as a CAD model or as triangles."""
    from support import python

    start = "import gmsh\ngmsh.initialize()\nocc = gmsh.model.occ"
    options = f"(('FromCurvature', {around}), ('ExtendFromBoundary', 0))"
    meshing = (
        f"[gmsh.option.setNumber('Mesh.MeshSize' + k, v) for k, v in {options}]; gmsh.model.mesh.generate(2)"
    )
    python(f"{start}\n{shapes}\nocc.synchronize()\n{meshing * path.endswith('stl')}\ngmsh.write({path!r})")
    return path


def volume(mesh):
    from pgradiv.fem.space import space_on

    return space_on(mesh, 2).volume


def _holes(random, points, triangles):
    return points, triangles[random.random(len(triangles)) > 0.004]


def _tear(random, points, triangles):
    gaps = np.linalg.norm(points[triangles].mean(axis=1) - random.choice(points), axis=1)
    return points, triangles[gaps > random.uniform(0.1, 0.5)]


def _flips(random, points, triangles):
    return points, np.where(random.random((len(triangles), 1)) < 0.4, triangles[:, ::-1], triangles)


def _repeats(random, points, triangles):
    return points, np.vstack(
        [triangles, random.choice(triangles, 30)[:, ::-1], random.choice(triangles, 5)[:, [0, 0, 1]]]
    )


def _flaps(random, points, triangles):
    edges = random.choice(triangles, 3)[:, :2]
    tips = points[edges].mean(axis=1) + random.normal(0, 0.1, (3, 3))
    return np.vstack([points, tips]), np.vstack([triangles, np.c_[edges, len(points) + np.arange(3)]])


def _debris(random, points, triangles):
    loose = (
        random.choice(points, 4)[:, None]
        + random.normal(0, 0.3, (4, 1, 3))
        + random.normal(0, 0.05, (4, 3, 3))
    )
    return np.vstack([points, *loose]), np.vstack([triangles, len(points) + np.arange(12).reshape(4, 3)])


def _cracks(random, points, triangles):
    corners = points[triangles].reshape(-1, 3)
    return corners + random.normal(0, 1e-5, corners.shape), np.arange(len(corners)).reshape(-1, 3)


def _noise(random, points, triangles):
    return points + random.normal(0, 0.006, points.shape), triangles


def _spike(random, points, triangles):
    points = points.copy()
    points[random.integers(len(points))] += random.normal(0, 0.6, 3)
    return points, triangles


DAMAGES = (_noise, _spike, _holes, _tear, _flips, _repeats, _flaps, _debris, _cracks)


def damaged(seed):
    """A bent, narrowing tube with one to three kinds of damage."""
    random, surface = np.random.default_rng(seed), tube(radius=lambda x: 0.5 - 0.04 * x, around=32, bend=0.08)
    for index in sorted(random.choice(len(DAMAGES), random.integers(1, 4), replace=False)):
        surface = DAMAGES[index](random, *surface)
    return surface
