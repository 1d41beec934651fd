"""Periodic cells whose effective permeability is known, each at any shift."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from support import COMM

import dolfinx_amfem as amfem


class Cell(NamedTuple):
    """A periodic domain, its K, its K_eff, and how far that reference may be off."""

    domain: amfem.Domain
    permeability: object
    exact: np.ndarray
    slack: float = 0.0


def _blocks(name):
    """The planes along x and y, the blocks that are not of the background, and the three K."""
    if name == "laminate":
        exact = [[40 / 31, 12 / 31], [12 / 31, 1093 / 496]]
        return [0, 1 / 4], [0], [(0, 0)], [[10, -3], [-3, 4]], [[1, 0.5], [0.5, 2]], exact, 0
    if name == "obnosov":
        return (
            [0, 1 / 4, 3 / 4],
            [0, 1 / 4, 3 / 4],
            [(1, 1)],
            10,
            1,
            (31 / 13) ** 0.5 * np.eye(2),
            0,
        )
    if name == "checkerboard":
        return [0, 1 / 2], [0, 1 / 2], [(0, 0), (1, 1)], 10, 1, 10**0.5 * np.eye(2), 0
    exact = [[1.48358068, -0.07957905], [-0.07957905, 1.88190245]]
    planes = [0, 1 / 4, 1 / 2, 3 / 4], [0, 1 / 8, 3 / 8, 7 / 8]
    return *planes, [(1, 1), (2, 1), (1, 2)], 10, 1, exact, 3e-8


def block_cell(name, shift=(0, 0)):
    """The unit square from `shift` on, of a laminate, obnosov, checkerboard or L."""
    *planes, blocks, inner, outer, exact, slack = _blocks(name)
    axes, indices = [], []
    for own, start in zip(planes, shift, strict=True):
        places = np.unique([start, start + 1, *own, *np.add(own, 1)])
        axes.append(places := places[(start <= places) & (places <= start + 1)])
        indices.append(np.searchsorted(own, (places[1:] + places[:-1]) / 2 % 1) - 1)
    K = np.array([[inner if (i, j) in blocks else outer for j in indices[1]] for i in indices[0]])
    domain = amfem.Domain.from_grid(*axes, K=K).make_periodic((1, 0), (0, 1))
    return Cell(domain, domain.fields["K"], np.array(exact), slack)


# Whether it is hexagonal, the fibres' share of the area, their K, and K_eff by Rayleigh's method.
ARRAYS = {
    "square 0.5": (False, 0.5, 10.0, 2.415467380187),
    "square 0.7": (False, 0.7, 50.0, 6.335920911708),
    "hexagonal 0.5": (True, 0.5, 10.0, 2.386466739849),
    "hexagonal 0.8": (True, 0.8, 50.0, 8.260012677454),
}


def fibre_cell(gmsh, name, shift=(0, 0)):
    is_hexagonal, share, K, exact = ARRAYS[name]
    sides = np.array([1, math.sqrt(3) if is_hexagonal else 1])
    centres = [sides / 2, 0 * sides][: 1 + is_hexagonal]
    radius = math.sqrt(share * sides.prod() / len(centres) / math.pi)
    domain = round_inclusions(gmsh, np.array(shift), sides, centres, radius)
    return Cell(domain, {"inclusion": K, "matrix": 1.0}, exact * np.eye(2), 2e-12)


def round_inclusions(gmsh, corner, sides, centres, radius, size=0.15):
    """A periodic box with discs or balls, which its sides may cut."""
    if COMM.rank == 0:
        _mesh_inclusions(gmsh, corner, sides, centres, radius, size)
    return amfem.Domain.from_gmsh(gmsh.model, curved=True).make_periodic(*np.diag(sides))


def _mesh_inclusions(gmsh, corner, sides, centres, radius, size):
    gmsh.clear()
    occ, dim = gmsh.model.occ, len(sides)
    box = [(dim, occ.addBox(*corner, *sides) if dim == 3 else occ.addRectangle(*corner, 0, *sides))]
    balls = []
    for centre, turns in product(centres, product((-1, 0, 1), repeat=dim)):
        x = centre + sides * turns
        if np.linalg.norm(x - x.clip(corner, corner + sides)) < radius:
            ball = occ.addSphere(*x, radius) if dim == 3 else occ.addDisk(*x, 0, radius, radius)
            balls.append((dim, ball))
            if dim == 3:  # so that its seam crosses the sides x = const alike
                occ.rotate(balls[-1:], *x, 0, 1, 0, math.pi / 2)
    inside = occ.intersect(balls, box, removeTool=False)[0]
    parts, (_, *children) = occ.fragment(box, inside)
    occ.synchronize()
    inner = {tag for some in children for _, tag in some}
    gmsh.model.addPhysicalGroup(dim, [*inner], name="inclusion")
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in parts if tag not in inner], name="matrix")
    middles = {tag: occ.getCenterOfMass(dim - 1, tag) for _, tag in gmsh.model.getEntities(dim - 1)}
    for axis, (a, b) in product(range(dim), product(middles, repeat=2)):
        move = np.eye(4)
        move[axis, 3] = sides[axis]
        is_as_large = np.isclose(occ.getMass(dim - 1, a), occ.getMass(dim - 1, b))
        if is_as_large and np.allclose(np.subtract(middles[b], middles[a]), move[:3, 3], atol=1e-6):
            gmsh.model.mesh.setPeriodic(dim - 1, [b], [a], move.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
