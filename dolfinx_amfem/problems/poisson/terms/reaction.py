"""The reaction c u in div σ + c u = f."""

from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from ufl import avg, dot, dx, grad, jump, min_value, sqrt

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.data import frozen, pieces
from dolfinx_amfem.fem.forms import placeholder
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.reference import basis, element, quadrature
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.tabulated import by_variation
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.energy import Penalty
from dolfinx_amfem.problems.poisson.estimators.indicators import Indicators, Symbols
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.weak_form import WeakForm

from .base import Term, cell_moments, probe_cells
from .weights import as_weight, refuse_negative_numbers


class Reaction(Term):
    """Leakage, or the storage of a time step."""

    name = "reaction"

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Any kind of data, from zero up."""
        data = frozen(cls.name, given)
        refuse_negative_numbers([piece[1:] for piece in pieces(cls.name, data)])
        return data

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Where c > 0 it anchors the potential."""
        reading = sampler.in_cells(sampler.share_cells(self.name, self.data)[0], kind=Kind.DENSITY)
        geometry = system.mesh.geometry
        self._c = c = as_weight(system.mesh.comm, self.name, reading, geometry.near_cell, False)
        system.uptake += c.table
        system.least_uptake += c.least
        system.anchors += geometry.volumes * c.table.means
        system.is_rough[c.rows[c.is_rough]] = True

    def count_from(self, load: Load) -> None:
        """What the reaction takes at the datum comes off the source."""
        load.source += self._c.table * -load.datum

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """∫c u v."""
        points, weights = system.elements.cell_rule
        table = basis(system.elements.potential, points)
        masses = np.einsum("q,qi,qj->qij", weights, table, table).reshape(len(points), -1)
        matrices = system.mesh.geometry.volumes[:, None] * self._c.table.times(masses)
        blocks.on_potential = matrices + (0 if blocks.on_potential is None else blocks.on_potential)

    def add_weak_form(self, system: System, form: WeakForm) -> None:
        """−(c u, v), with the sign that keeps the form symmetric."""
        form.a -= form.known(self.name, self._c.table) * form.u * form.v * dx

    def energies(self, system: System, cells: np.ndarray | None, degree: int | None) -> list[Any]:
        """‖√c (u_h − s)‖²."""
        mesh, elements, parts = system.mesh, system.elements, []
        broken = element("DG", mesh.dim, degree or elements.order + 1)
        cells = np.arange(mesh.num_owned) if cells is None else cells
        table = system.in_cells(self._c.table.largest()) if degree else self._c.table
        for places, rows, varies, (c,) in by_variation(cells, table):
            exact = quadrature(mesh.dim, 2 * broken.degree)
            points, weights = elements.cell_rule if varies else exact
            read = partial(_potential, rows, basis(elements.potential, points))
            weights = mesh.geometry.volumes[rows, None] * c * weights
            parts.append(
                Penalty(np.arange(len(cells))[places], basis(broken, points), weights, read)
            )
        return parts

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """Those of a `Weight`. The true c multiplies the datum too."""
        assert fields.solution is not None
        c, datum = self._c, fields.solution.load.datum
        system.doubt_source(
            doubts, c.rows, *c.unbalanced(fields.solution.potential[c.rows] + datum)
        )
        if squares is not None and fields.s is not None:
            is_owned = c.rows < system.mesh.num_owned
            cells, gaps = c.rows[is_owned], (c.shares * squares[2, c.rows])[is_owned]
            sizes = np.abs(fields.s[cells] + datum).max(axis=1) ** 2
            doubts.excess[cells] += gaps
            doubts.pairing[cells] += c.most[is_owned] * system.mesh.geometry.volumes[cells] * sizes
            doubts.pairing[cells] += gaps / 2

    def add_indicators(self, system: System, indicators: Indicators) -> None:
        """With a reaction the error of u_h counts too."""
        c, inside, across, outside = _forms(indicators.symbols)
        indicators.values[c] = self._c.table.largest()
        indicators.curls += indicators.in_cells(inside)
        indicators.jumps += indicators.across_facets(across)
        indicators.jumps += indicators.on_boundary(outside, *indicators.boundary_potentials)

    def squared_norm(self, system: System, solution: Discrete) -> float:
        """‖√c (u_h − ū)‖², with ū the mean under c, so that a datum does not count."""
        parts = self.energies(system, None, None)
        pairs = [(part.weights, part.read(solution)[0]) for part in parts]
        sums = np.sum([[(weights * u).sum(), weights.sum()] for weights, u in pairs], axis=0)
        weighted, weight = total(system.mesh.comm, sums)
        return sum((weights * (u - weighted / (weight or 1)) ** 2).sum() for weights, u in pairs)

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Its values."""
        return {self.name: cell_moments(sampler, probe_cells(sampler, self.name, self.data))}


def _potential(cells: Any, table: np.ndarray, solution: Discrete) -> tuple[np.ndarray, float]:
    return solution.potential[cells] @ table.T, 0.0


@cache
def _forms(s: Symbols) -> tuple[ufl.Coefficient, ufl.Form, ufl.Form, ufl.Form]:
    """The coefficient for c, and the indicators in cells, across facets and on the boundary.

    They are ‖w + ∇u_h‖² and the squared jumps of u_h, each times the energy of mending it: within
    the cell, or within the thinner layer of width √(K/c).
    """
    c, misfit = placeholder(s.constant), s.w + grad(s.u)
    layer = min_value(c * s.size, sqrt(c)) * s.across
    return (
        c,
        min_value(c * s.size**2, 1) * dot(misfit, s.K * misfit) * s.T * dx(degree=2 * s.degree),
        avg(s.T) * min_value(layer("+"), layer("-")) * jump(s.u) ** 2 * s.inside,
        min_value(layer, s.transfer) * (s.u - s.g) ** 2 * s.T * s.outside,
    )
