"""PETSc matrices acting on arrays of the owned entries of vectors."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.fem.linear import own


def times(matrix: PETSc.Mat, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """`matrix`, or if `transposed` its transpose, times the owned `values`. Collective."""
    result = np.empty(matrix.getLocalSize()[transposed])
    multiply = matrix.multTranspose if transposed else matrix.mult
    with ExitStack() as stack:
        multiply(as_vector(stack, matrix, values), as_vector(stack, matrix, result))
    return result


def as_vector(stack: ExitStack, matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    """A view of the owned `values` on the ranks of `matrix`, destroyed with `stack`. Collective."""
    size = (len(values), PETSc.DETERMINE)
    return own(stack, PETSc.Vec().createWithArray(values, size, comm=matrix.comm))


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """The owned part of the diagonal. Collective."""
    with ExitStack() as stack:
        return own(stack, matrix.getDiagonal()).array_r.copy()


def scale(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray | None = None) -> None:
    """Replace `matrix` by diag(`rows`) `matrix` diag(`columns`). Collective."""
    with ExitStack() as stack:
        right = None if columns is None else as_vector(stack, matrix, columns)
        matrix.diagonalScale(as_vector(stack, matrix, rows), right)


def add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Add to the owned part of the diagonal. Collective."""
    with ExitStack() as stack:
        matrix.setDiagonal(as_vector(stack, matrix, values), PETSc.InsertMode.ADD_VALUES)
