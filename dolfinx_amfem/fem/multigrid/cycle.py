"""The grids of the cycle: a fine space, P1 on the same mesh, then P1 with refinement undone."""

from contextlib import ExitStack
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.core.signals import deferred_signals
from dolfinx_amfem.fem.linear import cholesky, own
from dolfinx_amfem.fem.sparse import csr_matrix
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.mesh.genealogy import coarsen
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .smoother import STRETCHED, Smoother

# The coarsest grid is factorised up to this many vertices, by dimension; a larger one goes to GAMG.
# GAMG copes badly with stretched cells and with contrast, so there the limit is higher.
_FACTORISED, _FACTORISED_IF_HARD = {2: 60_000, 3: 6_000}, {2: 1_000_000, 3: 60_000}
# Up to this many vertices in 3D, ordering by minimum fill is quicker than nested dissection.
_QUICKLY_ORDERED = 25_000
# Coarsening ends below this many vertices, where a further grid saves less than it costs.
_SMALL = {2: 3_000, 3: 800}
# A grid needs this many times fewer vertices than the grid above, or it is coarsened further.
_WORTH_A_GRID = 2.2
# Coarsening also ends when a step keeps more than this share of the vertices.
_STAGNATION = 0.9
# A coarse grid is spread over no more ranks than get this many unknowns each.
_PER_RANK = 2_000


class FineGrid(NamedTuple):
    """The system to be solved, and its P1 subspace.

    Attributes:
        matrix: The system.
        operator: The system as a PETSc matrix.
        stretch: For each owned node, how far its cells are from well-shaped.
        interpolation: From P1 to the unknowns of the system; None if the system is that of P1.
        on_vertices: The Galerkin operator on P1.
        ends: The genealogy of P1's unknowns (see mesh/genealogy.py), if any.
        has_contrast: Whether the permeability is far from uniform.
    """

    matrix: Symmetric
    operator: PETSc.Mat
    stretch: np.ndarray
    interpolation: PETSc.Mat | None
    on_vertices: PETSc.Mat
    ends: np.ndarray | None
    has_contrast: bool


class Multigrid:
    """The grids from `fine` down, on the ranks of `mesh`. They are destroyed with `stack`."""

    def __init__(self, stack: ExitStack, mesh: OrderedMesh, fine: FineGrid) -> None:
        self._mesh = mesh
        self._interpolations: list[PETSc.Mat] = []
        ends, size, is_merged = fine.ends, fine.on_vertices.getSize()[0], False
        while ends is not None and size > _SMALL[mesh.dim]:
            csr, ends = coarsen(mesh.comm, ends)
            size, before = mesh.comm.allreduce(len(ends)), size
            if size > _STAGNATION * before:
                break
            if (stride := _stride(mesh.comm, size)) > 1:  # the global numbers stay as they are
                leader = mesh.comm.rank - mesh.comm.rank % stride
                ends = Route(mesh.comm, np.full(len(ends), leader)).send(ends)
            matrix = csr_matrix(stack, mesh, len(ends), csr)
            if is_merged:
                matrix = own(stack, self._interpolations.pop().matMult(matrix))
            self._interpolations.append(matrix)
            is_merged = matrix.getSize()[0] < _WORTH_A_GRID * size
        self.operators = [fine.on_vertices]
        for matrix in self._interpolations:
            self.operators.append(own(stack, _galerkin(self.operators[-1], matrix)))
        if fine.interpolation is not None:
            self.operators.insert(0, fine.operator)
            self._interpolations.insert(0, fine.interpolation)

        is_stretched = anywhere(mesh.comm, (stretch := fine.stretch) > STRETCHED)
        self._is_hard = fine.has_contrast or is_stretched
        self._smoothers: list[Smoother] = []
        for operator, interpolation in zip(self.operators, self._interpolations, strict=False):
            rows = Symmetric.of(mesh, operator) if self._smoothers else fine.matrix
            self._smoothers.append(
                Smoother(stack, rows, operator, stretch if is_stretched else None)
            )
            if is_stretched:
                stretch = _inherited(stack, interpolation, stretch.repeat(rows.size))

    def options(self) -> dict[str, Any]:
        """The PETSc options of the cycle."""
        comm, dim, size = self._mesh.comm, self._mesh.dim, self.operators[-1].getSize()[0]
        solver: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "gamg"}
        if size <= (_FACTORISED_IF_HARD if self._is_hard else _FACTORISED)[dim]:
            solver = cholesky(comm, dim)
            if dim == 3 and size <= _QUICKLY_ORDERED and "mat_mumps_icntl_7" in solver:
                solver["mat_mumps_icntl_7"] = 2
        elif self._is_hard:
            solver["pc_gamg_threshold"] = 0.05
        if (stride := min(_stride(comm, size), comm.size)) > 1:
            solver = {f"telescope_{name}": value for name, value in solver.items()}
            solver |= {"ksp_type": "preonly", "pc_type": "telescope"}
            solver["pc_telescope_reduction_factor"] = stride
        if not self._smoothers:
            return solver
        coarse = {f"mg_coarse_{name}": value for name, value in solver.items()}
        return {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1} | coarse

    def attach(self, pc: PETSc.PC) -> None:
        """Set up `pc` to apply this V-cycle."""
        if not self._smoothers:  # the options solve the only grid
            return
        pc.setType("mg")
        pc.setMGLevels(count := len(self.operators))
        for depth, matrix in enumerate(self._interpolations):
            pc.setMGInterpolation(count - 1 - depth, matrix)
            pc.getMGSmoother(count - 2 - depth).setOperators(self.operators[depth + 1])
        for depth, smoother in enumerate(self._smoothers):
            down, up = pc.getMGSmootherDown(grid := count - 1 - depth), pc.getMGSmootherUp(grid)
            up.setOperators(self.operators[depth])
            smoother.attach(down.getPC(), is_first=True)
            smoother.attach(up.getPC(), is_first=False)


def _galerkin(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    """PᵀAP. Two products are up to 1.6 times quicker; `ptap` sends less to a grid on few ranks."""
    if _stride(matrix.comm.tompi4py(), interpolation.getSize()[1]) > 1:
        return matrix.ptap(interpolation)
    with ExitStack() as stack:
        restriction = own(stack, interpolation.transpose(PETSc.Mat()))
        return restriction.matMult(own(stack, matrix.matMult(interpolation)))


def _stride(comm: MPI.Intracomm, size: int) -> int:
    """The power of two s such that the ranks 0, s, 2s, ... hold a grid of `size` unknowns."""
    stride = 1
    while stride < comm.size and size * stride < _PER_RANK * comm.size:
        stride *= 2
    return stride


def _inherited(stack: ExitStack, interpolation: PETSc.Mat, stretch: np.ndarray) -> np.ndarray:
    """For each coarse unknown, the mean stretch of the fine ones that are interpolated from it."""
    coarse, fine = (own(stack, vector) for vector in interpolation.createVecs())
    sums = []
    for values in (stretch, 1.0):
        fine.array[:] = values
        with deferred_signals():
            interpolation.multTranspose(fine, coarse)
        sums.append(coarse.array_r.copy())
    return np.maximum(sums[0] / np.where(sums[1] == 0, 1, sums[1]), 1)
