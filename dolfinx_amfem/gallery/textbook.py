"""Corners, holes, a checkerboard and a ring."""

import math
from collections.abc import Callable
from itertools import permutations
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_amfem.mesh.adopt import MeshArrays, adopt_arrays
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.problems.poisson.problem import MixedPoisson

from .example import Example


def l_shape(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """(−1, 1)² without [0, 1]², with f = 1 and u = 0."""
    domain = _grid(comm, 2, 4, (-1, 1), lambda x: (x > 0).all(axis=0))
    return Example(domain, MixedPoisson(source=1.0), energy=0.214075802687)


def fichera(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """(−1, 1)³ without [0, 1]³, with f = 1 and u = 0. The energy is 0.39790 to 0.39807."""
    return Example(_grid(comm, 3, 2, (-1, 1), lambda x: (x > 0).all(axis=0)), MixedPoisson(1.0))


def kellogg(comm: MPI.Intracomm = MPI.COMM_WORLD, gamma: float = 0.1) -> Example:
    """Kellogg's checkerboard on (−1, 1)², whose potential behaves like r^γ at the centre.

    K is cot²(πγ/4) in the first and third quadrants (161.4 for γ = 0.1) and 1 in the others.
    """
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma must satisfy 0 < gamma <= 1, not {gamma!r}.")
    ratio = 1 / math.tan(math.pi * gamma / 4) ** 2

    def potential(x: Any) -> Any:
        # u(−x) = −u(x), so reflect into x + y > 0, and measure the angle from the diagonal x = y.
        sign = ufl.conditional(x[0] + x[1] > 0, 1.0, -1.0)
        angle = ufl.atan2(abs(x[1] - x[0]), sign * (x[0] + x[1]))
        inside = math.sin(math.pi * gamma / 4) * ufl.cos(gamma * angle)
        outside = math.cos(math.pi * gamma / 4) * ufl.sin(gamma * (math.pi / 2 - angle))
        profile = ufl.conditional(x[0] * x[1] > 0, inside, outside)
        return -sign * ufl.dot(x, x) ** (gamma / 2) * profile

    def flux(x: Any) -> Any:
        return -ufl.conditional(x[0] * x[1] > 0, ratio, 1.0) * ufl.grad(potential(x))

    # The energy is ∮ K u ∂u/∂n, four times that along the side x = 1.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    y, energy = (nodes + 1) / 2, 0.0
    turn, size = np.exp(-0.25j * np.pi * gamma), math.sin(math.pi * gamma / 4)
    for k, z, factor in (
        (ratio, 1 + 1j * y, size * turn),
        (1.0, 1 - 1j * y, -1j * math.cos(math.pi * gamma / 4) / turn),
    ):
        u, slope = (factor * z**gamma).real, (factor * gamma * z ** (gamma - 1)).real
        energy += 2 * k * weights @ (u * slope)

    domain = _grid(comm, 2, 4, (-1, 1)).tag_cells(
        high=lambda x: x[0] * x[1] > 0, low=lambda x: x[0] * x[1] < 0
    )
    problem = MixedPoisson(permeability={"high": ratio, "low": 1.0}, dirichlet=potential)
    return Example(domain, problem, potential, flux, float(energy))


def holes(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """The unit square with two square holes, and an oscillating source."""

    def in_hole(x: np.ndarray) -> np.ndarray:
        return (abs(x - 0.3) < 0.1).all(axis=0) | (abs(x - 0.7) < 0.1).all(axis=0)

    return _waves(_grid(comm, 2, 5, (0, 1), in_hole), 5)


def tunnel(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """The unit cube with a tunnel through it, and an oscillating source."""
    return _waves(_grid(comm, 3, 3, (0, 1), lambda x: (abs(x[:2] - 0.5) < 1 / 6).all(axis=0)), 3)


def cavity(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """The unit cube with a cavity in the middle, and an oscillating source."""
    return _waves(_grid(comm, 3, 3, (0, 1), lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0)), 3)


def annulus(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """The ring 1 < r < 2 with curved boundaries, u = 1 on "inner" and u = 0 on "outer"."""
    count = 16
    ring = np.exp(2j * np.pi * np.arange(count) / count)
    points = np.concatenate([ring, 1.5 * ring, 2 * ring])
    a = np.arange(2 * count)
    b = a - a % count + (a + 1) % count
    cells = np.vstack(
        [np.column_stack([a, b, b + count]), np.column_stack([a, b + count, a + count])]
    )
    arrays = MeshArrays(np.column_stack([points.real, points.imag]), cells)
    domain = (
        domain_of(adopt_arrays(comm, arrays))
        .tag_boundary(
            inner=lambda x: np.hypot(*x[:2]) < 1.5, outer=lambda x: np.hypot(*x[:2]) > 1.5
        )
        .curve_boundary(
            inner=lambda x: x / np.hypot(*x[:2]), outer=lambda x: 2 * x / np.hypot(*x[:2])
        )
    )

    def potential(x: Any) -> Any:
        return 1 - ufl.ln(ufl.dot(x, x)) / math.log(4)

    problem = MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0})
    energy = 2 * math.pi / math.log(2)
    return Example(domain, problem, potential, lambda x: -ufl.grad(potential(x)), energy)


def _waves(domain: Domain, count: int) -> Example:
    """A product of sines that vanishes on all lines of the grid, and so on the boundary."""
    mesh, k = state_of(domain).mesh, count * math.pi
    volume = mesh.comm.allreduce(mesh.geometry.volumes[: mesh.num_owned].sum())
    eigenvalue, dim = mesh.dim * k**2, mesh.dim

    def potential(x: Any) -> Any:
        return math.prod(ufl.sin(k * x[i]) for i in range(dim)) / k

    problem = MixedPoisson(source=lambda x: eigenvalue / k * np.sin(k * x[:dim]).prod(axis=0))
    energy = dim * volume / 2**dim
    return Example(domain, problem, potential, lambda x: -ufl.grad(potential(x)), energy)


def _grid(
    comm: MPI.Intracomm,
    dim: int,
    count: int,
    span: tuple[float, float],
    is_cut_out: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Domain:
    """Kuhn's simplices of a cube of count^dim boxes, less those whose midpoint is cut out."""
    points = np.linspace(*span, count + 1)[np.indices([count + 1] * dim).reshape(dim, -1).T]
    strides = (count + 1) ** np.arange(dim)[::-1]
    origins = strides @ np.indices([count] * dim).reshape(dim, -1)
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    cells = (origins[:, None, None] + paths).reshape(-1, dim + 1)
    if is_cut_out:
        cells = cells[~is_cut_out(points[cells].mean(axis=1).T)]
    return domain_of(adopt_arrays(comm, MeshArrays(points, cells)))
