"""The condition σ·n = g_N."""

from functools import cache
from typing import Any

import ufl
from ufl import dot

from dolfinx_amfem.fem.data import frozen, pieces
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.estimators.indicators import Indicators, Symbols
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term, facet_moments


class Neumann(Term):
    """An outflow, or a vector whose normal component it is."""

    name, is_optional = "neumann", False

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Any kind of data, or None."""
        return None if given is None else frozen(cls.name, given)

    def claims(self) -> list[tuple[Any, str, Any]]:
        """Its tags."""
        return pieces(self.name, self.data)

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """What the samples miss of g_N is a flow that may be missing."""
        reading = sampler.on_boundary(self.covered, ((), (system.mesh.dim,)), kind=Kind.DENSITY)
        g = reading.table
        load.outflows += g
        system.doubt_flows(load.doubts, g.varying, g.missed.mean, g.missed.rest)
        system.is_rough[system.cells[reading.rough_rows]] = True

    def add_indicators(self, system: System, indicators: Indicators) -> None:
        """What the flux's normal trace cannot hold of g_N."""
        if self.covered:
            rows = self.rows(system)
            given = indicators.solution.load.outflows.at(rows)
            indicators.oscillation += indicators.on_boundary(
                _misfit(indicators.symbols), rows, given
            )

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Its values and its facets."""
        return {"neumann data": facet_moments(sampler, self.covered, ((), (sampler.mesh.dim,)))}


@cache
def _misfit(s: Symbols) -> ufl.Form:
    """h_T ‖g_N − σ_h·n‖² on a facet."""
    return s.size / s.across * (s.g - dot(s.sigma, s.n)) ** 2 * s.T * s.outside
