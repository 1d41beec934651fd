"""PETSc matrices from arrays. Each is destroyed when its `stack` closes. All is collective."""

from contextlib import ExitStack
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import global_indices
from dolfinx_amfem.core.sorting import sort_keys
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

    @classmethod
    def of(cls, indices: np.ndarray, matrices: np.ndarray) -> "Entries":
        """Those of symmetric matrices, each with a row of global indices that may repeat."""
        which, i, j = np.nonzero(np.triu(matrices))
        places = np.column_stack([indices[which, i], indices[which, j]]).astype(PETSc.IntType)
        is_twice = (i != j) & (places[:, 0] == places[:, 1])
        return cls(places, matrices[which, i, j] * (1 + is_twice))

    @classmethod
    def on_diagonal(cls, indices: np.ndarray) -> "Entries":
        """Zeros, which keep these places of the diagonal free."""
        places = np.column_stack([indices, indices]).astype(PETSc.IntType)
        return cls(places, np.zeros(len(indices)))

    def plus(self, other: "Entries") -> "Entries":
        """The terms of both."""
        return Entries(*map(np.concatenate, zip(self, other, strict=True)))


def csr_matrix(stack: ExitStack, mesh: OrderedMesh, owned_columns: int, csr: Csr) -> PETSc.Mat:
    """A matrix on the ranks of `mesh`, of whose columns this rank owns `owned_columns`.

    `csr` has this rank's rows, with global and rising columns. On one rank it is not copied.
    """
    starts, columns = (array.astype(PETSc.IntType, copy=False) for array in csr[:2])
    sizes = (len(starts) - 1, PETSc.DETERMINE), (owned_columns, PETSc.DETERMINE)
    create = PETSc.Mat().createAIJWithArrays if mesh.comm.size == 1 else PETSc.Mat().createAIJ
    return own(stack, create(sizes, csr=(starts, columns, csr[2]), comm=mesh.mesh.comm))


def summed_matrix(stack: ExitStack, mesh: OrderedMesh, owned: int, entries: Entries) -> PETSc.Mat:
    """The positive definite sum of `entries`, on the ranks of `mesh`, with `owned` rows here."""
    (rows, columns), size = entries.places.T.copy(), (owned, PETSc.DETERMINE)
    values = np.where(rows == columns, entries.values / 2, entries.values)
    with ExitStack() as brief:  # H + Hᵀ is quicker than sorting twice as many entries
        half = own(brief, PETSc.Mat().createAIJ((size, size), nnz=0, comm=mesh.mesh.comm))
        half.setPreallocationCOO(rows, columns)
        half.setValuesCOO(values)
        matrix = own(stack, half.transpose(PETSc.Mat()))
        matrix.axpy(1.0, half, PETSc.Mat.Structure.DIFFERENT)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def assembled_matrix(
    stack: ExitStack, mesh: OrderedMesh, index_map: IndexMap, dofs: np.ndarray, matrices: np.ndarray
) -> PETSc.Mat:
    """The sum of `matrices`, one for each owned cell of `mesh` and its row of `dofs`.

    The dofs are local indices of `index_map`. docs/performance.md times this against PETSc.
    """
    dofs, width, owned = dofs[: mesh.num_owned], dofs.shape[1], index_map.size_local
    rows, cells = dofs.ravel(), global_indices(index_map).take(dofs)
    values = matrices[: mesh.num_owned].reshape(-1, width)
    far = np.flatnonzero(rows >= owned)
    route = Route(mesh.comm, index_map.owners[rows[far] - owned])
    more_rows = route.send(cells.ravel()[far]) - index_map.local_range[0]
    rows = np.append(rows, more_rows.astype(np.int32))
    order, piece_starts = sort_keys(rows, owned + index_map.num_ghosts)
    more_columns = route.send(cells[far // width])
    given = np.concatenate([cells, more_columns])
    is_sorted = (given[:, 1:] > given[:, :-1]).all()
    rising = np.broadcast_to(np.arange(width), given.shape) if is_sorted else given.argsort(axis=1)
    starts, room = np.empty(owned + 1, PETSc.IntType), (width - 1) * len(rows) + owned
    columns, sums = np.empty(room, PETSc.IntType), np.empty(room)
    count = mesh_loops(mesh.dim).merge_rows(
        owned=owned,
        order=order,
        piece_starts=piece_starts,
        in_cells=len(values),
        width=width,
        rising=np.ascontiguousarray(rising, np.int32),
        cells=cells,
        values=values,
        more_columns=more_columns,
        more_values=route.send(values[far]),
        starts=starts,
        columns=columns,
        sums=sums,
    )
    return csr_matrix(stack, mesh, owned, (starts, columns[:count].copy(), sums[:count].copy()))
