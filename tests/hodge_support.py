"""Meshes of voxels, and vector calculus written out, for the tests of the Hodge problems."""

from itertools import permutations

import numpy as np
import pytest
import ufl
from scipy.spatial import Delaunay
from support import COMM, create_mesh

import dolfinx_amfem as amfem

slow = pytest.mark.slow


def methods_for(k):
    return ("direct", "minres", "split") if k == 1 else ("direct", "minres")


methods = pytest.mark.parametrize("method", methods_for(1))
degrees_and_methods = pytest.mark.parametrize(
    ("k", "method"), [(k, method) for k in range(3) for method in methods_for(k)]
)


def voxels(shape, *removed):
    """The points and Kuhn simplices of a grid of unit boxes, less those at some indices."""
    kept, dim = np.ones(shape, bool), len(shape)
    for index in removed:
        kept[index] = False
    paths = [np.cumsum([np.zeros(dim), *steps], axis=0) for steps in permutations(np.eye(dim))]
    corners = np.argwhere(kept)[:, None, None] + np.array(paths)
    points, cells = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points, cells.reshape(-1, dim + 1)


def together(*meshes):
    starts = np.cumsum([0, *(len(points) for points, _ in meshes)])
    cells = [cells + start for (_, cells), start in zip(meshes, starts, strict=False)]
    return np.vstack([points for points, _ in meshes]), np.vstack(cells)


def domain_of(points, cells, comm=COMM):
    return amfem.Domain(create_mesh(points, cells, comm))


def extruded(disc, heights):
    """Prisms over the triangles between some points of the complex plane."""
    triangles = Delaunay(disc := np.c_[disc.real, disc.imag]).simplices
    low = np.vstack([np.sort(triangles) + i * len(disc) for i in range(len(heights) - 1)])
    prisms = np.hstack([low, low + len(disc)])
    points = np.vstack([np.c_[disc, [z] * len(disc)] for z in heights])
    return amfem.Domain.from_arrays(points, np.vstack([prisms[:, i : i + 4] for i in range(3)]))


def onto_cylinder(radius):
    return lambda x: np.vstack([radius * x[:2] / np.hypot(x[0], x[1]), x[2]])


def pillbox(layers=2):
    """A unit cylinder, whose cross-section has a hexagon within a ring of twelve segments."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    domain = extruded(np.r_[0, 0.55 * turns[::2], turns], np.linspace(0, 1, layers + 1))
    domain = domain.tag_boundary(side=lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    return domain.bend(side=onto_cylinder(1))


def d_sigma(k, sigma):
    dim = ufl.domain.extract_unique_domain(sigma).topological_dimension
    return (ufl.div if k == dim else ufl.grad if k == 1 else ufl.curl)(sigma)


def d_u(k, u):
    return (ufl.grad, ufl.curl, ufl.div)[k](u)


def delta_u(k, u):
    if not u.ufl_shape:
        return -ufl.grad(u)
    return -ufl.div(u) if k == 1 else ufl.curl(u)
