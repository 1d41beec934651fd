"""The energy that the terms define, in which a mixed solution is held against a potential s.

Each term with an energy has a weight W and gives two fields: H from the mixed solution, and S from
s. For the exact solution they are equal, and D = H − S is their distance.

    permeability    W = K     H = −K⁻¹σ_h       S = ∇s − b
    reaction        W = c     H = u_h           S = s
    robin           W = h     H = σ_h·n / h     S = s − u_out

The layers have theirs in layer_energy.py.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .layer_energy import LayerEnergy
from .load import Discrete, Doubts, Fields
from .system import System


@dataclass
class Penalty:
    """A part of an energy in which S is s less an offset, summed over quadrature points.

    Its methods are those that `Energy` asks of each part.

    Attributes:
        rows: Its cells, as places among those of the `Energy`. None is repeated.
        table: The basis of s at the points.
        weights: W times the quadrature's weights, as (rows, points).
        read: From a solution to H and the offset at the points.
        facets: The boundary facet of each row, if the points lie on facets.
        is_fitted: Whether a row counts when s is chosen. It does not where s is fixed.
    """

    rows: np.ndarray
    table: np.ndarray
    weights: np.ndarray
    read: Callable[[Discrete], tuple[Any, Any]]
    facets: np.ndarray | None = None
    is_fitted: np.ndarray | None = None

    def __post_init__(self) -> None:
        is_fitted = self.is_fitted
        self._fitted = self.weights if is_fitted is None else self.weights * is_fitted[:, None]

    def add_products(self, first: Fields, second: Fields, results: np.ndarray) -> None:
        """See `Energy.products`."""
        H, S = self._fields(first)
        other_H, other_S = (H, S) if second is first else self._fields(second)
        pairs = (H, other_H), (S, other_S), (H - S, other_H - other_S)
        results[:, self.rows] += [(self.weights * a * b).sum(axis=1) for a, b in pairs]

    def add_loads(self, solution: Discrete, loads: np.ndarray) -> None:
        """See `Energy.loads`."""
        loads[self.rows] += (self._fitted * sum(self.read(solution))) @ self.table

    def add_times(self, dofs: np.ndarray, s: np.ndarray, product: np.ndarray) -> None:
        """See `Energy.times`."""
        weighted = self._fitted * (s[dofs[self.rows]] @ self.table.T)
        np.add.at(product, dofs[self.rows].ravel(), (weighted @ self.table).ravel())

    def add_matrices(self, matrices: np.ndarray, diagonal: bool, span: np.ndarray) -> None:
        """See `Energy.matrices`."""
        table = self.table @ span
        products = np.einsum("qi,qi->qi" if diagonal else "qi,qj->qij", table, table)
        matrices[self.rows] += self._fitted @ products.reshape(len(products), -1)

    def _fields(self, fields: Fields) -> tuple[Any, Any]:
        H, offset = self.read(fields.solution) if fields.solution else (0.0, 0.0)
        if fields.s is None:
            return H, 0.0
        S = fields.s[self.rows] @ self.table.T - offset
        if self.facets is not None and fields.is_pinned is not None:
            S[fields.is_pinned[self.facets]] = 0
        return H, S


class Energy:
    """The sum over the terms, on some cells. A potential has a row of coefficients for each.

    Args:
        system: The system.
        cells: Rising cells, by default the owned ones.
        degree: That of s, by default one above the flux's order. If it is given, each weight is
            replaced by a constant above it, and there are no solutions to measure.

    Attributes:
        layers: The part of the layers, if any. It has unknowns of its own, so `loads`, `times` and
            `matrices` leave it out.
    """

    def __init__(
        self, system: System, cells: np.ndarray | None = None, degree: int | None = None
    ) -> None:
        self._system, self._cells = system, cells
        self.degree = degree or system.elements.order + 1
        self._count = system.mesh.num_owned if cells is None else len(cells)
        self._size = math.comb(self.degree + system.mesh.dim, self.degree)
        self._terms = {term.name: term.energies(system, cells, degree) for term in system.terms}
        self._parts = [part for parts in self._terms.values() for part in parts]
        self.layers = next((part for part in self._parts if isinstance(part, LayerEnergy)), None)
        self._in_cells = [part for part in self._parts if part is not self.layers]

    def products(self, first: Fields, second: Fields) -> np.ndarray:
        """Three rows, with (WH, H'), (WS, S') and (WD, D') in each cell."""
        results = np.zeros((3, self._count))
        for part in self._parts:
            part.add_products(first, second, results)
        return results

    def examine(self, fields: Fields) -> tuple[np.ndarray, Doubts]:
        """The `products` of fields with themselves for all owned cells, and all their doubts."""
        mesh, squares = self._system.mesh, {}
        for name, parts in self._terms.items():
            if parts:
                results, squares[name] = np.zeros((3, self._count)), np.zeros((3, len(mesh.cells)))
                for part in parts:
                    part.add_products(fields, fields, results)
                rows = slice(self._count) if self._cells is None else self._cells
                squares[name][:, rows] = results.clip(0)
        sums = np.sum([*squares.values()], axis=0)[:, : mesh.num_owned]
        return sums, find_doubts(self._system, fields, squares)

    def loads(self, solution: Discrete) -> np.ndarray:
        """In each cell, the right-hand side of the equations for the s with the least ‖D‖."""
        loads = np.zeros((self._count, self._size))
        for part in self._in_cells:
            part.add_loads(solution, loads)
        return loads

    def times(self, dofs: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Their matrix times a vector, for the basis that `dofs` numbers."""
        product = np.zeros(len(s))
        for part in self._in_cells:
            part.add_times(dofs, s, product)
        return product

    def matrices(self, diagonal: bool = False, span: np.ndarray | None = None) -> np.ndarray:
        """That matrix in each cell as a row, or just its diagonal.

        With `span`, it is that of the functions whose coefficients are its columns.
        """
        span = np.eye(self._size) if span is None else span
        matrices = np.zeros((self._count, span.shape[1] ** (1 if diagonal else 2)))
        for part in self._in_cells:
            part.add_matrices(matrices, diagonal, span)
        return matrices


def find_doubts(system: System, fields: Fields, squares: Mapping[str, np.ndarray]) -> Doubts:
    """Those of a solution's load and of all terms; see `Term.add_doubts` for the arguments."""
    assert fields.solution is not None
    doubts = fields.solution.load.doubts.scaled(1.0)
    for term in system.terms:
        term.add_doubts(system, fields, squares.get(term.name), doubts)
    return doubts
