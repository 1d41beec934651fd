"""The SPD system for the potential's traces on the facets."""

import numpy as np
from dolfinx import la

from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import mean
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.problems.poisson.blocks import Blocks, summed
from dolfinx_amfem.problems.poisson.floating import pinned_cells
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import traces

from .condensation import Condensation, Recovered
from .effort import Solved


class TraceSystem:
    """The condensed system with its boundary conditions, in terms of the mismatch of fluxes.

    `take` gives it the load that its other methods, but for `matrix`, work with.
    """

    takes_guesses = True

    def __init__(self, system: System) -> None:
        self.system, self.mesh, self._traces = system, system.mesh, traces(system.elements)
        mesh, blocks = system.mesh, Blocks.of(system)
        self.cells = Condensation(system, blocks)
        self._facets = mesh.geometry.cell_facets.ravel()[system.slots]
        self._held = self._facets[system.is_held]
        self._open, self._springs = summed(blocks.springs, self._traces.size)
        # Where a film conducts better than its cell, its facet is much like a held one.
        reach = system.transfers.means * mesh.geometry.diameters[system.cells]
        self._is_firm = reach > system.medium.k_size[system.cells]
        self._vector = la.vector(mesh.facet_map, self._traces.size)
        self.owned = mesh.facet_map.size_local
        self.size = mesh.facet_map.size_global * self._traces.size

    def take(self, load: Load) -> None:
        """Work with this load from now on."""
        self.load, self._sides = load, self.cells.right_sides(load)
        self._potentials = load.potentials.times(self._traces.moments)
        self._outflows = self.system.areas[:, None] * load.outflows.times(self._traces.coefficients)

    def matrix(self, facet_nodes: np.ndarray | None = None) -> tuple[Symmetric, Entries]:
        """The matrix from a change of traces to the mismatch it removes, and its part on P1."""
        is_fixed = np.zeros(len(self.mesh.geometry.facet_slots), bool)
        is_fixed[self._held] = True
        springs = self.system.slots[self._open], self._springs
        return self.cells.matrix(is_fixed, pinned_cells(self.system), springs, facet_nodes)

    def first_traces(self, start: np.ndarray | None) -> np.ndarray:
        """The guess, or else a constant, with the given potentials in place."""
        if start is None:
            typical = mean(self.mesh.comm, self.load.potentials.means[self.system.is_held])
            start = np.tile(typical * self._traces.of_one, (self.owned, 1))
        moments, known = self._spread(start[: self.owned]), self.system.is_held | self._is_firm
        moments[self._facets[known]] = self._potentials[known]
        return moments

    def change(self, owned: np.ndarray) -> np.ndarray:
        """A change of the traces on all facets, from the solver's rows for the owned ones."""
        change = self._spread(owned)
        change[self._held] = 0
        return change

    def _spread(self, owned: np.ndarray) -> np.ndarray:
        """Rows for the owned facets, extended to the ghosts."""
        self._vector.array[: owned.size] = owned.ravel()
        self._vector.scatter_forward()
        return self._vector.array.reshape(-1, self._traces.size).copy()

    def recover(self, moments: np.ndarray, onto: Recovered | None = None) -> Recovered:
        """The solution for these traces; or add to one what a change of the traces brings."""
        solution, facets = self.cells.recover(moments, self._sides, onto), self._facets[self._open]
        drops = moments[facets] - (self._potentials[self._open] if onto is None else 0)
        solution.net_outflow[facets] -= np.einsum("fij,fj->fi", self._springs, drops)
        return solution

    def mismatch(self, solution: Recovered) -> np.ndarray:
        """The outflow into each facet that should not be there. It is right on owned cells."""
        mismatch = solution.net_outflow.copy()
        mismatch[self._facets] -= self._outflows
        mismatch[self._held] = 0
        return mismatch

    def residual(self, solution: Recovered) -> np.ndarray:
        """The mismatch in the solver's rows."""
        return self.mismatch(solution)[: self.owned]

    def noise(self, solution: Recovered) -> float:
        """The mismatch that rounding leaves, besides that of the flux."""
        return 0.0

    def finished(self, solution: Recovered) -> Solved:
        """The solution on cells of any orientation. This uses it up."""
        flux = solution.flux
        flux *= np.sign(self.mesh.geometry.determinants)[:, None]
        # A ghost cell lacks the neighbours that its flux is made to match.
        return Solved(self.mesh.with_ghosts(flux), solution.potential)

    def correction(self, solution: Recovered) -> np.ndarray:
        """The flux that removes the mismatch, mostly on the more permeable and so cheaper side."""
        mesh = self.mesh
        mismatch, flux = self.mismatch(solution), np.zeros(solution.flux.shape)
        mismatch[self._facets[self._is_firm]] = 0
        mesh_loops(mesh.dim).divide_facets(
            count=len(mesh.cells),
            cell_facets=mesh.geometry.cell_facets,
            facet_slots=mesh.geometry.facet_slots,
            weights=self.system.medium.k_size,
            signs=-self._traces.signs,
            width=self._traces.size,
            rows=mismatch,
            stride=flux.shape[1],
            parts=flux,
        )
        return flux
