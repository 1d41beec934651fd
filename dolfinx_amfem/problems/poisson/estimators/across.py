"""What the search for a conforming potential needs on layers.

A layer may tie its nodes together many orders of magnitude more firmly than the cells do, and
steps that are scaled by the diagonal would then go nowhere. Those nodes are few, so their equations
are solved exactly, with just the diagonal of the cells.
"""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import global_indices, offset
from dolfinx_amfem.fem.linear import LinearSolver, cholesky, own
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.fem.sparse import Entries, summed_matrix
from dolfinx_amfem.problems.poisson.layer_energy import LayerEnergy, nodes_on_facets
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import outflows_of, traces

from .lagrange import Lagrange

# So much of their diagonal keeps the matrices definite in spite of rounding.
_SHIFT = 1e-13


class Across:
    """The equations of the layers for the coefficients of a space. Its methods are collective.

    Args:
        stack: Destroys its PETSc objects.
        system: A system with layers.
        space: The space.
        energy: The layers' energy.
        diagonal: That of the cells' matrix. It is zero at the nodes that no cell has.
        is_fixed: The coefficients that are given.
    """

    def __init__(
        self,
        stack: ExitStack,
        system: System,
        space: Lagrange,
        energy: LayerEnergy,
        diagonal: np.ndarray,
        is_fixed: np.ndarray,
    ) -> None:
        self._system, self._space, self._energy, self._diagonal = system, space, energy, diagonal
        dofs, comm = space.in_layers, system.mesh.comm
        is_free = ~is_fixed[dofs]
        self._matrices = energy.matrices() * (is_free[:, :, None] & is_free[:, None, :])
        self._matrices *= 1 + _SHIFT * np.eye(dofs.shape[1])
        self._is_near = (space.add_up(dofs, np.ones(1)) > 0) & ~is_fixed
        self._rows = rows = np.flatnonzero(self._is_near[: space.owned])
        numbers = np.zeros(space.size)
        numbers[rows] = offset(comm, len(rows)) + np.arange(len(rows))
        numbers = space.share(numbers).astype(np.int64)
        own_part = Entries.of(numbers[rows, None], diagonal[rows, None, None])
        self._solver = None
        if comm.allreduce(len(rows)):
            entries = Entries.of(numbers[dofs], self._matrices).plus(own_part)
            matrix = summed_matrix(stack, system.mesh, len(rows), entries)
            self._solver = LinearSolver(stack, matrix, cholesky(comm, 2), {})

    def complete(self, solution: Discrete, s: np.ndarray) -> None:
        """Give the nodes that no cell has a first value, from the drops across the layer."""
        system, space, layers = self._system, self._space, self._system.layers
        assert layers is not None
        outflows = outflows_of(system.mesh, system.elements, layers.owned, solution.flux)
        flows = outflows @ traces(system.elements).of_one
        drops = flows * (layers.resistances[: layers.count] @ layers.rule.weights)
        space.extend(s, drops, self._diagonal == 0)

    def relax(self, solution: Discrete, s: np.ndarray) -> None:
        """Meet the layers' equations with the change of s that costs the cells least."""
        start = s.copy()
        for _ in range(2):
            residual = self.residual(solution, s) - self._diagonal * (s - start)
            s += self.solve(residual, np.zeros(len(s)))

    def residual(self, solution: Discrete | None, s: np.ndarray) -> np.ndarray:
        """The layers' part of the residual."""
        dofs = self._space.in_layers
        return self._space.add_up(dofs, self._energy.residuals(solution, s[dofs]))

    def solve(self, residual: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        """The change for a residual on the free nodes of the layers, and a given one elsewhere."""
        change = np.zeros(len(residual))
        if self._solver:
            change[self._rows] = self._solver.solve(residual[self._rows])
        return np.where(self._is_near, self._space.share(change), elsewhere)

    def add_matrix(self, stack: ExitStack, matrix: PETSc.Mat) -> None:
        """Add the layers to the assembled matrix of the cells."""
        space = self._space
        entries = Entries.of(global_indices(space.index_map)[space.in_layers], self._matrices)
        layers = summed_matrix(stack, space.mesh, space.owned, entries)
        matrix.axpy(1.0, layers, PETSc.Mat.Structure.DIFFERENT)

    def interpolation(self, stack: ExitStack) -> PETSc.Mat:
        """From the linear functions that jump likewise, to the space."""
        space, linear, dim = self._space, Lagrange(self._system, 1), self._system.mesh.dim
        on_facet = barycentric(space.facet_element.basix_element.points)
        size, on_ridges = len(on_facet), nodes_on_facets(dim - 1, space.element.degree)
        groups = [
            (space.dofs, linear.dofs, barycentric(space.element.basix_element.points)),
            (space.in_layers[:, size : 2 * size], linear.in_layers[:, dim : 2 * dim], on_facet),
        ]
        fine = np.split(space.in_layers[:, 2 * size :], dim, axis=1)
        coarse = np.split(linear.in_layers[:, 2 * dim :], dim, axis=1)
        for i in range(dim):
            groups.append((fine[i], coarse[i], np.delete(on_facet[on_ridges[i]], i, axis=1)))
        counts = np.sum([space.add_up(dofs, np.ones(1)) for dofs, _, _ in groups], axis=0)
        parts = []
        for dofs, corners, weights in groups:
            a, b = np.nonzero(weights > 1e-12)
            rows = global_indices(space.index_map)[dofs[:, a]]
            columns = global_indices(linear.index_map)[corners[:, b]]
            parts.append([x.ravel() for x in (rows, columns, weights[a, b] / counts[dofs[:, a]])])
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        sizes = (space.owned, PETSc.DETERMINE), (linear.owned, PETSc.DETERMINE)
        matrix = own(stack, PETSc.Mat().createAIJ(sizes, nnz=0, comm=space.mesh.comm))
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        return matrix
