"""Magnetic problems whose energies are known. Lengths are given in centimetres."""

from typing import NamedTuple

import numpy as np
from bent import at_radius, onto_sphere
from hodge_support import extruded, onto_cylinder
from scipy.spatial import Delaunay

import dolfinx_amfem as amfem
from dolfinx_amfem import Coil, Magnetostatics

MU_0, CM = 4e-7 * np.pi, 0.01


class Case(NamedTuple):
    """The energy lies between `lower` and `upper`."""

    problem: Magnetostatics
    domain: amfem.Domain
    lower: float
    upper: float


def within(*ranges, unit=CM):
    return lambda x: np.all([(a < y / unit) & (y / unit < b) for y, (a, b) in zip(x, ranges)], 0)  # noqa: B905


def grid(*axes, **options):
    """Each axis is a list of planes, or the number of unit steps."""
    planes = [CM * (np.array(a, float) if np.ndim(a) else np.arange(a + 1.0)) for a in axes]
    return amfem.Domain.from_grid(*planes, **options)


def winding(x):
    """curl(f(x) f(y) e_z), where f falls from 1 to 0 between 1 and 2."""
    f, g = (np.clip(2 - y / CM, 0, 1) for y in x[:2])
    df, dg = (-1 / CM * ((y > 0) & (y < 1)) for y in (f, g))
    return f * dg, -df * g, 0 * f


def cube():
    return grid(*[[0, 1, 2, 4]] * 3).tag_cells(cube=within(*[(0, 1)] * 3))


def cube_magnet():
    problem = Magnetostatics(remanence={"cube": (0, 0, 1)}, tangential_h={"zmin": 0.0})
    return Case(problem, cube(), 0.13741485, 0.13741495)


def iron_cube():
    walls = dict.fromkeys(["zmin", "xmax", "ymax", "zmax"], (0, 0, 1e3))
    problem = Magnetostatics(permeability={"cube": 1e3}, tangential_h=walls)
    return Case(problem, cube(), 4.254787e-5, 4.254804e-5)


def iron_cube_with_flux():
    problem = Magnetostatics(
        permeability={"cube": 1e3}, tangential_h={"zmin": 0.0}, normal_b=(0, 0, 1e-3)
    )
    return Case(problem, cube(), 2.40812e-5, 2.40819e-5)


def _core(x):
    window, gap = within((1, 4), (0, 3))(x), within((0, 1), (0, 1))(x)
    return within((0, 5), (0, 4))(x) & ~window & ~gap


def gapped_core(permeability=1e4):
    domain = grid([0, 1, 2, 3, 4, 5, 8], [0, 1, 2, 3, 5, 8], [0, 1, 2, 3, 4, 8]).tag_cells(
        iron=lambda x: _core(x[::2]) & (x[1] < CM),
        side=within((2, 3), (0, 2), (0, 2)),
        corner=within((2, 3), (2, 3), (0, 2)),
        back=within((0, 2), (2, 3), (0, 2)),
    )
    J = 50 / CM
    problem = Magnetostatics(
        permeability={"iron": permeability},
        current_density={
            "side": (0, J, 0),
            "corner": lambda x: (J * (x[0] / CM - 3), J * (3 - x[1] / CM), 0),
            "back": (-J, 0, 0),
        },
        tangential_h={"zmin": 0.0},
    )
    return Case(problem, domain, 2.2339e-8, 2.2347e-8)


def planar_core():
    domain = grid(8, 8).tag_cells(iron=_core, coil=within((2, 3), (0, 2)))
    problem = Magnetostatics(
        permeability={"iron": 1e4}, coils={"coil": Coil("coil")}, tangential_h={"ymin": 0.0}
    )
    return Case(problem, domain, 1.1790166e-6, 1.1790168e-6)


def tunnel():
    active = np.ones((4, 4, 1), bool)
    active[1, 1:3] = False
    domain = grid(4, 4, 1, active=active).tag_cells(bar=within((3, 4), (1, 3)))
    problem = Magnetostatics(coils={"bar": Coil("bar", cut="zmin", direction=(0, 0, 1))})
    return Case(problem, domain, 4.70991e-10, 4.70994e-10)


def solenoid():
    problem = Magnetostatics(current_density=winding, tangential_h={"zmin": 0.0, "zmax": 0.0})
    return Case(problem, grid(4, 4, 2), *[MU_0 * CM**3 * 16 / 9] * 2)


STRAIGHT = cube_magnet, iron_cube, iron_cube_with_flux, gapped_core, planar_core, tunnel, solenoid


def _joules(unitless):
    """The energy for lengths in metres, and fields in A/m."""
    return MU_0 * unitless * (1 - 1e-8), MU_0 * unitless * (1 + 1e-8)


def ball(radii, n):
    """An octant of a ball. The spheres of all radii are bent, and "core" lies within the first."""
    points, cells = octant(radii, n)
    names = {f"sphere_{i}": radius for i, radius in enumerate(radii)}
    domain = amfem.Domain.from_arrays(points, cells).tag_boundary(equator=lambda x: x[2] < 1e-9)
    domain = domain.tag_facets(**{name: at_radius(radius) for name, radius in names.items()})
    return domain.bend({name: onto_sphere(radius) for name, radius in names.items()})


def octant(radii, n):
    nodes = [(i, j) for i in range(n + 1) for j in range(n + 1 - i)]
    directions = np.sin(np.array([(i, j, n - i - j) for i, j in nodes]) * np.pi / (2 * n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    low = np.sort(Delaunay(nodes @ np.array([[1, 0], [0.5, 0.75**0.5]])).simplices)
    corners = np.array(nodes)[low]
    low = low[abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 0.5]
    points = np.vstack([*(r * directions for r in radii), np.zeros(3)])
    cells = [np.c_[low, [len(points) - 1] * len(low)]]
    for layer in range(len(radii) - 1):
        prisms = np.hstack([low, low + len(nodes)]) + layer * len(nodes)
        cells += [prisms[:, i : i + 4] for i in range(3)]
    return points, np.vstack(cells)


def _iron_between(radii, inner, energy):
    domain = ball(radii, 5 if inner else 3).tag_cells(
        iron=lambda x: abs(np.linalg.norm(x, axis=0) - (1 + inner) / 2) < (1 - inner) / 2
    )
    walls = {f"sphere_{len(radii) - 1}": (0, 0, 1), "equator": 0.0}
    problem = Magnetostatics(permeability={"iron": 1e3}, tangential_h=walls)
    return Case(problem, domain, *_joules(energy / 8))


def sphere():
    return _iron_between((1, 1.7, 3), 0, 63.0532295)


def hollow_sphere():
    return _iron_between((0.8, 1, 1.7, 3), 0.8, 63.0215763)


def coax():
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    points = np.r_[0, turns, 1.8 * turns * np.exp(1j * np.pi / 12), 3 * turns]
    points = np.c_[points.real, points.imag]
    domain = amfem.Domain.from_arrays(points, Delaunay(points).simplices)
    domain = domain.tag_facets(wire=at_radius(1), shield=at_radius(3))
    domain = domain.bend(wire=onto_sphere(1), shield=onto_sphere(3))
    domain = domain.tag_cells(wire=lambda x: np.hypot(x[0], x[1]) < 1)
    problem = Magnetostatics(coils={"wire": Coil("wire")})
    return Case(problem, domain, *[MU_0 * (1 / 8 + np.log(3) / 2) / (2 * np.pi)] * 2)


def toroid():
    """A rod through the hole gives the unit mmf. Its own energy, μ₀/16π, comes in addition."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    domain = extruded(np.r_[0, turns, 2 * turns * np.exp(1j * np.pi / 12)], [0, 1])
    radii = {"rod": 1, "wall": 2}
    domain = domain.tag_facets(
        **{k: lambda x, r=r: np.isclose(np.hypot(*x[:2]), r) for k, r in radii.items()}
    )
    domain = domain.bend({name: onto_cylinder(radius) for name, radius in radii.items()})
    domain = domain.tag_cells(rod=lambda x: np.hypot(x[0], x[1]) < 1)
    problem = Magnetostatics(current_density={"rod": (0, 0, 1 / np.pi)})
    return Case(problem, domain, *_joules((np.log(2) + 1 / 4) / (4 * np.pi)))


CURVED = sphere, hollow_sphere, coax, toroid
