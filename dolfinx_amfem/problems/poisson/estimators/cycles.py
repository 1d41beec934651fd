"""Multigrid for the conforming potential: on its linear functions alone, or on all of it."""

from contextlib import ExitStack
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import global_indices
from dolfinx_amfem.fem.linear import LinearSolver, own
from dolfinx_amfem.fem.multigrid.cycle import FineGrid, Multigrid
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.fem.sparse import assembled_matrix, csr_matrix
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.system import System

from .across import Across
from .lagrange import Lagrange

# A quick cycle on the whole space smooths as for this stretch at most. In 3D larger groups would
# cost more than the solve, for under a hundredth of the bound. It is just past the stretch from
# which the smoother bridges the partition: without that, the cycle need not be definite.
_QUICK_STRETCH = 4.1


class Cycles:
    """Two ways from a residual to a change of s, each set up when first used. Collective.

    Args:
        stack: Destroys its PETSc objects.
        system: The system.
        energy: Its energy on the owned cells.
        space: The space of s.
        is_fixed: The coefficients that are given.
        across: The equations of the layers, if any.
        is_quick: Whether to save on the smoother of `on_all`.
    """

    def __init__(
        self,
        stack: ExitStack,
        system: System,
        energy: Energy,
        space: Lagrange,
        is_fixed: np.ndarray,
        across: Across | None,
        is_quick: bool,
    ) -> None:
        self._stack, self._system, self._energy, self._space = stack, system, energy, space
        self._is_fixed, self._across, self._is_quick = is_fixed, across, is_quick
        self._linear = barycentric(space.element.basix_element.points)
        self._linear[self._linear < 1e-12] = 0

    @cached_property
    def stretch(self) -> np.ndarray:
        """That of each cell, in the metric of K⁻¹."""
        return self._system.mesh.geometry.stretch(self._system.medium.resistance.means)

    def on_vertices(self, residual: np.ndarray) -> np.ndarray:
        """A cycle on the linear functions, for a system without layers. It needs little memory."""
        solver, is_free, (coarse, fine) = self._vertex_solver
        fine.array[:] = residual[: self._space.owned]
        self._interpolation.multTranspose(fine, coarse)
        coarse.array[:] = is_free * solver.solve(is_free * coarse.array_r)
        self._interpolation.mult(coarse, fine)
        return self._shared(fine.array_r)

    def on_all(self, residual: np.ndarray) -> np.ndarray:
        """A cycle on the assembled matrix, whose smoother copes with cells of any stretch."""
        right = np.where(self._is_fixed, 0, residual)[: self._space.owned]
        change = self._shared(self._whole_solver.solve(right))
        return change + self._across.solve(residual, 0 * change) if self._across else change

    def _shared(self, owned: np.ndarray) -> np.ndarray:
        change = np.zeros(self._space.size)
        np.copyto(change[: len(owned)], owned, where=~self._is_fixed[: len(owned)])
        return self._space.share(change)

    @cached_property
    def _interpolation(self) -> PETSc.Mat:
        space, mesh = self._space, self._system.mesh
        places = np.zeros(space.size, np.intp)
        places[space.all_dofs.ravel()] = np.arange(space.all_dofs.size)
        cells, nodes = np.divmod(places[: space.owned], space.element.dim)
        weights = self._linear.take(nodes, axis=0)
        columns = global_indices(mesh.vertex_map).take(mesh.cells).take(cells, axis=0)
        counts, is_used = np.count_nonzero(self._linear, axis=1).take(nodes), weights > 0
        csr = np.append(0, np.cumsum(counts)), columns[is_used], weights[is_used]
        return csr_matrix(self._stack, mesh, mesh.vertex_map.size_local, csr)

    @cached_property
    def _vertex_solver(self) -> tuple[LinearSolver, np.ndarray, list[PETSc.Vec]]:
        """The solver, which of its rows are free, and a vector of each space."""
        stack, mesh, corners = self._stack, self._system.mesh, self._system.mesh.dim + 1
        is_fixed = self._is_fixed[self._space.all_dofs[:, :corners]]  # the vertices come first
        matrices = _held(self._energy.matrices(span=self._linear), is_fixed[: mesh.num_owned])
        matrix = assembled_matrix(stack, mesh, mesh.vertex_map, mesh.cells, matrices)
        is_free, owned = np.ones(mesh.num_vertices, bool), mesh.vertex_map.size_local
        is_free[mesh.cells[is_fixed]] = False
        stretch = self._largest_stretch(mesh.cells, mesh.num_vertices)[:owned]
        vectors = [own(stack, vector) for vector in self._interpolation.createVecs()]
        solver = self._solver(matrix, stretch, None, matrix, self._system.state.edge_ends)
        return solver, is_free[:owned], vectors

    @cached_property
    def _whole_solver(self) -> LinearSolver:
        stack, space, mesh = self._stack, self._space, self._system.mesh
        matrices = _held(self._energy.matrices(), self._is_fixed[space.dofs])
        matrix = assembled_matrix(stack, mesh, space.index_map, space.dofs, matrices)
        del matrices
        if self._across:
            self._across.add_matrix(stack, matrix)
            interpolation, ends = self._across.interpolation(stack), None
        else:
            interpolation, ends = self._interpolation, self._system.state.edge_ends
        stretch = self._largest_stretch(space.all_dofs, space.size)[: space.owned]
        stretch = np.minimum(stretch, _QUICK_STRETCH) if self._is_quick else stretch
        on_vertices = own(stack, matrix.ptap(interpolation))
        return self._solver(matrix, stretch, interpolation, on_vertices, ends)

    def _largest_stretch(self, dofs: np.ndarray, size: int) -> np.ndarray:
        stretch = np.ones(size)
        np.maximum.at(stretch, dofs.ravel(), self.stretch.repeat(dofs.shape[1]))
        return stretch

    def _solver(
        self,
        matrix: PETSc.Mat,
        stretch: np.ndarray,
        interpolation: PETSc.Mat | None,
        on_vertices: PETSc.Mat,
        ends: np.ndarray | None,
    ) -> LinearSolver:
        rows = Symmetric.of(self._system.mesh, matrix)
        fine = FineGrid(rows, matrix, stretch, interpolation, on_vertices, ends, has_contrast=True)
        cycle = Multigrid(self._stack, self._system.mesh, fine)
        solver = LinearSolver(self._stack, matrix, {"ksp_type": "preonly"} | cycle.options(), {})
        cycle.attach(solver.ksp.getPC())
        return solver


def _held(rows: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """The cells' matrices, from a row for each, with their fixed coefficients uncoupled."""
    size = is_fixed.shape[1]
    matrices, held = rows.reshape(-1, size, size), np.flatnonzero(is_fixed.any(axis=1))
    is_free = ~is_fixed[held]
    matrices[held] *= (is_free[:, :, None] & is_free[:, None, :]) | np.eye(size, dtype=bool)
    # A trace of the diagonal holds components where the potential floats.
    matrices[:, np.arange(size), np.arange(size)] *= 1 + 1e-13
    return matrices
