"""The shapes of cells, each seen as a box: a quadrilateral or hexahedron that may repeat corners.

One array of boxes thus holds any mixture. Corners go round the bottom and then round the top, as
in Gmsh, VTK and Abaqus.
"""

from functools import cache

import numpy as np

SIMPLICES = ("point", "line", "triangle", "tetrahedron")
BOXES = ("point", "line", "quadrilateral", "hexahedron")
AS_BOX = {
    "point": [0],
    "line": [0, 1],
    "triangle": [0, 1, 2, 2],
    "quadrilateral": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3],
    "pyramid": [0, 1, 2, 3, 4, 4, 4, 4],
    "prism": [0, 1, 2, 2, 3, 4, 5, 5],
    "hexahedron": [0, 1, 2, 3, 4, 5, 6, 7],
}
# By dimension. All faces turn the same way, as seen from outside.
BOX_FACES = {
    2: np.array([[0, 1], [1, 2], [2, 3], [3, 0]]),
    3: np.array(
        [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    ),
}
_DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}


def dimension(shape: str) -> int:
    """The dimension of elements of a shape."""
    return _DIMENSIONS.get(shape, 3)


def num_corners(shape: str) -> int:
    """How many nodes an element of first order has."""
    return AS_BOX[shape][-1] + 1


def row_by_row(shape: str) -> list[int]:
    """Where Basix, DOLFIN and VTK's voxels have each corner, and the reverse too."""
    order = [0, 1, 3, 2, 4, 5, 7, 6] if shape in (*BOXES[2:], "pyramid") else list(range(8))
    return order[: num_corners(shape)]


@cache
def faces_of(shape: str) -> list[tuple[str, list[int]]]:
    """The shape and the corners of each face: in 3D the bottom, any top, and then the sides."""
    dim, shapes = dimension(shape), {2: "line", 3: "triangle", 4: "quadrilateral"}
    faces = [list(dict.fromkeys(row)) for row in np.take(AS_BOX[shape], BOX_FACES[dim]).tolist()]
    return [(shapes[len(face)], face) for face in faces if len(face) >= dim]


def as_sets(rows: np.ndarray) -> np.ndarray:
    """Rows that are equal if they hold the same nodes: sorted, with -1 for each repeat."""
    rows = np.sort(rows, axis=-1)
    if (repeats := rows[..., 1:] == rows[..., :-1]).any():
        rows[..., 1:][repeats] = -1
        rows.sort(axis=-1)
    return rows


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct set of nodes, and the set of each row."""
    rows = as_sets(rows)
    order = np.lexsort(rows.T)
    is_first = np.ones(len(rows), bool)
    is_first[1:] = np.diff(rows[order], axis=0).any(axis=1)
    kind = np.empty(len(rows), np.intp)
    kind[order] = np.cumsum(is_first) - 1
    return order[is_first], kind
