"""The vertex colouring by which Diening, Gehring and Storn start bisection on any mesh.

Every decision rests on coordinates and on sums of integers, so none depends on the partition.
"""

from itertools import combinations

from mpi4py import MPI

import numpy as np

from .._mesh.ordered import OrderedMesh
from .._parallel import Directory, anywhere, mix

_SWEEPS = 4


def maubach_keys(colours: np.ndarray, last: int) -> np.ndarray:
    """Sort keys of a cell's corners: by colour, but the last colour goes to the front."""
    return np.where(colours == last, -1, colours)


def colour_vertices(mesh: OrderedMesh) -> tuple[np.ndarray, int]:
    """Colours 0..N that differ along each edge of the owned cells, and N. Collective."""
    stars = _Stars(mesh)
    colours = _greedy(stars)
    last = mesh.comm.allreduce(int(colours.max(initial=0)), MPI.MAX)
    for _ in range(_SWEEPS):
        for colour in range(last + 1):
            _improve_shapes(stars, colours, colour, last)
    return colours, last


class _Stars:
    """Combines values over the cells around each vertex, on whichever rank they are."""

    def __init__(self, mesh: OrderedMesh) -> None:
        self.mesh, self.cells = mesh, mesh.cells[: mesh.num_owned]
        self._directory = Directory(mesh.comm, mesh.global_vertices[mesh.shared, None])

    def combine(self, vertices: np.ndarray, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """Reduce the non-negative values that are given for some vertices, with repeats."""
        result = np.zeros((len(self.mesh.x), *values.shape[1:]), values.dtype)
        operation.at(result, vertices, values)
        result[self.mesh.shared] = self._directory.reduce(result[self.mesh.shared], operation)
        return result


def _greedy(stars: _Stars) -> np.ndarray:
    """Give each vertex the first free colour, those with many cells first, else at random."""
    mesh, cells = stars.mesh, stars.cells
    valence = stars.combine(cells.ravel(), np.ones(cells.size, np.uint64), np.add)
    priority = np.minimum(valence, 255) << np.uint64(56) | mix(mesh.x + 0.0) >> np.uint64(8)
    colours = np.where(valence > 0, -1, 0)
    while anywhere(mesh.comm, colours < 0):
        cells = cells[(colours[cells] < 0).any(axis=1)]
        around = colours[cells]
        rival = np.where(around < 0, priority[cells], 0).max(axis=1)
        taken = np.bitwise_or.reduce(np.where(around < 0, 0, 1 << np.maximum(around, 0)), axis=1)
        rival = stars.combine(cells.ravel(), rival.repeat(cells.shape[1]), np.maximum)
        taken = stars.combine(cells.ravel(), taken.repeat(cells.shape[1]), np.bitwise_or)
        chosen = (colours < 0) & (rival == priority)
        colours[chosen] = np.bitwise_count(taken[chosen] ^ (taken[chosen] + 1)) - 1
    return colours


def _improve_shapes(stars: _Stars, colours: np.ndarray, colour: int, last: int) -> None:
    """Let the vertices of one colour, no two of which meet, take the free colour that is best.

    The descendants of a cell are those of Kuhn's simplex under the map that takes its orthonormal
    path of edges to the cell's. So a short path through the ordered corners means good shapes.
    """
    cell, corner = np.nonzero(colours[stars.cells] == colour)
    cells = stars.cells[cell]
    x, rows = stars.mesh.x[cells], np.arange(len(cells))
    squared = np.zeros((*cells.shape, cells.shape[1]))
    for a, b in combinations(range(cells.shape[1]), 2):
        squared[:, a, b] = squared[:, b, a] = ((x[:, a] - x[:, b]) ** 2).sum(axis=1)
    costs = np.empty((len(cells), last + 1), np.int64)
    around = colours[cells]
    for trial in range(last + 1):
        around[rows, corner] = trial
        order = np.argsort(maubach_keys(around, last), axis=1)
        path = x[rows[:, None], order[:, 1:]] - x[rows[:, None], order[:, :-1]]
        volume = np.abs((np.cross(path[:, 0], path[:, 1]) * path[:, 2]).sum(axis=1))
        distortion = (
            squared[rows[:, None], order[:, 1:], order[:, :-1]].sum(axis=1) ** 3 / volume**2
        )
        clash = (around == trial).sum(axis=1) > 1
        costs[:, trial] = np.where(clash, 2**52, np.minimum(distortion**2, 2**40))
    costs = stars.combine(cells[rows, corner], costs.astype(np.uint64), np.add)
    movable = colours == colour
    colours[movable] = costs[movable].argmin(axis=1)
