"""Discrete forms as rows of coefficients for the owned straight cells, and their values.

Rows need no function space, so a field passes from mesh to mesh for the price of its values.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import basis, element, quadrature
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.geometry import Cells
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .calculus import Complex, Proxy
from .weights import adjugates


class Kind(NamedTuple):
    """The functions of an element, or their derivatives.

    Attributes:
        proxy: How their values map from the reference cell.
        derivative: "grad", "curl" or "div"; None for the functions themselves.
    """

    element: Any
    proxy: Proxy
    derivative: str | None = None

    def table(self, points: np.ndarray) -> np.ndarray:
        """The basis on the reference cell, as (functions, points, components)."""
        if self.derivative:
            return derivatives(self.derivative, self.element, points).T
        return self.element.basix_element.tabulate(0, points)[0].swapaxes(0, 1)

    def maps(self, mesh: OrderedMesh, cells: Cells) -> np.ndarray:
        """For these `cells` of `mesh`, the matrices that take a row vector from the reference."""
        scales = 1 / mesh.geometry.determinants[cells, None, None]
        if self.proxy in ("value", "density"):
            return scales if self.proxy == "density" else np.ones_like(scales)
        J = mesh.geometry.jacobians(cells)
        return scales * (adjugates(J) if self.proxy == "covariant" else J.swapaxes(1, 2))

    def values(
        self, mesh: OrderedMesh, rows: np.ndarray, points: np.ndarray, cells: Cells | None = None
    ) -> np.ndarray:
        """Those of `rows` at reference `points`, in the owned or the given `cells` of `mesh`."""
        cells = slice(mesh.num_owned) if cells is None else cells
        return np.tensordot(rows[cells], self.table(points), 1) @ self.maps(mesh, cells)

    def products(self, mesh: OrderedMesh, cells: np.ndarray, W: np.ndarray) -> np.ndarray:
        """The matrix (Wu, v) in each of the `cells` of `mesh`, for a constant `W` (cells, entries).

        It is a sum of a few reference matrices, which is far quicker than a quadrature.
        """
        maps = self.maps(mesh, cells)
        weighted = maps * W[..., None] if W.shape[1] == 1 else maps @ W.reshape(maps.shape)
        metrics = mesh.geometry.volumes[cells, None, None] * weighted @ maps.swapaxes(1, 2)
        return np.tensordot(metrics, _reference_products(self), 2)

    @property
    def nodes(self) -> np.ndarray:
        """The reference points whose values `interpolated` takes."""
        return self.element.basix_element.points

    def interpolated(self, mesh: OrderedMesh, values: np.ndarray) -> np.ndarray:
        """The rows for `values` (cells, nodes or 1, components) in the owned cells of `mesh`."""
        J, owned = mesh.geometry.jacobians(slice(mesh.num_owned)), mesh.num_owned
        pulled = values @ (J if self.proxy == "covariant" else adjugates(J).swapaxes(1, 2))
        pulled = np.broadcast_to(pulled, (owned, *self.nodes.shape)).swapaxes(1, 2)
        matrix = self.element.basix_element.interpolation_matrix
        return pulled.reshape(owned, matrix.shape[1]) @ matrix.T

    def from_kind(self, other: "Kind", rows: np.ndarray) -> np.ndarray:
        """The rows for those of an `other` kind, whose functions lie among these."""
        return rows @ _embedding(other, self)

    def carried(self, rows: np.ndarray, coarse: OrderedMesh, domain: Domain) -> np.ndarray:
        """The `rows` of a `coarse` mesh, on a `domain` that comes from it. Collective."""
        if (mesh := state_of(domain).mesh) is coarse:
            return rows
        degree = self.element.embedded_superdegree
        values = self.values(coarse, rows, broken(mesh.dim, degree).nodes)
        field = Polynomials(coarse.mesh, degree, values)
        return self.interpolated(
            mesh, field.evaluate(domain, np.arange(mesh.num_owned), self.nodes)
        )


def derivatives(name: str, element: Any, points: np.ndarray) -> np.ndarray:
    """The derivative `name` of an `element` at `points`: (components, points, functions)."""
    slopes = element.basix_element.tabulate(1, points)[1:]
    if name == "grad":
        return slopes[..., 0]
    if name == "div":
        return np.einsum("ipfi->pf", slopes)[None]
    if len(slopes) == 3:
        return np.array([slopes[i - 2, ..., i - 1] - slopes[i - 1, ..., i - 2] for i in range(3)])
    if slopes.shape[-1] == 1:
        return np.array([slopes[1, ..., 0], -slopes[0, ..., 0]])
    return np.array([slopes[0, ..., 1] - slopes[1, ..., 0]])


def kind_of(forms: Complex, j: int, is_derivative: bool = False) -> Kind:
    """The `j`-forms of `forms`, or if `is_derivative` their derivatives."""
    if is_derivative:
        return Kind(forms.element(j), forms.proxy(j + 1), forms.derivative(j))
    return Kind(forms.element(j), forms.unknown(j))


def field_forms(dim: int, degree: int) -> Complex:
    """The complex whose 1-forms are fields H, and whose 0-forms are their potentials."""
    return Complex(dim, 1, degree, "trimmed")


def flux_forms(dim: int, degree: int) -> Complex:
    """The complex whose (n − 1)-forms are fluxes B, and whose (n − 2)-forms are theirs."""
    return Complex(dim, dim, degree, "trimmed")


def broken(dim: int, degree: int) -> Kind:
    """Broken polynomials, whose rows are their values at the nodes."""
    return Kind(element("DG", dim, degree), "value")


def resampled(rows: np.ndarray, kind: Kind, points: np.ndarray) -> np.ndarray:
    """The values at `points` of `rows` (cells, nodes, components) of a `broken` `kind`."""
    return basis(kind.element, points) @ rows


@cache
def _reference_products(kind: Kind) -> np.ndarray:
    dim, degree = kind.nodes.shape[1], kind.element.embedded_superdegree
    points, weights = quadrature(dim, 2 * degree)
    table = kind.table(points).transpose(2, 0, 1)
    return (table * weights)[:, None] @ table.swapaxes(1, 2)


@cache
def _embedding(source: Kind, target: Kind) -> np.ndarray:
    table = source.table(target.nodes).swapaxes(1, 2)
    matrix = table.reshape(len(table), -1) @ target.element.basix_element.interpolation_matrix.T
    return np.where(np.abs(matrix) < 1e-11, 0.0, matrix)
