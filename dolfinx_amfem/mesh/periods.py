"""The periods of a mesh whose opposite sides are glued.

Such a mesh has one vertex for all the images of a point, and so its topology is that of a torus.
Its geometry stays open: each cell has its corners at the images that lie together. No edge spans
half a period, nor then does any edge of a refinement, so these are always the *nearest* images.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Periods:
    """The translations that take a periodic medium to itself.

    Attributes:
        vectors: Three coordinates for each period.
        volume: The measure of the periodic cell, holes included.
        extents: How many of each period the mesh spans.
    """

    vectors: np.ndarray
    volume: float
    extents: np.ndarray

    def coordinates(self, steps: np.ndarray) -> np.ndarray:
        """How many of each period some `steps` (..., 3) cover."""
        return steps @ np.linalg.pinv(self.vectors)

    def turns(self, steps: np.ndarray) -> np.ndarray:
        """The same, in whole periods."""
        return np.rint(self.coordinates(steps)).astype(np.int64)

    @staticmethod
    def within(reach: np.ndarray) -> np.ndarray:
        """All rows of whole numbers up to the size `reach` of each column."""
        return np.array([*product(*(range(-n, n + 1) for n in reach.astype(int)))])

    def moved(self, x: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """Points moved by whole periods. Unlike a matrix product, this rounds all rows alike."""
        return x + sum(turns[..., i, None] * vector for i, vector in enumerate(self.vectors))

    def together(self, ends: np.ndarray) -> np.ndarray:
        """Images of the `ends` (edges, 2, 3) that an edge joins, the same for either order."""
        return self.moved(ends, self.turns(ends[:, ::-1] - ends).clip(0))

    def fill_midpoints(self, x: np.ndarray, edges: np.ndarray) -> None:
        """Write the midpoints of `edges` to the last rows of x. An edge may end in another's."""
        first = len(x) - len(edges)
        is_known = np.arange(len(x)) < first
        while (ready := np.flatnonzero(~is_known[first:] & is_known[edges].all(axis=1))).size:
            x[first + ready] = self.together(x[edges[ready]]).mean(axis=1)
            is_known[first + ready] = True


class Images(NamedTuple):
    """Which images of its vertices each cell has.

    Attributes:
        inside: A point in each cell, or in a cell that it was split from.
    """

    periods: Periods
    inside: np.ndarray

    def nodes(self, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `cells` of vertices at x, the node at each corner and the position of each node."""
        turns = self.periods.turns(self.inside[:, None] - x[cells])
        is_moved = turns.any(axis=2)
        is_kept = np.zeros(len(x), bool)
        is_kept[cells[~is_moved]] = True
        nodes = (np.cumsum(is_kept, dtype=np.int32) - 1)[cells]
        keys = np.column_stack([cells[is_moved], turns[is_moved]])
        moved, places = np.unique(keys, axis=0, return_inverse=True)
        nodes[is_moved] = np.count_nonzero(is_kept) + places.ravel()
        return nodes, np.concatenate([x[is_kept], self.periods.moved(x[moved[:, 0]], moved[:, 1:])])
