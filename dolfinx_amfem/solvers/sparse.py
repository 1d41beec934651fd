"""PETSc matrices on arrays that are already in CSR form. Copying them in costs more than making them."""

from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._parallel import offset
from .linear import own


def csr_matrix(
    stack: ExitStack,
    comm: MPI.Intracomm,
    owned_columns: int,
    csr: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> PETSc.Mat:
    """A matrix that takes over this rank's rows, whose columns are global and rising."""
    starts, columns = (array.astype(PETSc.IntType, copy=False) for array in csr[:2])
    sizes = (len(starts) - 1, PETSc.DETERMINE), (owned_columns, PETSc.DETERMINE)
    arrays: tuple = (starts, columns, csr[2])
    if comm.size > 1:  # PETSc keeps the columns of other ranks apart
        first = offset(comm, owned_columns)
        is_near = (columns >= first) & (columns < first + owned_columns)
        far = np.flatnonzero(~is_near)
        rows = np.diff(np.searchsorted(starts, far, side="right"), prepend=0, append=len(starts))
        far_starts = np.arange(len(far) + 1, dtype=PETSc.IntType).repeat(rows)
        near_columns = columns[is_near]
        near_columns -= first
        near = (starts - far_starts, near_columns, csr[2][is_near])
        arrays = (near, (far_starts, columns[far], csr[2][far]))
    return own(stack, PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm))
