"""What lies between the facets and the true surface of `Domain.curve_boundary`, estimated."""

from typing import Any

import numpy as np

from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.refinement.curved import distances_to_curves
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.load import Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term

# The energy in a sliver, as a multiple of what the mean density in its cell would give.
_SLIVER = 3.0


class CurvedBoundary(Term):
    """It comes from the domain, and is no argument of the problem."""

    name = "curve_boundary"

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Measure the mean depth of the sliver on each curved facet."""
        self._slots, self._depths = distances_to_curves(system.state, *system.elements.facet_rule)
        system.is_rough[self._slots // (system.mesh.dim + 1)] = True
        system.assumptions.append(
            "The error of following the curved boundary by flat facets is estimated, not proven."
        )

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """A sliver has the energy and the sources of its cell, and a surface larger than its facet.

        For a parabola of mean depth d over a facet of width a, the surface is larger by the share
        6 (d/a)², and its points lie up to the share d/a of the facet away. All flows are doubled.
        """
        assert fields.solution is not None
        mesh, (load, flux, potential, *_), slots = system.mesh, fields.solution, self._slots
        cells, areas = slots // (mesh.dim + 1), mesh.geometry.areas(slots)
        volumes, slopes = areas * self._depths, self._depths / areas ** (1 / (mesh.dim - 1))
        energies = Distance(system, cells, system.elements.order).squares(flux)
        slivers = mesh.by_cell(slots, _SLIVER * energies * volumes / mesh.geometry.volumes[cells])
        doubts.excess += slivers
        doubts.pairing += slivers / 2

        taken = system.uptake.largest()[cells] * np.abs(potential[cells]).max(axis=1)
        given = load.outflows.at() * ~(system.parts >= 0)[:, None]
        passing = np.abs(given).max(axis=1)
        passing += system.is_open * np.abs(system.normal_flux(flux)).max(axis=1)
        sizes, changes = np.zeros((2, mesh.cells.size))
        sizes[system.slots], changes[system.slots] = passing, np.ptp(given, axis=1)
        flows = volumes * (load.source.largest()[cells] + taken)
        flows += areas * slopes * (6 * slopes * sizes[slots] + changes[slots])
        doubts.inflow += mesh.by_cell(slots, 2 * flows)

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Nothing: the domain's own has the curves."""
        return {}
