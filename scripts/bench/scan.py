"""A bent artery of 4 mm with a sac, as a scanner's surface of 120,000 triangles. Lengths are in mm."""

from pathlib import Path

import meshio
import numpy as np

RADIUS, VISCOSITY, DENSITY, FLOW_RATE = 2.0, 3.3e-6, 1060, 3e-6  # The last three are in SI units: Re is 290.
_BEND, _STRAIGHT, _TURN = 12.0, 6.0, np.pi / 2  # the centre line's radius, the length at each end, its angle
_ALONG, _AROUND, _SAC_HEIGHT, _SAC_WIDTH = 375, 160, 3.0, 2.6
_SAC_TILT = 0.6  # out of the bend's plane. In that plane the symmetric flow would be unstable.
_OUTWARD = np.array([np.sin(_TURN / 2), -np.cos(_TURN / 2), 0])
_TO_SAC = np.cos(_SAC_TILT) * _OUTWARD + [0, 0, np.sin(_SAC_TILT)]
SAC_CENTRE, SAC_REACH = [_STRAIGHT, _BEND, 0] + _BEND * _OUTWARD + (RADIUS + _SAC_HEIGHT) * _TO_SAC, 3.0
INSIDE = (1.01, 0.02, 0.03)


def rings() -> np.ndarray:
    """Return the wall's points as (along, around, direction). The inlet is at the origin, normal to x."""
    middle = _STRAIGHT + _BEND * _TURN / 2
    path, angle = np.meshgrid(
        np.linspace(0, 2 * middle, _ALONG + 1),
        np.arange(_AROUND) * 2 * np.pi / _AROUND - np.pi,
        indexing="ij",
    )
    turn = np.clip((path - _STRAIGHT) / _BEND, 0, _TURN)
    outward = np.array([np.sin(turn), -np.cos(turn), 0 * turn])
    ahead = np.array([np.cos(turn), np.sin(turn), 0 * turn])
    centres = _BEND * outward + (path - _STRAIGHT - _BEND * turn) * ahead
    radii = RADIUS + _SAC_HEIGHT * np.exp(
        -((np.hypot(path - middle, 1.6 * RADIUS * (angle - _SAC_TILT)) / _SAC_WIDTH) ** 2)
    )
    points = np.moveaxis(centres + radii * np.cos(angle) * outward, 0, -1) + [_STRAIGHT, _BEND, 0]
    points[..., 2] = radii * np.sin(angle)
    return points


def write_wall(path: Path, scale: float = 1.0) -> None:
    index = np.arange((_ALONG + 1) * _AROUND).reshape(-1, _AROUND)
    a, b, c, d = index[:-1], np.roll(index, -1, 1)[:-1], np.roll(index, -1, 1)[1:], index[1:]
    triangles = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    meshio.write(path, meshio.Mesh(scale * rings().reshape(-1, 3), [("triangle", triangles)]), binary=True)


def write_cap(path: Path, end: int, scale: float) -> None:
    ring, numbers = scale * rings()[end], np.arange(_AROUND)
    fan = np.column_stack([0 * numbers + _AROUND, numbers, np.roll(numbers, -1)])
    meshio.write(path, meshio.Mesh(np.vstack([ring, ring.mean(axis=0)]), [("triangle", fan)]), binary=True)


def write_case(folder: Path) -> None:
    write_wall(folder / "scan.stl")
    outlet = (1e-3 * rings()[-1].mean(axis=0)).round(9).tolist()
    (folder / "scan.toml").write_text(
        f'mesh = "scan.stl"\nscale = 1e-3\nviscosity = {VISCOSITY}\ndensity = {DENSITY}\n'
        f"boundary.inlet = {{ near = [0, 0, 0], flow_rate = {FLOW_RATE} }}\n"
        f'boundary.outlet = {{ near = {outlet}, type = "outflow" }}\nboundary.wall.type = "wall"\n'
    )


def sac_options() -> str:
    x, y, z = 1e-3 * SAC_CENTRE
    test = f"(x - {x:.7f})^2 + (y - {y:.7f})^2 + (z - {z:.7f})^2 < {1e-3 * SAC_REACH}^2"
    return (
        f"""--set 'region.sac={{boundary="wall",where="{test}"}}' --set 'quantities.sac="mean(shear, sac)"'"""
    )
