"""Share cells out among the ranks by recursive coordinate bisection."""

from mpi4py import MPI

import numpy as np

_SAMPLES, _SAMPLES_PER_RANK = 20_000, 400
# Cuts are tilted a little, so that the cells of a structured mesh do not tie.
_DIRECTIONS = np.eye(3) + 1e-4 * np.array([[0, 0.9, 0.023], [0.031, 0, 0.8], [0.7, 0.017, 0]])


def partition(comm: MPI.Intracomm, midpoints: np.ndarray) -> np.ndarray:
    """A rank for each cell. All ranks find the same cuts, from a shared sample of midpoints."""
    ranks = np.zeros(len(midpoints), np.intp)
    if comm.size == 1:
        return ranks
    share = max(_SAMPLES, _SAMPLES_PER_RANK * comm.size) / max(comm.allreduce(len(ranks)), 1)
    heights = midpoints @ _DIRECTIONS.T
    drawn = np.random.default_rng(comm.rank).random(len(ranks)) < share
    pending = [
        (0, comm.size, np.concatenate(comm.allgather(heights[drawn])), np.arange(len(ranks)))
    ]
    while pending:
        first, parts, sample, cells = pending.pop()
        ranks[cells] = first
        if parts > 1 and len(sample) > 1 and len(cells):
            lower = parts // 2
            axis = sample.std(axis=0).argmax()
            cut = np.sort(sample[:, axis])[round(len(sample) * lower / parts)]
            below, cells_below = sample[:, axis] < cut, heights[cells, axis] < cut
            pending.append((first, lower, sample[below], cells[cells_below]))
            pending.append((first + lower, parts - lower, sample[~below], cells[~cells_below]))
    return ranks
