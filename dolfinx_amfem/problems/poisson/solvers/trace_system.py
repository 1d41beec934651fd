"""The SPD system for the potential's traces on the facets."""

import numpy as np
from dolfinx import la

from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import mean
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.poisson.samples import Samples
from dolfinx_amfem.problems.poisson.traces import outflows, robin_matrices, traces

from .condensation import Condensation, Recovered
from .floating import pinned_cells


class TraceSystem:
    """The condensed problem with its boundary conditions, in terms of the mismatch of fluxes."""

    def __init__(self, mesh: OrderedMesh, samples: Samples) -> None:
        self.mesh, self.samples, self._traces = mesh, samples, traces(samples.elements)
        self.cells = Condensation(mesh, samples)
        facets = mesh.cell_facets.ravel()
        self._dirichlet = facets[samples.dirichlet.slots]
        self._neumann = facets[samples.neumann.slots]
        self._outflows = outflows(mesh, samples.elements, *samples.neumann)
        self._robin = facets[samples.robin.slots]
        self._transfers = np.linalg.inv(robin_matrices(mesh, samples))
        self._outside = samples.outside.values @ self._traces.moments
        # Where the skin conducts better than its cell, a Robin facet is much like a Dirichlet one.
        cells = samples.robin.slots // (mesh.dim + 1)
        self._is_held = (
            samples.robin.values.mean(axis=1) * mesh.diameters[cells] > samples.k_max[cells]
        )
        self._vector = la.vector(mesh.facet_map, self._traces.size)
        self.owned, self.size = (
            mesh.facet_map.size_local,
            mesh.facet_map.size_global * self._traces.size,
        )

    def matrix(self, facet_nodes: np.ndarray | None = None) -> tuple[Symmetric, Entries]:
        """The matrix from a change of traces to the mismatch it removes, and its part on P1."""
        mesh, samples = self.mesh, self.samples
        is_fixed = np.zeros(len(mesh.facet_slots), bool)
        is_fixed[self._dirichlet] = True
        springs = (samples.robin.slots, self._transfers)
        return self.cells.matrix(is_fixed, pinned_cells(mesh, samples), springs, facet_nodes)

    def first_traces(self, start: np.ndarray | None) -> np.ndarray:
        """The guess, or else a constant, with the Dirichlet data in place."""
        given = self.samples.dirichlet.values
        if start is None:
            start = np.tile(mean(self.mesh.comm, given) * self._traces.of_one, (self.owned, 1))
        moments = self._spread(start[: self.owned])
        moments[self._dirichlet] = given @ self._traces.moments
        moments[self._robin[self._is_held]] = self._outside[self._is_held]
        return moments

    def change(self, owned: np.ndarray) -> np.ndarray:
        """A change of the traces on all facets, from the solver's rows for the owned ones."""
        change = self._spread(owned)
        change[self._dirichlet] = 0
        return change

    def _spread(self, owned: np.ndarray) -> np.ndarray:
        """Rows for the owned facets, extended to the ghosts."""
        self._vector.array[: owned.size] = owned.ravel()
        self._vector.scatter_forward()
        return self._vector.array.reshape(-1, self._traces.size).copy()

    def recover(self, moments: np.ndarray, onto: Recovered | None = None) -> Recovered:
        """The solution for these traces; or add to one what a change of the traces brings."""
        solution = self.cells.recover(moments, onto)
        drops = moments[self._robin] - (self._outside if onto is None else 0)
        solution.net_outflow[self._robin] -= np.einsum("fij,fj->fi", self._transfers, drops)
        return solution

    def mismatch(self, solution: Recovered) -> np.ndarray:
        """The outflow into each facet that should not be there. It is right on owned cells."""
        mismatch = solution.net_outflow.copy()
        mismatch[self._neumann] -= self._outflows
        mismatch[self._dirichlet] = 0
        return mismatch

    def correction(self, solution: Recovered) -> np.ndarray:
        """The flux that removes the mismatch, mostly on the more permeable and so cheaper side."""
        mesh = self.mesh
        mismatch, flux = self.mismatch(solution), np.zeros(solution.flux.shape)
        mismatch[self._robin[self._is_held]] = 0
        mesh_loops(mesh.dim).divide_facets(
            count=len(mesh.cells),
            cell_facets=mesh.cell_facets,
            facet_slots=mesh.facet_slots,
            weights=np.ascontiguousarray(self.samples.k_max),
            signs=-self._traces.signs,
            width=self._traces.size,
            rows=mismatch,
            stride=flux.shape[1],
            parts=flux,
        )
        return flux
