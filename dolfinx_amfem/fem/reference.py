"""Elements, quadrature and polynomials on the reference simplex."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np

from dolfinx_amfem.mesh.build import cell_name


class Quadrature(NamedTuple):
    """Reference points, and positive weights that sum to one."""

    points: np.ndarray
    weights: np.ndarray


@cache
def element(family: str, dim: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """`basix.ufl.element` of this `family`, `degree` and `shape`, on the simplex of `dim`."""
    return basix.ufl.element(family, cell_name(dim), degree, shape=shape)


def broken_like(given: Any, shape: tuple[int, ...]) -> Any:
    """The DG element that holds the functions of another, whose values have this shape."""
    symmetry = given.is_symmetric or None
    degree = given.embedded_superdegree
    return basix.ufl.element("DG", given.cell_type, degree, shape=shape or None, symmetry=symmetry)


def has_piola_map(given: Any) -> bool:
    """Whether the values of an element change when its cell is bent."""
    if given.is_mixed or given.is_quadrature:
        return any(map(has_piola_map, given.sub_elements))
    return given.basix_element.map_type != basix.MapType.identity


@cache
def sample_element(dim: int, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """The element of values of this `shape` at the points of `quadrature(dim, degree)`."""
    points, weights = quadrature(dim, degree)
    return basix.ufl.quadrature_element(
        cell_name(dim), shape, points=points, weights=weights / math.factorial(dim)
    )


@cache
def quadrature(dim: int, degree: int) -> Quadrature:
    """A quadrature on the simplex that is exact for polynomials of this degree."""
    cell = basix.CellType[cell_name(dim)]
    points, weights = basix.make_quadrature(cell, degree)
    if (weights <= 0).any():
        tabulated = degree <= 15
        kind = basix.QuadratureType["xiao_gimbutas" if tabulated else "gauss_jacobi"]
        points, weights = basix.make_quadrature(cell, degree, kind)
    return Quadrature(points, weights / weights.sum())


def barycentric(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of reference points."""
    return np.column_stack([1 - points.sum(axis=1), points])


def nearest_nodes(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each point, along any leading axes, the index of the node that it coincides with."""
    return np.abs(points[..., None, :] - nodes).sum(axis=-1).argmin(axis=-1)


def on_facet(points: np.ndarray, facet: int) -> np.ndarray:
    """Points of the reference facet, on a local facet of the reference cell."""
    return np.insert(barycentric(points), facet, 0.0, axis=1)[:, 1:].copy()


def basis(ufl_element: Any, points: np.ndarray) -> np.ndarray:
    """The basis functions at points: (points, functions), with a last axis for vectors."""
    values = ufl_element.basix_element.tabulate(0, points)[0]
    return values[..., 0] if values.shape[-1] == 1 else values


def projection(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """P such that `samples @ P` is the L² projection on tabulated functions, as coefficients."""
    weighted = values * weights[:, None]
    return np.linalg.solve(values.T @ weighted, weighted.T).T


@cache
def barycentric_monomials(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of each monomial, and the matrix from DG coefficients to theirs."""
    terms = list(combinations_with_replacement(range(dim + 1), degree))
    factors = np.array(terms, np.int64).reshape(len(terms), degree)
    nodes = barycentric(element("DG", dim, degree).basix_element.points)
    return factors, np.linalg.inv(nodes[:, factors].prod(axis=2))
