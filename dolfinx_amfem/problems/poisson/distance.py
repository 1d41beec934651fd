"""How far a flux is from −K(∇s − b) for a piecewise polynomial s, and the best s in each cell."""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from dolfinx_amfem.core.native import load
from dolfinx_amfem.fem.reference import basis, element, quadrature
from dolfinx_amfem.fem.tabulated import Tabulated, by_variation

from .elements import Elements
from .load import Discrete, Fields
from .medium import Medium
from .system import System


def distance_loops(elements: Elements, degree: int) -> SimpleNamespace:
    """The compiled loops for potentials of a degree."""
    size = element("DG", elements.dim, degree).dim
    return load("problems/poisson/distance.c", D=elements.dim, ND=size, NV=elements.flux.dim)


@cache
def weighted_bases(elements: Elements, degree: int, varies: bool) -> SimpleNamespace:
    """The bases of distance.c for potentials of a degree, at the data's rule or an exact one."""
    exact = 2 * max(degree - 1, elements.degree)
    points, weights = quadrature(elements.dim, elements.data_degree if varies else exact)
    roots = np.sqrt(weights / math.factorial(elements.dim))
    gradients = element("DG", elements.dim, degree).basix_element.tabulate(1, points)[1:, ..., 0]
    gradients = gradients.T * roots[:, None]
    fluxes = basis(elements.flux, points).transpose(1, 0, 2) * roots[:, None]
    fewest = gradients
    if not varies:  # an orthonormal basis of the gradients' entries serves as fewer points
        count = math.comb(degree - 1 + elements.dim, elements.dim)
        span = np.linalg.svd(np.hstack([*gradients]), full_matrices=False)[0][:, :count]
        fewest = span.T @ gradients
    a, b = np.tril_indices(elements.dim)
    products = np.einsum("iqa,jqb->abij", gradients, gradients)
    return SimpleNamespace(
        roots=roots,
        gradients=_padded(gradients),
        fluxes=_padded(fluxes),
        coupling=np.einsum("iqa,jqa->ij", fluxes, gradients),
        fewest=_padded(fewest),
        by_point=_padded(fewest.transpose(1, 2, 0)),
        tensors=np.ascontiguousarray(products[a, b] + (a != b)[:, None, None] * products[b, a]),
    )


def _padded(table: np.ndarray) -> np.ndarray:
    """A contiguous copy, with zeros past its end for `combine` in distance.c to read."""
    return np.append(table, np.zeros(12))[: table.size].reshape(table.shape)


class Distance:
    """‖K^(−1/2)(σ + K(∇s − b))‖² on some cells: the permeability's part of an `Energy`.

    Args:
        system: The system.
        cells: Rising cells, by default the owned ones. A potential s has a row for each of them.
        degree: That of s, by default one above the flux's order.
        medium: The K to measure with, by default the system's.
    """

    def __init__(
        self,
        system: System,
        cells: np.ndarray | None = None,
        degree: int | None = None,
        medium: Medium | None = None,
    ) -> None:
        self._elements, self._geometry = system.elements, system.mesh.geometry
        self._rows = slice(system.mesh.num_owned) if cells is None else cells
        self._cells = np.arange(system.mesh.num_owned) if cells is None else cells
        self.degree, self._medium = degree or self._elements.order + 1, medium or system.medium
        self._loops = distance_loops(self._elements, self.degree)

    def squares(self, flux: np.ndarray) -> np.ndarray:
        """The energy of a flux in each cell."""
        results = np.zeros((3, len(self._cells)))
        self._add_products([(flux, None, None)], results)
        return results[0].clip(0)

    def spreads(self, fields: Fields) -> np.ndarray:
        """∫e eᵀ in each cell as a row, where e = K⁻¹σ + ∇s − b."""
        results = np.zeros((3 + self._geometry.dim**2, len(self._cells)))
        self.add_products(fields, fields, results)
        return results[3:].T

    def add_products(self, first: Fields, second: Fields, results: np.ndarray) -> None:
        """See `Energy.products`."""
        sides = [
            (solution and solution.flux, s, solution and s is not None and solution.load.force)
            for solution, s, *_ in ([first] if first is second else [first, second])
        ]
        self._add_products(sides, results)

    def add_loads(self, solution: Discrete, loads: np.ndarray) -> None:
        """Add (Kb − σ, ∇φ) for each basis function of each cell."""
        coupling = weighted_bases(self._elements, self.degree, False).coupling
        signs = np.sign(self._geometry.determinants[self._rows])[:, None]
        loads -= signs * (solution.flux[self._rows] @ coupling)
        if solution.load.force is None:
            return
        for places, cells, bases, (K, b) in self._groups(solution.load.force):
            driven = self._metrics(cells, K) @ (b @ self._geometry.jacobians(cells))[..., None]
            tests = bases.gradients.transpose(1, 2, 0) * bases.roots[:, None, None]
            tests = tests if driven.shape[1] > 1 else tests.sum(axis=0)[None]
            loads[places] += np.tensordot(driven[..., 0], tests)

    def add_times(self, dofs: np.ndarray, s: np.ndarray, product: np.ndarray) -> None:
        """Add (K∇s, ∇φ) over these cells, for the basis φ that `dofs` numbers."""
        for bases, common in self._stiffness:
            self._loops.apply_stiffness(
                transposed=bases.fewest, dofs=dofs, s=s, product=product, **common
            )

    def add_matrices(self, matrices: np.ndarray, diagonal: bool, span: np.ndarray) -> None:
        """Add the matrices (K∇φ_i, ∇φ_j); see `Energy.matrices`."""
        formula = "iqa,iqb->qabi" if diagonal else "iqa,jqb->qabij"
        for bases, common in self._stiffness:
            gradients = np.tensordot(span, bases.fewest, (0, 0))
            metrics, tensors = common["metrics"], np.einsum(formula, gradients, gradients)
            tensors = tensors if common["given"] > 1 else tensors.sum(axis=0)
            tensors = tensors.reshape(-1, matrices.shape[1])
            rows = slice(None) if len(metrics) == len(matrices) else common["places"]
            matrices[rows] += metrics.reshape(len(metrics), len(tensors)) @ tensors

    def best_potentials(self, solution: Discrete) -> np.ndarray:
        """In each cell the potential that is closest to the flux and has the mean of u_h."""
        broken = element("DG", self._elements.dim, self.degree)
        result, loads = (np.zeros((len(self._cells), broken.dim)) for _ in range(2))
        self.add_loads(solution, loads)
        for bases, common in self._stiffness:
            self._loops.fit_potentials(
                tensors=bases.tensors, loads=loads, potentials=result, **common
            )
        points, weights = quadrature(self._elements.dim, self.degree)
        means = solution.potential[self._rows] @ (weights @ basis(self._elements.potential, points))
        result += (means - result @ (weights @ basis(broken, points)))[:, None]
        return result

    def _groups(self, *data: Tabulated) -> Iterator[tuple[Any, ...]]:
        """The cells in which K and the data are constant, and the others, each with its rule."""
        for places, _, varies, values in by_variation(self._rows, self._medium.permeability, *data):
            places = np.arange(len(self._cells))[places]
            bases = weighted_bases(self._elements, self.degree, varies)
            yield places, self._cells[places], bases, [*map(np.ascontiguousarray, values)]

    def _metrics(self, cells: np.ndarray, K: np.ndarray) -> np.ndarray:
        (count, given, width), geometry = K.shape, self._geometry
        metrics = np.empty((count, given, geometry.dim, geometry.dim))
        sizes = {"count": count, "given": given, "width": width}
        self._loops.gradient_metrics(
            cells=cells, nodes=geometry.nodes, x=geometry.x, K=K, metrics=metrics, **sizes
        )
        return metrics

    @cached_property
    def _stiffness(self) -> list[tuple[SimpleNamespace, dict[str, Any]]]:
        """For each group its bases, and the arguments that the loops of the stiffness share."""
        groups = []
        for places, cells, bases, (K,) in self._groups():
            sizes = {"count": len(K), "given": K.shape[1], "points": len(bases.by_point)}
            arrays = {"places": places, "metrics": self._metrics(cells, K)}
            groups.append((bases, sizes | arrays | {"gradients": bases.by_point}))
        return groups

    def _add_products(self, sides: list[tuple[Any, Any, Any]], results: np.ndarray) -> None:
        """Each side has a flux, a potential and a force, any of which may be absent."""
        rows = [[a if a is None else np.ascontiguousarray(a) for a in side[:2]] for side in sides]
        forced = [i for i, side in enumerate(sides) if side[2]]
        data = [self._medium.resistance, *(sides[i][2] for i in forced)]
        for places, cells, bases, (K, R, *forces) in self._groups(*data):
            arrays = np.zeros((len(sides), 4), np.int64)
            arrays[:, :2] = [[0 if a is None else a.ctypes.data for a in pair] for pair in rows]
            for side, b in zip(forced, forces, strict=True):
                arrays[side, 2:] = b.ctypes.data, b.shape[1]
            self._loops.add_products(
                count=len(cells),
                cells=cells,
                places=places,
                nodes=self._geometry.nodes,
                x=self._geometry.x,
                K=K,
                R=R,
                given=K.shape[1],
                width=K.shape[2],
                points=len(bases.roots),
                roots=bases.roots,
                gradients=bases.gradients,
                fluxes=bases.fluxes,
                sides=len(sides),
                arrays=arrays,
                spread=len(results) > 3,
                stride=results.shape[1],
                results=results,
            )
