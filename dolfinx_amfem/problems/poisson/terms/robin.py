"""The condition σ·n = h (u − u_out)."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from dolfinx_amfem.fem.data import frozen, pieces
from dolfinx_amfem.fem.lattices import beyond_polynomial
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.reference import element, quadrature
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.energy import Penalty
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System, facet_basis
from dolfinx_amfem.problems.poisson.traces import traces

from .base import Term, facet_moments
from .potentials import doubt_potentials, read_potentials
from .weights import as_weight, refuse_negative_numbers


class Robin(Term):
    """For each tag a pair (h, u_out). Where h = 0 there is no flow."""

    name = "robin"

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Both take any kind of data."""
        if given is None:
            return None
        if not isinstance(given, Mapping) or not all(
            isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
            for pair in given.values()
        ):
            raise TypeError("robin must be a dict of pairs by tag, such as {'wall': (h, u_out)}.")
        h, outside = (frozen(cls.name, {t: pair[i] for t, pair in given.items()}) for i in (0, 1))
        refuse_negative_numbers([(f"The h of {label}", v) for _, label, v in pieces(cls.name, h)])
        return MappingProxyType({tag: (h[tag], outside[tag]) for tag in given})

    def claims(self) -> list[tuple[Any, str, Any]]:
        """Its tags."""
        return pieces(self.name, self.data)

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Where h > 0 it anchors the potential."""

        def near(row: int) -> str:
            return system.mesh.geometry.near_facet(system.slots[row])

        reading = sampler.on_boundary(self._pieces(0), is_divisor=True, kind=Kind.DENSITY)
        self._h = h = as_weight(system.mesh.comm, "The h of robin", reading, near, True)
        system.transfers += h.table
        system.anchors += system.by_cell(system.areas * h.table.means)
        system.is_rough[system.cells[h.rows[h.is_rough]]] = True
        # The quadrature of (σ_h·n − h S)² / h is exact only as far as 1/h is a polynomial.
        inverses = [
            1 / part[~h.is_rough] for part in (reading.table.values, reading.further[..., 0])
        ]
        self._steepness = np.zeros(len(h.rows))
        self._steepness[~h.is_rough] = 2 * beyond_polynomial(
            system.mesh.dim - 1, system.elements.data_degree, True, system.elements.spare, *inverses
        )
        read_potentials(sampler, system, load, self._pieces(1), is_held=False)

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """The inverse of ∫σ·n τ·n / h, which takes the outflow to the moments of u − u_out."""
        rows, on_facet = np.flatnonzero(self._h.table.means), traces(system.elements)
        resistances = 1 / (self._h.table.at(rows) * system.areas[rows, None])
        films = np.einsum("fq,qi,qj->fij", resistances, on_facet.moments, on_facet.values)
        blocks.springs.append((rows, np.linalg.inv(films)))

    def energies(self, system: System, cells: np.ndarray | None, degree: int | None) -> list[Any]:
        """‖√h (σ_h·n / h − (s − u_out))‖², with one part for each local facet."""
        dim, h, is_stiff, parts = system.mesh.dim, self._h.table, system.is_stiff, []
        broken = element("DG", dim, degree or system.elements.order + 1)
        points, weights = quadrature(dim - 1, 2 * degree) if degree else system.elements.facet_rule
        is_inside = (
            system.mesh.is_owned(system.slots) if cells is None else np.isin(system.cells, cells)
        )
        for facet in range(dim + 1):
            rows = np.flatnonzero((system.slots % (dim + 1) == facet) & is_inside & (h.means > 0))
            places = (
                system.cells[rows] if cells is None else np.searchsorted(cells, system.cells[rows])
            )
            values = system.areas[rows, None] * (h.largest()[rows, None] if degree else h.at(rows))
            table, read = facet_basis(broken, points, facet), partial(_fields, system, rows)
            parts.append(Penalty(places, table, values * weights, read, rows, ~is_stiff[rows]))
        return parts

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """Those of a `Weight`, and what the samples miss of u_out."""
        assert fields.solution is not None
        h = self._h
        doubt_potentials(system, fields.solution.load, doubts, self.rows(system))
        if len(h.rows) == 0:
            return
        system.doubt_flows(doubts, h.rows, *h.unbalanced(system.drops(fields.solution)[h.rows]))
        if squares is not None:
            shares, steepness = (system.by_cell(v, h.rows) for v in (h.shares, self._steepness))
            gaps = (shares + steepness) * squares[2]
            doubts.excess += gaps
            doubts.pairing += shares * squares[1] + gaps / 2 * (fields.s is not None)

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """The values of both, and its facets."""
        return {self.name: [v for i in (0, 1) for v in facet_moments(sampler, self._pieces(i))]}

    def _pieces(self, i: int) -> list[Piece]:
        return [(f"{label}[{i}]", pair[i], slots) for label, pair, slots in self.covered]


def _fields(system: System, rows: np.ndarray, solution: Discrete) -> tuple[np.ndarray, np.ndarray]:
    return system.drops(solution)[rows], solution.load.potentials.at(rows)
