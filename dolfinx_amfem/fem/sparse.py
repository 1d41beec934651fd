"""PETSc matrices made from CSR arrays, which is far quicker than inserting their entries."""

from contextlib import ExitStack
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_amfem.core.exchange import Route, block_owners
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import global_indices, offset
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .linear import own

type Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


class Entries(NamedTuple):
    """Terms of a symmetric matrix, each given for one of its two places, on any rank.

    Attributes:
        places: The global row and column of each.
    """

    places: np.ndarray
    values: np.ndarray


def csr_matrix(stack: ExitStack, mesh: OrderedMesh, owned_columns: int, csr: Csr) -> PETSc.Mat:
    """A matrix that takes over this rank's rows, whose columns are global and rising."""
    comm, dim = mesh.comm, mesh.dim
    starts, columns = (array.astype(PETSc.IntType, copy=False) for array in csr[:2])
    sizes = (len(starts) - 1, PETSc.DETERMINE), (owned_columns, PETSc.DETERMINE)
    arrays: tuple = (starts, columns, csr[2])
    if comm.size > 1:  # PETSc keeps the columns of other ranks apart
        first = offset(comm, owned_columns)
        far = (np.empty_like(starts), np.empty_like(columns), np.empty_like(csr[2]))
        count = mesh_loops(dim).split_columns(
            rows=len(starts) - 1,
            first=first,
            width=owned_columns,
            starts=starts,
            columns=columns,
            values=csr[2],
            far_starts=far[0],
            far_columns=far[1],
            far_values=far[2],
        )
        near = len(columns) - count
        arrays = (
            (starts, columns[:near], csr[2][:near]),
            (far[0], far[1][:count].copy(), far[2][:count].copy()),
        )
    return own(stack, PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=mesh.mesh.comm))


def summed_matrix(stack: ExitStack, mesh: OrderedMesh, owned: int, entries: Entries) -> PETSc.Mat:
    """The positive definite matrix of these entries, with so many rows on this rank."""
    comm, (places, values), first = mesh.comm, entries, offset(mesh.comm, owned)
    if comm.size > 1:
        far = np.flatnonzero((places < first) | (places >= first + owned))
        owners = block_owners(comm, owned, places.ravel()[far])
        sent, owners = np.divmod(np.unique(far // 2 * comm.size + owners), comm.size)
        route = Route(comm, owners)
        places, values = (np.concatenate([a, route.send(a[sent])]) for a in (places, values))
    starts, room = np.zeros(owned + 2, np.int64), 2 * len(values)
    columns, sums = np.empty(room, PETSc.IntType), np.empty(room)
    count = mesh_loops(mesh.dim).sum_entries(
        count=len(values),
        places=places,
        values=values,
        first=first,
        owned=owned,
        starts=starts,
        columns=columns,
        sums=sums,
    )
    matrix = csr_matrix(stack, mesh, owned, (starts[:-1], columns[:count], sums[:count]))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def assembled_matrix(
    stack: ExitStack, mesh: OrderedMesh, index_map: IndexMap, dofs: np.ndarray, matrices: np.ndarray
) -> PETSc.Mat:
    """Assemble a matrix from one for the local `dofs` of each owned cell."""
    dofs, width, owned = dofs[: mesh.num_owned], dofs.shape[1], index_map.size_local
    rows, cells = dofs.ravel(), global_indices(index_map).take(dofs)
    values = matrices[: mesh.num_owned].reshape(-1, width)
    far = np.flatnonzero(rows >= owned)
    route = Route(mesh.comm, index_map.owners[rows[far] - owned])
    more_rows = route.send(cells.ravel()[far]) - index_map.local_range[0]
    rows, more_columns = (
        np.append(rows, more_rows.astype(np.int32)),
        route.send(cells[far // width]),
    )
    rising = np.concatenate([cells, more_columns])
    is_sorted = (rising[:, 1:] > rising[:, :-1]).all()
    rising = (
        np.broadcast_to(np.arange(width), rising.shape) if is_sorted else rising.argsort(axis=1)
    )
    starts, room = np.zeros(owned + 2, np.int64), (width - 1) * len(rows) + owned
    columns, sums = np.empty(room, PETSc.IntType), np.empty(room)
    count = mesh_loops(mesh.dim).merge_rows(
        owned=owned,
        count=len(rows),
        rows=rows,
        in_cells=len(values),
        width=width,
        rising=np.ascontiguousarray(rising, np.int32),
        cells=cells,
        values=values,
        more_columns=more_columns,
        more_values=route.send(values[far]),
        order=np.empty(len(rows), np.int32),
        starts=starts,
        columns=columns,
        sums=sums,
    )
    return csr_matrix(
        stack, mesh, owned, (starts[:-1], columns[:count].copy(), sums[:count].copy())
    )
