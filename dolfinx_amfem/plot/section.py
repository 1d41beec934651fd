"""The polygons that a picture shows: the cells in 2D, and a cut through them in 3D."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

type Cut = tuple[str, float]

# With the corners sorted by height and so many below the plane: the edges that it crosses, in turn.
_CROSSED = {
    1: [(0, 1), (0, 2), (0, 3), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3), (2, 3)],
}


class Section(NamedTuple):
    """Polygons in owned cells.

    Attributes:
        cells: The cell of each polygon.
        weights: The barycentric coordinates of its three (2D) or four (3D) corners, in turn.
        axes: The two coordinates to draw.
        caption: Where the cut is.
    """

    cells: np.ndarray
    weights: np.ndarray
    axes: list[int]
    caption: str


def section(comm: MPI.Intracomm, corners: np.ndarray, cut: Cut | None) -> Section:
    """Cut cells where a coordinate has a value, by default halfway along z. Collective."""
    cells = np.arange(len(corners))
    if corners.shape[1] == 3:
        return Section(cells, np.broadcast_to(np.eye(3), (len(cells), 3, 3)), [0, 1], "")
    name, value = cut or ("z", None)
    if name not in ("x", "y", "z"):
        raise ValueError(
            f"cut must be a coordinate and its value, such as ('z', 0.5), not {cut!r}."
        )
    axis = "xyz".index(name)
    heights = corners[..., axis]
    low = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    value = (low + high) / 2 if value is None else value
    if not low <= value <= high:
        raise ValueError(f"The cut misses the domain. Choose {name} from {low:g} to {high:g}.")
    below = (heights < value if value > low else heights <= value).sum(axis=1)
    cells = cells[(below > 0) & (below < 4)]
    if comm.allreduce(len(cells)) == 0:
        raise ValueError("The cut passes between the parts of the domain. Choose another.")
    crossed = np.array([_CROSSED[count] for count in (1, 2, 3)])[below[cells] - 1]
    rows, turn = np.arange(len(cells))[:, None], np.arange(4)
    lower, upper = (np.argsort(heights[cells], axis=1)[rows, crossed[..., end]] for end in (0, 1))
    start, end = heights[cells][rows, lower], heights[cells][rows, upper]
    weights = np.zeros((len(cells), 4, 4))
    weights[rows, turn, upper] = (value - start) / (end - start)
    weights[rows, turn, lower] = (end - value) / (end - start)
    return Section(cells, weights, [i for i in range(3) if i != axis], f" at {name} = {value:g}")
