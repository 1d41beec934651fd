"""A symmetric matrix of blocks, stored as a list of the pairs of nodes that it couples.

A product in CSR form is slowed by memory traffic, and by a mispredicted branch at the end of each
short row. A list of pairs holds half the entries, and is read in one loop without rows.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.exchange import Lookup, Route
from dolfinx_amfem.core.native import load
from dolfinx_amfem.core.parallel import offset
from dolfinx_amfem.core.sorting import sort_keys
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .linear import own
from .sparse import Entries, summed_matrix


def block_loops(size: int) -> SimpleNamespace:
    """The compiled loops for nodes of so many unknowns."""
    files = ("fem/symmetric.c", "fem/multigrid/groups.c", "fem/multigrid/sweeps.c")
    return load(*files, D=2, M=size)


class Couplings(NamedTuple):
    """Blocks of a matrix, in the rows of each pair's first node and the columns of its second."""

    pairs: np.ndarray
    blocks: np.ndarray

    def chosen(self, mask: np.ndarray) -> "Couplings":
        """The couplings for which the mask holds."""
        return Couplings(*(array.compress(mask, axis=0) for array in self))

    def plus(self, other: "Couplings") -> "Couplings":
        """The couplings of both, as new arrays."""
        return Couplings(*map(np.concatenate, zip(self, other, strict=True)))

    def in_order(self, count: int) -> "Couplings":
        """Sorted by their second nodes, which are below `count`. That speeds up products."""
        order = sort_keys(self.pairs[:, 1], count)[0].astype(np.intp)
        return Couplings(*(array.take(order, axis=0) for array in self))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments by which the C loops take the couplings."""
        return {"num_pairs": len(self.pairs), **self._asdict()}


@dataclass(frozen=True)
class Symmetric:
    """A rank's rows. A node is a block of consecutive unknowns. The methods are collective.

    Attributes:
        diagonal: The block of each owned node.
        near: The couplings among owned nodes, each once.
        far: The couplings of an owned node to a ghost.
        ghosts: The global index of each ghost.
    """

    mesh: OrderedMesh
    diagonal: np.ndarray
    near: Couplings
    far: Couplings
    ghosts: np.ndarray

    @classmethod
    def of(cls, mesh: OrderedMesh, matrix: PETSc.Mat) -> Self:
        """A copy of an assembled matrix, with one unknown to a node."""
        starts, columns, values = matrix.getValuesCSR()
        count, room, sizes = len(starts) - 1, len(values), np.zeros(2, np.int64)
        diagonal, far_columns = np.zeros((count, 1, 1)), np.empty(room, np.int64)
        pairs, far_rows = np.empty((room, 2), np.int32), np.empty(room, np.int32)
        blocks, far_blocks = np.empty((room, 1, 1)), np.empty((room, 1, 1))
        block_loops(1).split_rows(
            count=count,
            first=matrix.getOwnershipRange()[0],
            starts=starts,
            columns=columns,
            values=values,
            diagonal=diagonal,
            pairs=pairs,
            blocks=blocks,
            far_rows=far_rows,
            far_columns=far_columns,
            far_blocks=far_blocks,
            sizes=sizes,
        )
        near, far = sizes
        ghosts, places = np.unique(far_columns[:far], return_inverse=True)
        far_pairs = np.column_stack([far_rows[:far], places.astype(np.int32)])
        within = Couplings(pairs[:near], blocks[:near])
        return cls(mesh, diagonal, within, Couplings(far_pairs, far_blocks[:far].copy()), ghosts)

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator."""
        return self.mesh.comm

    @property
    def count(self) -> int:
        """The number of owned nodes."""
        return len(self.diagonal)

    @property
    def size(self) -> int:
        """The unknowns of a node."""
        return self.diagonal.shape[1]

    @cached_property
    def at_ghosts(self) -> Lookup:
        """Takes a row for each owned node to one for each ghost."""
        return Lookup(self.comm, self.count, self.ghosts)

    def part(self, is_chosen: np.ndarray) -> Self:
        """The rows and columns of some nodes, which are numbered anew."""
        places = np.cumsum(is_chosen, dtype=np.int32) - 1
        first = offset(self.comm, np.count_nonzero(is_chosen))
        ghosts = self.at_ghosts(np.where(is_chosen, first + places.astype(np.int64), -1))
        ends = is_chosen.take(self.near.pairs)
        near = self.near.chosen(ends[:, 0] & ends[:, 1])
        far = self.far.chosen(is_chosen[self.far.pairs[:, 0]] & (ghosts[self.far.pairs[:, 1]] >= 0))
        far.pairs[:, 0] = places[far.pairs[:, 0]]
        used, far.pairs[:, 1] = np.unique(far.pairs[:, 1], return_inverse=True)
        near = near._replace(pairs=places.take(near.pairs))
        return type(self)(self.mesh, self.diagonal[is_chosen], near, far, ghosts[used])

    def extended(
        self, diagonal: np.ndarray, old: np.ndarray, new: np.ndarray, blocks: np.ndarray
    ) -> Self:
        """With further nodes, which follow the present ones on each rank, and further terms.

        Args:
            diagonal: A block for each further node that this rank owns.
            old: For each local matrix one present node, by its global index, as a column.
            new: Its further nodes, by their global indices among those.
            blocks: The local matrices, as (matrices, nodes, nodes, size, size).
        """
        comm, size, count = self.comm, self.size, self.count + len(diagonal)
        olds, news = np.cumsum([(0, 0), *comm.allgather((self.count, len(diagonal)))], axis=0).T
        starts, total = olds + news, olds[-1] + news[-1]

        def moved(nodes: np.ndarray) -> np.ndarray:
            return nodes + news[np.searchsorted(olds, nodes, side="right") - 1]

        nodes = np.hstack([moved(old), new + olds[np.searchsorted(news, new, side="right")]])
        which, i, j = np.nonzero(blocks.any(axis=(3, 4)))
        route = Route(comm, np.searchsorted(starts, nodes[which, i], side="right") - 1)
        keys = route.send(nodes[which, i] * total + nodes[which, j])
        keys, places = np.unique(keys, return_inverse=True)
        sums = np.zeros((len(keys), size, size))
        np.add.at(sums, places, route.send(blocks[which, i, j]))
        rows, columns = np.array(np.divmod(keys, total)) - starts[comm.rank]

        diagonal = np.concatenate([self.diagonal, diagonal])
        diagonal[rows[rows == columns]] += sums[rows == columns]
        is_far = (columns < 0) | (columns >= count)
        ghosts = np.append(moved(self.ghosts), columns[is_far] + starts[comm.rank])
        ghosts, places = np.unique(ghosts, return_inverse=True)
        columns[is_far] = places[len(self.ghosts) :]
        more = Couplings(np.column_stack([rows, columns]).astype(np.int32), sums)
        near = self.near.plus(more.chosen(~is_far & (rows < columns))).in_order(count)
        far = self.far.plus(more.chosen(is_far))
        far.pairs[: len(self.far.pairs), 1] = places[self.far.pairs[:, 1]]
        return type(self)(self.mesh, diagonal, near, far, ghosts)

    def assembled(self, stack: ExitStack) -> PETSc.Mat:
        """An ordinary PETSc matrix, which lives as long as the stack."""
        first, size = offset(self.comm, self.count), self.size
        nodes, (upper, right) = first + np.arange(self.count), np.triu_indices(size)
        far = np.column_stack([nodes[self.far.pairs[:, 0]], self.ghosts[self.far.pairs[:, 1]]])
        is_mine = far[:, 0] < far[:, 1]
        pairs = np.concatenate([nodes[self.near.pairs], far[is_mine]])
        within = np.indices((size, size)).reshape(2, -1).T
        places = [
            size * nodes[:, None, None] + np.column_stack([upper, right]),
            size * pairs[:, None] + within,
        ]
        values = self.diagonal[:, upper, right], self.near.blocks, self.far.blocks[is_mine]
        entries = Entries(
            np.concatenate([array.reshape(-1, 2) for array in places], dtype=PETSc.IntType),
            np.concatenate([array.ravel() for array in values]),
        )
        return summed_matrix(stack, self.mesh, size * self.count, entries)

    def shell(self, stack: ExitStack) -> PETSc.Mat:
        """A PETSc matrix that can only multiply, and lives as long as the stack."""
        loops, sizes = block_loops(self.size), (self.size * self.count, PETSc.DETERMINE)
        multiply = partial(
            loops.multiply, count=self.count, diagonal=self.diagonal, **self.near.arguments()
        )
        context = SimpleNamespace(mult=lambda _, x, y: multiply(x=x.array_r, y=y.array_w))
        matrix = own(stack, PETSc.Mat().createPython((sizes, sizes), context, self.comm))
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if self.comm.size == 1:
            return matrix

        wanted = PETSc.IS().createBlock(self.size, self.ghosts.astype(PETSc.IntType), MPI.COMM_SELF)
        theirs = own(stack, PETSc.Vec().createSeq(self.size * len(self.ghosts), comm=MPI.COMM_SELF))
        with ExitStack() as brief:
            model = own(brief, matrix.createVecRight())
            scatter = own(stack, PETSc.Scatter().create(model, own(brief, wanted), theirs, None))

        def mult(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            scatter.begin(x, theirs)
            multiply(x=x.array_r, y=y.array_w)
            scatter.end(x, theirs)
            loops.multiply_one_way(x=theirs.array_r, y=y.array, **self.far.arguments())

        context.mult = mult
        return matrix
