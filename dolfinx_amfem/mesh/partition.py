"""Share cells out among the ranks by recursive bisection, each time with the cheapest plane."""

from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np

_SAMPLES, _SAMPLES_PER_RANK = 20_000, 400
# Cuts are tilted a little, so that the cells of a structured mesh do not tie.
_TILT = np.eye(3) + 1e-4 * np.array([[0, 0.9, 0.023], [0.031, 0, 0.8], [0.7, 0.017, 0]])


@cache
def _normals(dim: int) -> np.ndarray:
    """Those that a cut may have, as columns.

    Tetrahedra may be cut diagonally too, since an axis would often lead the cut along a refined
    edge. Among triangles a cut is short in any case.
    """
    steps = [step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)]
    normals = np.array(steps if dim == 3 else np.eye(3)[:dim])
    return (normals @ _TILT).T / np.linalg.norm(normals, axis=1)


def partition(
    comm: MPI.Intracomm, x: np.ndarray, cells: np.ndarray, midpoints: np.ndarray
) -> np.ndarray:
    """A rank for each cell. All ranks find the same cuts, from a shared sample of the cells.

    Args:
        comm: The communicator.
        x: The positions of the vertices.
        cells: The rows of `x` that each cell has.
        midpoints: Where each cell lies.
    """
    ranks = np.zeros(len(cells), np.intp)
    if comm.size == 1:
        return ranks
    share = max(_SAMPLES, _SAMPLES_PER_RANK * comm.size) / max(comm.allreduce(len(ranks)), 1)
    normals = _normals(cells.shape[1] - 1)
    drawn = np.random.default_rng(comm.rank).random(len(ranks)) < share
    mine = np.stack([midpoints[drawn] @ normals, np.ptp(x[cells[drawn]] @ normals, axis=1)], 1)
    pending = [(0, comm.size, np.concatenate(comm.allgather(mine)), np.arange(len(ranks)))]
    while pending:
        first, parts, sample, here = pending.pop()
        ranks[here] = first
        if parts > 1 and len(sample) > 1 and len(here):
            lower, (heights, widths) = parts // 2, sample.transpose(1, 0, 2)
            cuts = np.sort(heights, axis=0)[round(len(sample) * lower / parts)]
            best = _costs(heights - cuts, widths).argmin()
            below = heights[:, best] < cuts[best]
            is_below = midpoints[here] @ normals[:, best] < cuts[best]
            pending.append((first, lower, sample[below], here[is_below]))
            pending.append((first + lower, parts - lower, sample[~below], here[~is_below]))
    return ranks


def _costs(distances: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each cut, about the number of cells that it touches.

    A cell counts for more where it is thin across the cut: the smoother needs such ties whole.
    """
    longest = widths.max(axis=1, keepdims=True)
    widths = np.maximum(widths, 1e-12 * longest)
    return ((1 - np.abs(distances) / widths).clip(0) * longest / widths).sum(axis=0)
