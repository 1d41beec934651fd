"""The largest of the ranks' values, found without gathering them. All of it is collective."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .parallel import offset, total


def largest_share(comm: MPI.Intracomm, values: np.ndarray, share: float) -> np.ndarray:
    """Local indices of the fewest `values` (≥ 0) on `comm` that sum to `share`; at least one."""
    return _largest(comm, values, lambda values: values, share)


def largest_few(comm: MPI.Intracomm, values: np.ndarray, count: int) -> np.ndarray:
    """Local indices of the `count` largest `values` (≥ 0) on all of `comm`."""
    return _largest(comm, np.maximum(values, np.finfo(float).tiny), np.ones_like, count)


def _largest(
    comm: MPI.Intracomm, values: np.ndarray, weigh: Callable[[Any], Any], share: float
) -> np.ndarray:
    """The largest values, until their weights sum to the share."""
    rising = np.sort(values[values > 0])
    tails = np.append(np.cumsum(weigh(rising)[::-1])[::-1], 0.0)

    def sums_from(bits: np.ndarray) -> np.ndarray:
        return total(comm, tails[np.searchsorted(rising.view(np.uint64), bits)])

    # Positive floats are ordered like their bits: find the smallest marked value byte by byte.
    found = np.uint64(0)
    for shift in range(56, -1, -8):
        trials = found + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        sums = sums_from(trials)
        found = trials[np.flatnonzero((sums >= share) & (sums > 0)).max(initial=0)]
    threshold = found.view(np.float64)
    marked = values > threshold
    if threshold > 0:
        missing = share - sums_from(np.array([found + np.uint64(1)]))[0]
        ties = np.flatnonzero(values == threshold)
        needed = max(int(np.ceil(missing / weigh(threshold))), 1) - offset(comm, len(ties))
        marked[ties[: max(needed, 0)]] = True
    return np.flatnonzero(marked).astype(np.int32)
