"""The source f in div σ + c u = f."""

from typing import Any

from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term, cell_moments, probe_cells


class Source(Term):
    """It is zero where a dict gives nothing."""

    name, is_optional = "source", False

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """What the samples miss of f is a source that may be missing."""
        reading = sampler.in_cells(sampler.share_cells(self.name, self.data)[0], kind=Kind.DENSITY)
        f = reading.table
        load.source += f
        system.doubt_source(load.doubts, f.varying, f.missed.mean, f.missed.rest)
        system.is_rough[reading.rough_rows] = True

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Its values."""
        return {self.name: cell_moments(sampler, probe_cells(sampler, self.name, self.data))}
