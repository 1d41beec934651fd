"""Regular subdivisions of the reference simplex, and polynomial fits on lattices in it."""

import math
from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import basix
import numpy as np

from dolfinx_amfem.mesh.build import cell_name

from .reference import Quadrature, barycentric, quadrature

# Checks lie so close to the corners that hardly a sliver of other data can hide beyond them.
_INSET = 1e-6


class Stencil(NamedTuple):
    """A lattice inside the simplex, followed by checks near its corners and edges.

    Attributes:
        points: All of them.
        per_edge: The number of the lattice's spacings along an edge.
        fit: From values on the lattice to the coefficients of their least-squares polynomial.
        values: From coefficients to values at all points.
        neighbours: The pairs of adjacent points of the lattice, in each direction of the axes.
    """

    points: np.ndarray
    per_edge: int
    fit: np.ndarray
    values: np.ndarray
    neighbours: np.ndarray


def orthonormal(dim: int, degree: int, points: np.ndarray) -> np.ndarray:
    """Polynomials of mean square one by rising degree, as (points, functions). The first is 1."""
    cell, kind = basix.CellType[cell_name(dim)], basix.PolynomialType.legendre
    table = basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(points))
    return table.T / math.sqrt(math.factorial(dim))


def count_up_to(dim: int, degree: int) -> int:
    """The dimension of the polynomials of a degree."""
    return math.comb(degree + dim, dim)


@cache
def rule_tables(dim: int, rule_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at a rule's points to the coefficients up to half its degree, and back."""
    points, weights = quadrature(dim, rule_degree)
    table = orthonormal(dim, rule_degree // 2, points)
    return table * weights[:, None], np.ascontiguousarray(table.T)


def integer_points(dim: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of whole coordinates that sum to at most `total`, and the adjacent pairs."""
    grid = np.indices([total + 1] * dim).reshape(dim, -1).T
    grid = grid[grid.sum(axis=1) <= total]
    numbers = np.full([total + 2] * dim, -1)
    numbers[tuple(grid.T)] = np.arange(len(grid))
    pairs = np.concatenate(
        [
            [np.arange(len(grid)), numbers[tuple((grid + step).T)]]
            for step in np.eye(dim, dtype=int)
        ],
        axis=1,
    )
    return grid, pairs[:, pairs[1] >= 0]


@cache
def stencil(dim: int, degree: int, per_edge: int) -> Stencil:
    """The stencil for fits of a degree."""
    grid, neighbours = integer_points(dim, per_edge - 1)
    corners, (a, b) = np.eye(dim + 1, dim, -1), np.triu_indices(dim + 1, 1)
    checks = np.vstack([corners, (corners[a] + corners[b]) / 2])
    inside = (grid + 1 / (dim + 1)) / per_edge
    points = np.vstack([inside, checks + _INSET * (1 / (dim + 1) - checks)])
    table = orthonormal(dim, degree, points)
    fit = np.linalg.pinv(table[: len(grid)]).T
    return Stencil(points, per_edge, np.ascontiguousarray(fit), table.T.copy(), neighbours)


class Checks(NamedTuple):
    """Points beyond those of a quadrature, at which a datum is held against what that sees.

    Attributes:
        points: They include the corners, all but exactly.
        fit: From the values at the quadrature's points to those of their polynomial at these.
    """

    points: np.ndarray
    fit: np.ndarray

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """That polynomial at the checks, for values (entities, points, components)."""
        first = values[:, :1]  # differences keep the digits of large values
        return first + np.tensordot(values - first, self.fit, (1, 0)).transpose(0, 2, 1)


@cache
def checks(dim: int, rule_degree: int, is_dense: bool) -> Checks:
    """The corners and the middles of the edges; or, where entities are few, a whole lattice."""
    degree = rule_degree // 2
    points = stencil(dim, degree, degree + 3).points
    if not is_dense:  # beside the 16 points of the commonest quadrature, the corners are enough
        points = points[-math.comb(dim + 2, 2) :][: 3 if (dim, degree) == (2, 4) else None].copy()
    return Checks(points, rule_tables(dim, rule_degree)[0] @ orthonormal(dim, degree, points).T)


def misfits(at: Checks, values: np.ndarray, checked: np.ndarray, noise: Any) -> np.ndarray:
    """By entity and component, how far the checks lie from the quadrature's polynomial.

    A quadrature integrates that polynomial exactly, so it errs by no more than the datum differs
    from it. The difference is largest at the corners, where the polynomial is extrapolated.

    Args:
        at: The checks.
        values: The values (entities, points, components) at the quadrature's points.
        checked: Those at the checks.
        noise: The rounding of a value. What it may cause is left out.
    """
    amplified = noise * (1 + np.abs(at.fit).sum(axis=0).max())
    return (np.abs(checked - at.fitted(values)).max(axis=1) - amplified).clip(0)


def beyond_polynomial(
    dim: int, rule_degree: int, is_dense: bool, degree: int, values: np.ndarray, checked: np.ndarray
) -> np.ndarray:
    """By entity, how far a positive function lies from a polynomial, relative to its least value.

    Args:
        dim: As for `checks`, like the next two.
        rule_degree: The degree of the quadrature.
        is_dense: Whether the checks are a whole lattice.
        degree: That of the polynomial, at most half the quadrature's.
        values: The values (entities, points) at the quadrature's points.
        checked: Those at the checks, and perhaps further ones, which do not count.
    """
    at = checks(dim, rule_degree, is_dense).points
    table = orthonormal(dim, degree, np.vstack([quadrature(dim, rule_degree).points, at]))
    fitted = values @ rule_tables(dim, rule_degree)[0][:, : table.shape[1]] @ table.T
    values = np.hstack([values, checked[:, : len(at)]])
    return np.abs(values - fitted).max(axis=1) / values.min(axis=1)


@cache
def graded_rule(dim: int) -> Quadrature:
    """A rule whose points crowd towards all faces, edges and corners, as near as the checks lie.

    It is the double exponential rule on each axis of a cube, collapsed into the simplex.
    """
    steps = np.linspace(-1, 1, 21) * np.arcsinh(np.log(1 / _INSET) / 2)
    line = 1 / (1 + np.exp(-2 * np.sinh(steps)))
    grid = np.indices([len(line)] * dim).reshape(dim, -1).T
    left = np.cumprod(np.column_stack([np.ones(len(grid)), 1 - line[grid]]), axis=1)[:, :dim]
    weights = ((line * (1 - line) * np.cosh(steps))[grid] * left).prod(axis=1)
    return Quadrature(line[grid] * left, weights / weights.sum())


def patches(dim: int, per_edge: int) -> np.ndarray:
    """The corners (per_edge^dim, dim + 1, dim) of equally large simplices that fill the simplex."""
    steps = np.eye(dim, dtype=int)
    paths = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)])
    origins = np.indices([per_edge] * dim).reshape(dim, -1).T
    corners = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    # Kuhn's simplices of a cube, of which those with falling coordinates make up one.
    corners = corners[(np.diff(corners.sum(axis=1), axis=1) < 0).all(axis=1)]
    return -np.diff(corners, axis=2, append=0) / per_edge


def within(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The reference points in each of some simplices, in turn."""
    return (barycentric(points) @ corners).reshape(-1, corners.shape[2])
