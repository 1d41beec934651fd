"""Rows of NumPy arrays on their way between ranks. All of it is collective.

A rank sends messages only to those that it has rows for.
"""

import math

from mpi4py import MPI

import numpy as np

from .parallel import mix

_ROWS_TAG, _COUNTS_TAGS = 32_700, (32_701, 32_702)
_TURN = MPI.Comm.Create_keyval()


def _announce(comm: MPI.Intracomm, counts: dict[int, int]) -> dict[int, int]:
    """Send counts to ranks that do not expect them, by Hoefler, Siebert and Lumsdaine's NBX."""
    # A rank may be one announcement ahead of another, so two tags take turns.
    comm.Set_attr(_TURN, turn := 1 - (comm.Get_attr(_TURN) or 0))
    tag, status, barrier = _COUNTS_TAGS[turn], MPI.Status(), None
    heard = {rank: count for rank, count in counts.items() if rank == comm.rank}
    told = {rank: np.array(count) for rank, count in counts.items() if rank != comm.rank}
    sends = [comm.Issend(count, rank, tag) for rank, count in told.items()]
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(count := np.array(0), status.source, tag)
            heard[status.source] = int(count)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    return dict(sorted(heard.items()))


class Route:
    """Carries row i of an array to `ranks[i]`, and answers back."""

    def __init__(self, comm: MPI.Intracomm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order: np.ndarray | slice = slice(None)
        if comm.size == 1:
            self._sent = self._received = {0: len(ranks)}
            return
        self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
        counts = np.bincount(ranks)
        self._sent = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        self._received = _announce(comm, self._sent)

    @property
    def sources(self) -> np.ndarray:
        """The rank that each received row came from."""
        return np.repeat(*np.array(list(self._received.items()), int).reshape(-1, 2).T)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that the ranks address to this one, ordered by sender."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each received row, and get the answers to the rows sent."""
        answers = self._exchange(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def _exchange(
        self, rows: np.ndarray, sent: dict[int, int], received: dict[int, int]
    ) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        result = np.empty((sum(received.values()), *rows.shape[1:]), rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        requests = []
        for start, array, counts in (
            (self._comm.Irecv, result, received),
            (self._comm.Isend, np.ascontiguousarray(rows), sent),
        ):
            first = 0
            for rank, count in counts.items():
                requests.append(start([array[first : first + count], count, row], rank, _ROWS_TAG))
                first += count
        MPI.Request.Waitall(requests)
        row.Free()
        return result


def block_owners(comm: MPI.Intracomm, block_size: int, indices: np.ndarray) -> np.ndarray:
    """The owners of global `indices`, if each rank of `comm` holds `block_size` in a row."""
    return np.searchsorted(np.cumsum(comm.allgather(int(block_size))), indices, side="right")


class Lookup:
    """Reaches the rows at global `indices`, if each rank of `comm` holds `block_size` in a row."""

    def __init__(self, comm: MPI.Intracomm, block_size: int, indices: np.ndarray) -> None:
        starts = np.cumsum([0, *comm.allgather(int(block_size))])
        self._local = indices - starts[comm.rank]
        self._far = np.flatnonzero((self._local < 0) | (self._local >= block_size))
        self._route = Route(comm, np.searchsorted(starts, indices[self._far], side="right") - 1)
        self._asked = self._route.send(indices[self._far]) - starts[comm.rank]

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The rows at the indices."""
        fetched = self._route.reply(block[self._asked])
        if len(fetched) == len(self._local):
            return fetched
        rows = block.take(self._local, axis=0, mode="clip")
        rows[self._far] = fetched
        return rows

    def put(self, rows: np.ndarray, block: np.ndarray) -> None:
        """Write the rows to the indices."""
        block[np.delete(self._local, self._far)] = np.delete(rows, self._far, axis=0)
        block[self._asked] = self._route.send(rows[self._far])

    def combine(self, rows: np.ndarray, block: np.ndarray, operation: np.ufunc) -> None:
        """Combine the rows with those at the indices, which may repeat."""
        operation.at(block, np.delete(self._local, self._far), np.delete(rows, self._far, axis=0))
        operation.at(block, self._asked, self._route.send(rows[self._far]))


class Directory:
    """Brings together the ranks that hold equal keys (rows of 64-bit entries).

    Each of the `keys` is sent to its entry of `homes`, a rank of `comm` that all holders agree on.
    Without homes the keys are hashed over all ranks, so that each rank talks to every other.
    """

    def __init__(
        self, comm: MPI.Intracomm, keys: np.ndarray, homes: np.ndarray | None = None
    ) -> None:
        self._comm = comm
        self._count = len(keys)
        if homes is None:
            homes = (mix(keys) % np.uint64(comm.size)).astype(np.intp)
        self._route = Route(comm, homes)
        received = self._route.send(keys)
        self._order = np.lexsort(received.T)
        ranked = received[self._order]
        is_first = np.ones(len(ranked), bool)
        is_first[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
        self._starts = np.flatnonzero(is_first)
        self._group = np.empty(len(ranked), np.intp)
        self._group[self._order] = np.cumsum(is_first) - 1

    def reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """Combine the values of all the holders of each key."""
        received = self._route.send(values)
        combined = operation.reduceat(received[self._order], self._starts, dtype=values.dtype)
        return self._route.reply(combined[self._group])

    def partners(self) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a position in this rank's keys and another rank that holds that key."""
        positions, sources = self._route.send(np.arange(self._count)), self._route.sources
        sizes = np.bincount(self._group, minlength=len(self._starts))[self._group]
        holder = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(len(holder)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        other = self._order[self._starts[self._group[holder]] + within]
        apart = sources[holder] != sources[other]
        holder, other = holder[apart], other[apart]
        back = Route(self._comm, sources[holder])
        pairs = back.send(np.column_stack([positions[holder], sources[other]]))
        return pairs[:, 0], pairs[:, 1]
