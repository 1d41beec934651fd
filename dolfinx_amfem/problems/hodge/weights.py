"""The inner products of forms on the straight cells, for a bent domain and for materials.

The map F to the true domain commutes with d, so it changes the inner products alone. With
J = det DF and a material M, a form and its inner product (Wu, v) pull back as

    proxy            pulled back    W
    value            u              J M
    covariant        DFᵀ u          J DF⁻¹ M DF⁻ᵀ
    contravariant    J DF⁻¹ u       DFᵀ M DF / J
    density          J u            M / J

DOLFINx's Piola maps do the same on curved cells, so a form has the same coefficients on both
meshes. Its DG functions are values and not densities, so the unknown n-forms are values here too.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.reference import basis, element, projection, quadrature, sample_element
from dolfinx_amfem.mesh.state import State

from .calculus import Proxy
from .materials import Material

_POINTS_AT_ONCE = 2**16
_SMOOTH = 0.1  # a weight that is further from its polynomial, relative to its size, is rough


class Weight:
    """One W on the owned and ghost cells. Making it is collective.

    Args:
        state: The mesh and its map.
        proxy: The kind of form that it multiplies.
        degree: That of the quadrature at whose points it is sampled where it varies.
        material: M at those points; None for 1.

    Attributes:
        is_varying: Whether it varies within each cell.
        varies: Whether it does so on any rank.
        is_one: Whether there is neither a map nor a material.
    """

    def __init__(self, state: State, proxy: Proxy, degree: int, material: Material | None) -> None:
        self._mesh, self._bend, self._proxy = state.mesh, state.bend, proxy
        self.degree, self.is_one = degree, not (state.bend or material)
        self.material = material or Material.of_sizes(np.broadcast_to(1.0, len(state.mesh.cells)))
        self.is_varying = np.zeros(len(state.mesh.cells), bool)
        self.is_varying[self.material.table.varying] = True
        if state.bend:
            self.is_varying |= state.bend.is_bent
        self.varies = not self.is_one and anywhere(state.mesh.comm, self.is_varying)

    def element(self, is_sampled: bool) -> Any:
        """The element of `rows`; None if they are all 1."""
        if is_sampled:
            return sample_element(self._mesh.dim, self.degree, self._shape(True))
        return None if self.is_one else element("DG", self._mesh.dim, 0, self._shape(False) or None)

    def rows(self, cells: np.ndarray, is_sampled: bool) -> np.ndarray:
        """W as (cells, points, entries). If not `is_sampled` it is M's mean, as at one point."""
        table, dim = self.material.table, self._mesh.dim
        if not is_sampled:
            return table.means[cells, None]
        points = quadrature(dim, self.degree).points
        M = table.at(cells) if len(table.varying) else table.means[cells, None]
        W = np.empty((len(cells), len(points), dim**2 if self._shape(True) else 1))
        W[:] = M if M.shape[2] == W.shape[2] else M * np.eye(dim).ravel()
        if self._bend:
            for some in in_parts(np.flatnonzero(self._bend.is_bent[cells]), len(points)):
                DF = self._bend.derivatives(cells[some], points)
                W[some] = _pulled_back_weight(self._proxy, DF, M[some])
        return W

    def parts(self, count: int) -> Iterator[tuple[np.ndarray, bool]]:
        """The first `count` cells in two groups, each with whether W must be sampled there."""
        yield np.flatnonzero(~self.is_varying[:count]), False
        if self.varies:
            yield np.flatnonzero(self.is_varying[:count]), True

    def polynomials(self, degree: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """W in broken polynomials, which can be differentiated.

        Returns:
            Their element, of this `degree` if W varies; their rows; and for each cell their
            squared distance from W, relative to W.
        """
        dim, cells = self._mesh.dim, np.arange(len(self.is_varying))
        if not self.varies:
            return self.element(False), self.rows(cells, False), np.zeros(len(cells))
        points, weights = quadrature(dim, self.degree)
        table, shape = basis(element("DG", dim, degree), points), self._shape(True)
        rows = np.empty((len(cells), table.shape[1], dim**2 if shape else 1))
        misfits = self.material.doubts.clip(0, 1) ** 2
        for some in in_parts(cells, len(points)):
            W = self.rows(some, True)
            rows[some], means = projection(table, weights).T @ W, weights @ W
            squares = ((table @ rows[some] - W) ** 2).sum(axis=2) @ weights / (means**2).sum(axis=1)
            rows[some[squares > _SMOOTH**2]] = means[squares > _SMOOTH**2, None]
            misfits[some] += squares
        return element("DG", dim, degree, shape or None), rows, misfits

    def _shape(self, is_sampled: bool) -> tuple[int, ...]:
        is_turned = is_sampled and self._bend and self._proxy in ("covariant", "contravariant")
        return (self._mesh.dim,) * 2 if is_turned or self._is_matrix else ()

    @cached_property
    def _is_matrix(self) -> bool:
        return self.material.table.means.shape[1] > 1


class Weights(dict[Proxy, Weight]):
    """The weights of one mesh by proxy, for a quadrature's `degree`. A look-up is collective."""

    def __init__(
        self, state: State, degree: int, materials: Mapping[Proxy, Material] | None = None
    ) -> None:
        self._weight = lambda proxy: Weight(state, proxy, degree, (materials or {}).get(proxy))

    def __missing__(self, proxy: Proxy) -> Weight:
        return self.setdefault(proxy, self._weight(proxy))


def in_parts(cells: np.ndarray, points: int) -> list[np.ndarray]:
    """The cells in groups whose values at so many points each stay in the processor's cache."""
    return np.array_split(cells, len(cells) * points // _POINTS_AT_ONCE + 1)


def pulled_back(proxy: Proxy, DF: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `values` (..., components) of a form of this `proxy`, for a map's derivatives `DF`."""
    if proxy == "value":
        return values
    if proxy == "density":
        return determinants(DF)[..., None] * values
    matrices = DF.swapaxes(-1, -2) if proxy == "covariant" else adjugates(DF)
    return (matrices @ values[..., None])[..., 0]


def adjugates(matrices: np.ndarray) -> np.ndarray:
    """The inverses of 2 × 2 or 3 × 3 matrices, times their determinants."""
    columns = matrices.swapaxes(-1, -2)
    if matrices.shape[-1] == 2:
        return columns[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return np.cross(columns[..., [1, 2, 0], :], columns[..., [2, 0, 1], :])


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Those of 2 × 2 or 3 × 3 matrices, several times as quickly as by LAPACK."""
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    normals = np.cross(matrices[..., 0, :], matrices[..., 1, :])
    return np.einsum("...i,...i", normals, matrices[..., 2, :])


def _pulled_back_weight(proxy: Proxy, DF: np.ndarray, M: np.ndarray) -> np.ndarray:
    J = determinants(DF)[..., None]
    if proxy in ("value", "density"):
        return M * J if proxy == "value" else M / J
    A = adjugates(DF) if proxy == "covariant" else DF.swapaxes(-1, -2)
    AM = A * M[..., None] if M.shape[2] == 1 else A @ M.reshape(*M.shape[:2], *DF.shape[2:])
    return (AM @ A.swapaxes(-1, -2)).reshape(*DF.shape[:2], DF.shape[2] ** 2) / J
