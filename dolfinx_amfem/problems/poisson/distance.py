"""How far a flux is from −K(∇s − b) for a piecewise polynomial s, and the best s in each cell."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np

from dolfinx_amfem.core.native import load
from dolfinx_amfem.fem.reference import basis, element, quadrature
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .problem import Elements
from .samples import Samples


def distance_loops(elements: Elements, degree: int) -> SimpleNamespace:
    """The compiled loops for potentials of a degree."""
    size = element("DG", elements.dim, degree).dim
    return load("problems/poisson/distance.c", D=elements.dim, ND=size, NV=elements.flux.dim)


@cache
def _tables(elements: Elements, degree: int, rule_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of the potentials and the fluxes as (functions, points, dim), weighted."""
    points, weights = quadrature(elements.dim, rule_degree)
    roots = np.sqrt(weights / math.factorial(elements.dim))[:, None]
    gradients = element("DG", elements.dim, degree).basix_element.tabulate(1, points)[1:, ..., 0]
    fluxes = basis(elements.flux, points).transpose(1, 0, 2)
    return np.ascontiguousarray(gradients.T * roots), np.ascontiguousarray(fluxes * roots)


def pulled_back_force(
    mesh: OrderedMesh, samples: Samples, cells: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Jᵀb in some cells: the body force as a gradient on the reference cell."""
    assert samples.body_force is not None
    corners = mesh.x[mesh.cells[cells], : mesh.dim]
    return samples.body_force[cells] @ (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)


class Distance:
    """‖K^(−1/2)(σ + K(∇s − b))‖² on some cells.

    A potential s is given by a row of Lagrange coefficients for each of these cells. Its degree is
    by default one above the flux's order.
    """

    def __init__(
        self,
        mesh: OrderedMesh,
        samples: Samples,
        cells: np.ndarray | slice | None = None,
        degree: int | None = None,
    ) -> None:
        elements, dim = samples.elements, mesh.dim
        self._cells = slice(mesh.num_owned) if cells is None else cells
        self.degree = degree or elements.order + 1
        self._signs = np.sign(mesh.determinants[self._cells])[:, None]
        self._loops, self._elements = distance_loops(elements, self.degree), elements
        resistance = samples.resistance[self._cells]
        count, given, width = resistance.shape
        self._forces = np.zeros((count, 0, dim))
        if samples.body_force is not None:
            self._forces = pulled_back_force(mesh, samples, self._cells)
        varies = max(given, self._forces.shape[1]) > 1
        rule_degree = elements.data_degree if varies else 2 * max(self.degree - 1, elements.degree)
        self._roots = np.sqrt(quadrature(dim, rule_degree).weights / math.factorial(dim))
        self._gradients, self._fluxes = _tables(elements, self.degree, rule_degree)
        self._by_point = np.ascontiguousarray(self._gradients.transpose(1, 2, 0))
        self._metrics = np.empty((count, given, dim, dim))
        self._loops.gradient_metrics(
            count=count,
            cells=mesh.cells[self._cells],
            x=mesh.x,
            resistance=resistance,
            given=given,
            width=width,
            metrics=self._metrics,
        )
        self._common = {
            "count": count,
            "metrics": self._metrics,
            "given": given,
            "points": len(self._by_point),
        }

    def loads(self, flux: np.ndarray) -> np.ndarray:
        """(Kb − σ, ∇φ) for each basis function of each cell, from the rows of a flux."""
        coupling = np.einsum("iqa,jqa->ij", self._fluxes, self._gradients)
        loads = -self._signs * (flux[self._cells] @ coupling)
        if self._forces.shape[1]:
            driven = (self._metrics @ self._forces[..., None])[..., 0]
            tests = self._by_point * self._roots[:, None, None]
            loads += np.tensordot(driven, tests if driven.shape[1] > 1 else tests.sum(axis=0)[None])
        return loads

    def best_potentials(self, flux: np.ndarray, potential: np.ndarray) -> np.ndarray:
        """In each cell the closest potential that has the mean of the given one."""
        result = np.empty((len(self._signs), len(self._gradients)))
        self._loops.fit_potentials(
            gradients=self._by_point, loads=self.loads(flux), potentials=result, **self._common
        )
        dim = self._elements.dim
        points, weights = quadrature(dim, self.degree)
        means = potential[self._cells] @ (weights @ basis(self._elements.potential, points))
        means -= result @ (weights @ basis(element("DG", dim, self.degree), points))
        result += means[:, None]
        return result

    def squares(self, flux: np.ndarray | None, potentials: np.ndarray | None) -> np.ndarray:
        """The squared distance in each cell. Without s, that from zero: the flux's energy."""
        count = len(self._signs)
        flux = np.zeros((count, len(self._fluxes))) if flux is None else flux[self._cells]
        force_points = 0 if potentials is None else self._forces.shape[1]
        if potentials is None:
            potentials = np.zeros((count, len(self._gradients)))
        result = np.empty(count)
        self._loops.squared_distances(
            gradients=self._gradients,
            fluxes=self._fluxes,
            potentials=potentials,
            flux=self._signs * flux,
            force_points=force_points,
            forces=self._forces,
            roots=self._roots,
            squares=result,
            **self._common,
        )
        return np.maximum(result, 0)

    def stiffness_times(self, dofs: np.ndarray, s: np.ndarray) -> np.ndarray:
        """(K∇s, ∇φ) over these cells, for the basis φ that `dofs` numbers."""
        product = np.zeros(len(s))
        self._loops.apply_stiffness(
            gradients=self._by_point,
            transposed=self._gradients,
            dofs=dofs,
            s=s,
            product=product,
            **self._common,
        )
        return product

    def stiffness(self, diagonal: bool = False) -> np.ndarray:
        """The matrix (K∇φ_i, ∇φ_j) of each cell as a row, or just its diagonal."""
        count, given, dim, _ = self._metrics.shape
        formula = "iqa,iqb->qabi" if diagonal else "iqa,jqb->qabij"
        tensors = np.einsum(formula, self._gradients, self._gradients)
        tensors = tensors if given > 1 else tensors.sum(axis=0)
        return self._metrics.reshape(count, given * dim**2) @ tensors.reshape(given * dim**2, -1)
