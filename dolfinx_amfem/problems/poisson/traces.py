"""Normal traces of the flux element.

On a facet F the *outflow* of a cell has coefficients o with |F| σ·n = Σ o_i ψ_i, and a potential
λ has the *moments* mean(λ ψ_i). The ψ_i are the same from both sides on an ordered mesh.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.fem.reference import barycentric, basis, on_facet, projection, quadrature
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .elements import Elements


class Traces(NamedTuple):
    """The trace basis at the points of a rule.

    Attributes:
        values: ψ as (points, functions).
        signs: The outflow per flux coefficient on each local facet of the reference cell.
        moments: From values at the points to moments.
        coefficients: From values at the points to the coefficients of their projection.
        of_corners: The moments of the facet's linear functions, as (functions, corners).
    """

    values: np.ndarray
    signs: np.ndarray
    moments: np.ndarray
    coefficients: np.ndarray
    of_corners: np.ndarray

    @property
    def size(self) -> int:
        """The number of functions on one facet."""
        return self.values.shape[1]

    @property
    def of_one(self) -> np.ndarray:
        """The moments of the constant 1, which also turn an outflow into a flow rate."""
        return self.moments.sum(axis=0)


@cache
def traces(elements: Elements, degree: int | None = None) -> Traces:
    """The trace basis at the facet rule of a degree; by default that of the boundary data."""
    dim = elements.dim
    points, weights = quadrature(dim - 1, elements.data_degree if degree is None else degree)
    normals = np.vstack([np.ones(dim), -np.eye(dim)]) / math.factorial(dim - 1)  # times area
    on_facets = [
        basis(elements.flux, on_facet(points, facet))[:, dofs] @ normals[facet]
        for facet, dofs in enumerate(elements.flux.entity_dofs[dim - 1])
    ]
    values = on_facets[0]
    signs = np.sign([np.vdot(values, other) for other in on_facets])
    moments = values * weights[:, None]
    of_corners = moments.T @ barycentric(points)
    of_corners[np.abs(of_corners) < 1e-12] = 0
    return Traces(values, signs, moments, projection(values, weights), of_corners)


def flux_signs(mesh: OrderedMesh, elements: Elements, slots: np.ndarray) -> np.ndarray:
    """The outflow per flux coefficient in each slot, as a column."""
    cells, facets = np.divmod(slots, mesh.dim + 1)
    return (np.sign(mesh.geometry.determinants[cells]) * traces(elements).signs[facets])[:, None]


def outflows_of(
    mesh: OrderedMesh, elements: Elements, slots: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    """The outflows through some slots, of a flux that has a row for each cell."""
    return flux_signs(mesh, elements, slots) * flux[flux_entries(elements, slots)]


def flux_entries(elements: Elements, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the coefficients of each slot stand in the rows of a flux."""
    cells, facets = np.divmod(slots, elements.dim + 1)
    size = traces(elements).size
    return cells[:, None], size * facets[:, None] + np.arange(size)
