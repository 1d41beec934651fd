"""The polygons that a picture shows: the cells in 2D, and a cut through them in 3D."""

from numbers import Real
from typing import Any, NamedTuple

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


def triangles_of(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split polygons of three or four corners: the polygon of each triangle, and its corners."""
    rows = np.arange(len(polygons))
    if polygons.shape[1] == 3:
        return rows, polygons
    has_four = (polygons[:, 2] != polygons[:, 3]).any(axis=1)
    halves = polygons[:, :3], polygons[has_four][:, [0, 2, 3]]
    return np.append(rows, rows[has_four]), np.concatenate(halves)


def plane_of(cut: Any) -> tuple[int, float | None]:
    """The axis and the value of a cut."""
    match cut:
        case ("x" | "y" | "z" as name, Real() | None as value):
            return "xyz".index(name), None if value is None else float(value)
    raise ValueError(f"A plane is a coordinate and its value, such as ('z', 0.5), not {cut!r}.")


def section(
    comm: MPI.Intracomm, corners: np.ndarray, cut: Cut | None, from_above: bool = False
) -> Section:
    """Cut cells where a coordinate has a value, by default halfway along z. Collective.

    A plane along facets shows the cells below it, or with `from_above` those above it.
    """
    cells = np.arange(len(corners))
    if corners.shape[1] == 3:
        return Section(cells, np.broadcast_to(np.eye(3), (len(cells), 3, 3)), [0, 1], "")
    axis, value = plane_of(cut or ("z", None))
    name = "xyz"[axis]
    heights = corners[..., axis]
    low = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    value = (low + high) / 2 if value is None else value
    if not low <= value <= high:
        raise ValueError(
            f"The cut misses the domain. Choose {name} from {low:.10g} to {high:.10g}."
        )
    from_above = value == low or (from_above and value < high)
    below = (heights <= value if from_above else heights < value).sum(axis=1)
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
    return Section(cells, weights, [i for i in range(3) if i != axis], f" at {name} = {value:.10g}")
