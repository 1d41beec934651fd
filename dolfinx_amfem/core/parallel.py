"""Reductions of NumPy arrays, and errors that reach every rank. All of it is collective."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap


@contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        first_error(comm, error)
        raise
    if (remote := first_error(comm, None)) is not None:
        raise remote


def first_error(comm: MPI.Intracomm, error: BaseException | None) -> BaseException | None:
    """The error of the lowest rank that has one."""
    root = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if root == comm.size:
        return None
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    return comm.bcast(error, root)


def anywhere(comm: MPI.Intracomm, condition: Any) -> bool:
    """Whether any entry of the condition holds on any rank."""
    return comm.allreduce(bool(np.any(condition)), MPI.LOR)


def total(comm: MPI.Intracomm, values: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce the array `values` over the ranks of `comm` by `op`, entry by entry."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def mean(comm: MPI.Intracomm, values: np.ndarray) -> float:
    """The mean of all ranks' values; zero if there are none."""
    sum_, count = total(comm, [values.sum(), values.size])
    return sum_ / max(count, 1)


def largest(comm: MPI.Intracomm, values: np.ndarray) -> float:
    """The largest magnitude on any rank; infinite if there is a NaN."""
    local = float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))
    return comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX)


def offset(comm: MPI.Intracomm, count: int | np.integer) -> int:
    """The sum of the counts on the lower ranks."""
    return comm.exscan(int(count)) or 0


def mix(bits: np.ndarray) -> np.ndarray:
    """Hash each row of 64-bit entries to one uint64."""
    state = np.zeros(len(bits), np.uint64)
    for column in np.ascontiguousarray(bits).view(np.uint64).T:
        state = (state ^ column) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def sum_over_ranks(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Add up what the ranks hold for each owned or ghost index, and give all of them the sum."""
    if index_map.comm.size == 1:
        return values
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), dtype=values.dtype)
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global index of every owned and ghost index. Not collective."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
