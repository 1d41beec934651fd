"""Hiptmair and Xu's auxiliary space preconditioner for S = ℓ⁻² mass + stiffness, on j-forms."""

from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import offset
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.problems.hodge.algebra import add_to_diagonal, diagonal, scale
from dolfinx_amfem.problems.hodge.space import Space
from dolfinx_amfem.problems.hodge.transfers import nodal_matrices

AMG_OPTIONS: dict[str, Any] = {
    "amg_pc_type": "gamg",
    "amg_pc_gamg_threshold": 0.01,
    # The components of a field are anisotropic. Weak links are dropped on the finest grid only,
    # since doing so on all grids makes the coarse matrices dense.
    "amg_pc_gamg_threshold_scale": 0.0,
    "amg_mg_levels_ksp_type": "richardson",
    "amg_mg_levels_ksp_max_it": 1,
    "amg_mg_levels_pc_type": "sor",
    "amg_mg_coarse_sub_pc_factor_zeropivot": 1e-300,  # the entries have a unit
}
# By form degree, a bound of the eigenvalues of PS. It grows with the corrections that overlap.
_LARGEST = {0: 1.0, 1: 2.2, 2: 3.0}


class Cycle:
    """A symmetric positive definite approximation P of S⁻¹.

    Gauss–Seidel removes the rough part of the error. What is left lies near continuous P1 in each
    component, which algebraic multigrid treats, or in the range of d, which the cycle of the space
    before treats.

    Args:
        space: The j-forms.
        j: Their degree as forms.
        prefix: That of the options.
        hats: Continuous P1, or its cycle if that is to serve all components in place of a Galerkin
            operator for each. `apply_twice` may then be indefinite.
        before: The cycle of the space before, and d from that space to this.
    """

    def __init__(
        self,
        space: Space,
        j: int,
        prefix: str,
        hats: "Space | Cycle",
        before: "tuple[Cycle, PETSc.Mat] | None" = None,
    ) -> None:
        self.space, self._stack, self._prefix = space, space.setting.stack, prefix
        self.matrix = own(self._stack, space.mass.copy())
        scale(self.matrix, space.lengths**-2)
        self.matrix.axpy(1.0, space.stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._residual, self._step = self._vectors(self.matrix)
        self._given, self._found = self._vectors(self.matrix)
        self._second = own(self._stack, self._step.duplicate())
        is_top = j == space.setting.mesh.dim
        self._largest = _LARGEST[0 if is_top else j]

        self._first = (
            self._multigrid(self.matrix) if space is hats else _smoother(space, self.matrix)
        )
        self._nodal = [] if space is hats or is_top else self._corrections(hats)
        self._before = None
        if before:
            self._before, self._d = before[0], own(self._stack, before[1].copy())
            scale(self._d, space.lengths)
            self._potentials = self._vectors(self._before.matrix)

    def times(
        self, right: np.ndarray, *, twice: bool = False, with_potentials: bool = True
    ) -> np.ndarray:
        """`apply` with `with_potentials`, or if `twice` `apply_twice`, on the owned entries."""
        self._given.array_w[:] = right
        if twice:
            self.apply_twice(self._given, self._found)
        else:
            self.apply(self._given, self._found, with_potentials)
        return self._found.array_r.copy()

    def apply_twice(self, right: PETSc.Vec, x: PETSc.Vec) -> None:
        """Two steps of Chebyshev's method. They more than halve the iterations of MINRES."""
        low, high = self._largest / 4, self._largest
        self.apply(right, x)
        self.matrix.mult(x, self._second)
        self._second.axpby(low + high, -1.0, right)
        self.apply(self._second, x)
        x.scale(8 / ((low + high) ** 2 + 4 * low * high))

    def apply(self, right: PETSc.Vec, x: PETSc.Vec, with_potentials: bool = True) -> None:
        """Set `x` to P `right`. Unless `with_potentials`, that holds only up to the range of d."""
        self._first.apply(right, x)
        if not self._nodal:
            return
        self._update_residual(right, x)
        for matrix, multigrid, coarse_right, coarse_x in self._nodal:
            matrix.multTranspose(self._residual, coarse_right)
            multigrid.apply(coarse_right, coarse_x)
            matrix.multAdd(coarse_x, x, x)
        if self._before and with_potentials:
            load, potential = self._potentials
            self._d.multTranspose(self._residual, load)
            self._before.apply(load, potential, with_potentials=False)
            self._d.multAdd(potential, x, x)
        self._update_residual(right, x)
        self._first.apply(self._residual, self._step)
        x.axpy(1.0, self._step)

    def _corrections(self, hats: "Space | Cycle") -> list[tuple[Any, ...]]:
        """For each component the interpolation, a solver on P1 and the two vectors of that."""
        if isinstance(hats, Cycle):
            shared = hats, *self._vectors(hats.matrix)
            return [(matrix, *shared) for matrix in nodal_matrices(hats.space, self.space)]
        corrections = []
        for matrix in nodal_matrices(hats, self.space):
            coarse = own(self._stack, self.matrix.ptap(matrix))
            _make_regular(coarse)
            corrections.append((matrix, self._multigrid(coarse), *self._vectors(coarse)))
        return corrections

    def _update_residual(self, right: PETSc.Vec, x: PETSc.Vec) -> None:
        self.matrix.mult(x, self._residual)
        self._residual.aypx(-1.0, right)

    def _vectors(self, matrix: PETSc.Mat) -> list[PETSc.Vec]:
        return [own(self._stack, vector) for vector in matrix.createVecs()]

    def _multigrid(self, matrix: PETSc.Mat) -> PETSc.PC:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        multigrid = own(self._stack, PETSc.PC().create(matrix.comm))
        multigrid.setOptionsPrefix(self._prefix + "amg_")
        multigrid.setOperators(matrix)
        multigrid.setFromOptions()
        multigrid.setUp()
        return multigrid


def _make_regular(matrix: PETSc.Mat) -> None:
    """Add to the diagonal of a Galerkin matrix, since interpolation maps some of P1 to zero."""
    entries = diagonal(matrix)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    add_to_diagonal(matrix, np.where(entries > 0, 1e-10 * entries, 1.0))


def _smoother(space: Space, matrix: PETSc.Mat) -> PETSc.PC:
    """Symmetric Gauss–Seidel on each rank, damped by the coupling to others to converge."""
    block, comm = matrix, space.setting.mesh.comm
    if comm.size > 1:
        with ExitStack() as stack:
            roots = np.sqrt(diagonal(matrix))
            scaled = own(stack, matrix.copy())
            scale(scaled, roots, 1 / roots)
            starts, columns, values = scaled.getValuesCSR()
        first = offset(comm, len(roots))
        values[(columns >= first) & (columns < first + len(roots))] = 0
        block = own(space.setting.stack, matrix.copy())
        add_to_diagonal(block, np.add.reduceat(np.abs(values), starts[:-1]) / 2)
    smoother = own(space.setting.stack, PETSc.PC().create(matrix.comm))
    smoother.setType("sor")
    smoother.setOperators(block)
    smoother.setUp()
    return smoother
