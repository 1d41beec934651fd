"""The body force b in σ = −K (∇u − b)."""

from typing import Any

import numpy as np

from dolfinx_amfem.core.matrices import largest_eigenvalue_bounds
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term, cell_moments, probe_cells


class BodyForce(Term):
    """A vector such as ρg."""

    name = "body_force"

    def is_absent(self) -> bool:
        """A number is not left out, but refused for its shape."""
        return not isinstance(self.data, float) and super().is_absent()

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """If b is off by δ, then S = ∇s − b is off by at most √(K |T|) δ in the energy norm."""
        covered = sampler.share_cells(self.name, self.data)[0]
        reading = sampler.in_cells(covered, ((system.mesh.dim,),), kind=Kind.GRADIENT)
        load.force = b = reading.table
        if len(cells := b.varying):
            k = largest_eigenvalue_bounds(system.medium.ceiling[cells])
            volumes = system.mesh.geometry.volumes[cells]
            load.doubts.drive[cells] += np.sqrt(k * volumes) * b.missed.rest
        system.is_rough[reading.rough_rows] = True

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Its values."""
        values = probe_cells(sampler, self.name, self.data, ((sampler.mesh.dim,),))
        return {self.name: cell_moments(sampler, values)}
