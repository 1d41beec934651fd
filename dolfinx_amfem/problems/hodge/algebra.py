"""PETSc matrices acting on arrays of the owned entries of vectors."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.fem.linear import own


def times(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The product of a matrix and the owned entries of a vector. Collective."""
    result = np.empty(matrix.getLocalSize()[0])
    with ExitStack() as stack:
        matrix.mult(*(as_vector(stack, matrix, array) for array in (values, result)))
    return result


def transposed_times(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The same for the transpose. Collective."""
    result = np.empty(matrix.getLocalSize()[1])
    with ExitStack() as stack:
        matrix.multTranspose(*(as_vector(stack, matrix, array) for array in (values, result)))
    return result


def as_vector(stack: ExitStack, matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    """A vector that shares these owned entries, on the ranks of a matrix. Collective."""
    size = (len(values), PETSc.DETERMINE)
    return own(stack, PETSc.Vec().createWithArray(values, size, comm=matrix.comm))


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """The owned part of the diagonal. Collective."""
    with ExitStack() as stack:
        return own(stack, matrix.getDiagonal()).array_r.copy()


def scale(matrix: PETSc.Mat, rows: np.ndarray | None, columns: np.ndarray | None = None) -> None:
    """Multiply the rows and the columns by factors, in place. Collective."""
    with ExitStack() as stack:
        matrix.diagonalScale(
            *(
                None if array is None else as_vector(stack, matrix, array)
                for array in (rows, columns)
            )
        )


def add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Add to the owned part of the diagonal. Collective."""
    with ExitStack() as stack:
        matrix.setDiagonal(as_vector(stack, matrix, values), PETSc.InsertMode.ADD_VALUES)
