"""Coarser spaces of continuous linear functions, from the edges that vertices were born on.

`ends` has a row for each owned vertex: the global indices of the two whose midpoint it is, or -1
for a vertex of the initial mesh. Removing all vertices that are not among the ends coarsens by one
step everywhere, however strong the grading. The loop's meshes would make poor multigrid grids:
each differs from the next in few cells. Both functions are collective.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import offset


def renumber(comm: MPI.Intracomm, ends: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The `ends` of this rank of `comm`, once its vertices have got the global `numbers`."""
    result, has_ends = np.full(ends.shape, -1), ends >= 0
    result[has_ends] = Lookup(comm, len(numbers), ends[has_ends])(numbers)
    return result


def coarsen(comm: MPI.Intracomm, ends: np.ndarray) -> tuple[tuple, np.ndarray]:
    """Remove the youngest vertices. Gives the CSR interpolation from the rest, and their ends."""
    has_ends = ends >= 0
    lookup = Lookup(comm, len(ends), ends[has_ends])
    stays = ~has_ends[:, 0]
    lookup.put(np.ones(np.count_nonzero(has_ends), bool), stays)
    numbers = offset(comm, np.count_nonzero(stays)) + np.cumsum(stays) - 1
    coarse = np.full(ends.shape, -1)
    coarse[has_ends] = lookup(numbers)

    sizes = 2 - stays
    starts = np.append(0, np.cumsum(sizes))
    columns = np.empty(starts[-1], np.int64)
    columns[starts[:-1]] = np.minimum(coarse[:, 0], coarse[:, 1])
    columns[starts[1:] - 1] = np.where(stays, numbers, np.maximum(coarse[:, 0], coarse[:, 1]))
    return (starts, columns, (1 / sizes).repeat(sizes)), coarse.compress(stays, axis=0)
