"""The layers' part of an `Energy`.

A conforming potential has for each owned slot a row t with three parts: the trace of s, the
potential p of the layer, and that of a junction on each ridge. Its fields are differences:

    across      W = 1/r     W H = σ_h·n     S = s − p
    along       W = C       W H = q_h       S = b − ∇p
    junction    W = 1/ρ     W H = q_h·ν     S = p − p_junction

Where W is infinite, the two potentials are one unknown. The differences are taken first, between
coefficients, so that a huge W does not magnify the rounding of the potentials.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.fem.reference import basis, element, nearest_nodes, on_facet, quadrature
from dolfinx_amfem.mesh.geometry import corners_of_facets

from .layers import Layers, ridge_rule
from .load import Discrete, Fields
from .system import System
from .traces import outflows_of, traces


@cache
def nodes_on_facets(dim: int, degree: int) -> np.ndarray:
    """For each facet of a Lagrange element, its nodes in the order of the facet's own element."""
    if dim == 1:
        return corners_of_facets(1)
    points = element("Lagrange", dim - 1, degree).basix_element.points
    wanted = np.array([on_facet(points, facet) for facet in range(dim + 1)])
    return nearest_nodes(wanted, element("Lagrange", dim, degree).basix_element.points)


class _Spring(NamedTuple):
    """One line of the table, on the owned slots.

    Attributes:
        differences: From a row t to the coefficients of a difference.
        table: From those to S, as (points, components, coefficients).
        weights: Those of the points.
        W: As (slots, points, components, components). Zero stands for infinity too.
        inverse: Its inverse.
        read: From a solution to W H, and to what S has besides, at the points.
    """

    differences: np.ndarray
    table: np.ndarray
    weights: np.ndarray
    W: np.ndarray
    inverse: np.ndarray
    read: Callable[[Discrete], tuple[np.ndarray, Any]]

    def fields(self, solution: Discrete | None, t: np.ndarray | None) -> list[np.ndarray]:
        """W H, S and W D."""
        zero = np.zeros(self.W.shape[:3])
        flux, offset = self.read(solution) if solution else (zero, 0.0)
        if t is None:
            return [flux, zero, flux]
        S = np.tensordot(t @ self.differences.T, self.table, (1, 2)) + offset
        return [flux, S, flux - np.einsum("sqab,sqb->sqa", self.W, S)]


class LayerEnergy:
    """The sum of the three. The arguments are those of `Energy`, with layers of the system."""

    def __init__(
        self, system: System, layers: Layers, cells: np.ndarray | None, degree: int | None
    ) -> None:
        self._rows = np.isin(layers.cells, layers.cells if cells is None else cells)
        chosen = layers.cells[self._rows]
        self._places = chosen if cells is None else np.searchsorted(cells, chosen)
        self._springs = _springs(system, layers, degree or system.elements.order + 1, bool(degree))

    def add_products(self, first: Fields, second: Fields, results: np.ndarray) -> None:
        """See `Energy.products`."""
        for spring in self._springs:
            one = spring.fields(first.solution, first.t)
            other = one if second is first else spring.fields(second.solution, second.t)
            middles = spring.inverse, spring.W, spring.inverse
            for sums, a, M, b in zip(results, one, middles, other, strict=True):
                products = np.einsum("sqa,sqab,sqb->sq", a, M, b) @ spring.weights
                np.add.at(sums, self._places, products[self._rows])

    def residuals(self, solution: Discrete | None, t: np.ndarray) -> np.ndarray:
        """By owned slot, those of the equations for the t with the least ‖D‖."""
        sums = np.zeros(t.shape)
        for spring in self._springs:
            weighted = spring.fields(solution, t)[2] * spring.weights[:, None]
            sums += np.tensordot(weighted, spring.table) @ spring.differences
        return sums

    def matrices(self) -> np.ndarray:
        """The matrix of those equations in each owned slot."""
        sums: Any = 0.0
        for differences, table, weights, W, *_ in self._springs:
            products = np.einsum("q,qai,qbj->qabij", weights, table, table)
            sums = sums + differences.T @ np.tensordot(W, products, 3) @ differences
        return sums


def _springs(system: System, layers: Layers, degree: int, is_rough: bool) -> list[_Spring]:
    """For potentials of a degree. If `is_rough`, each W gives way to a constant above it."""
    dim, on_ridges = system.mesh.dim, nodes_on_facets(system.mesh.dim - 1, degree)
    facet, rim = element("Lagrange", dim - 1, degree), ridge_rule(system.elements)
    points, weights = quadrature(dim - 1, 2 * degree) if is_rough else layers.rule
    unit = np.eye(2 * facet.dim + on_ridges.size)
    s, p, junctions = np.split(unit, [facet.dim, 2 * facet.dim])

    def spring(*parts: Any) -> _Spring:
        differences, table, weights, W, inverse, read = parts
        if is_rough:  # for positive definite matrices, W ≤ tr(M⁻¹ W) M
            means = W.mean(axis=1, keepdims=True)
            ratios = np.einsum("sqab,sqba->sq", inverses(means), W).max(axis=1, initial=0)
            W = (means.T * ratios * (1 + layers.shares)).T.repeat(len(weights), axis=1)
            inverse = inverses(W)
        return _Spring(differences, table, weights, W, inverse, read)

    r = layers.resistances[: layers.count, :, None, None]
    W, read = inverses(r) * ~layers.is_tied[:, None, None, None], partial(_across, system, layers)
    springs = [spring(s - p, basis(facet, points)[:, None], weights, W, r, read)]
    if layers.ridges is None:
        return springs
    C, read = layers.conductivities, partial(_along, system, layers)
    slopes = facet.basix_element.tabulate(1, points)[1:, ..., 0].transpose(1, 0, 2)
    springs.append(spring(p[:1] - p, slopes, weights, C, inverses(C), read))
    table = basis(element("Lagrange", 1, degree), rim.points) if dim == 3 else np.eye(1)
    for i, own in enumerate(np.split(junctions, dim) if layers.ridges.junctions.any() else ()):
        rho, read = layers.ridges.junctions[:, i, :, None, None], partial(_leaving, layers, i)
        parts = p[on_ridges[i]] - own, table[:, None], rim.weights
        springs.append(spring(*parts, inverses(rho), rho, read))
    return springs


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Those of positive definite matrices, and zero for zero."""
    is_zero = matrices[..., :1, :1] == 0
    if matrices.shape[-1] == 1:
        return ~is_zero / (matrices + is_zero)
    return ~is_zero * np.linalg.inv(matrices + is_zero * np.eye(matrices.shape[-1]))


def _across(system: System, layers: Layers, solution: Discrete) -> tuple[np.ndarray, float]:
    outflows = outflows_of(system.mesh, system.elements, layers.owned, solution.flux)
    return (outflows @ traces(system.elements, layers.degree).values.T)[..., None], 0.0


def _along(system: System, layers: Layers, solution: Discrete) -> tuple[np.ndarray, Any]:
    assert solution.along is not None
    force = solution.load.force
    b = 0.0 if force is None else layers.drives(system.mesh, force)
    return np.tensordot(solution.along, layers.conduit.values, (1, 2)), b


def _leaving(layers: Layers, ridge: int, solution: Discrete) -> tuple[np.ndarray, float]:
    assert solution.along is not None
    outflows = layers.outflows(solution.along)[:, ridge]
    return (outflows @ layers.conduit.on_ridge.T)[..., None], 0.0
