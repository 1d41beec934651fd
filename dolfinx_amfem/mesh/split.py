"""Split boxes into conforming simplices.

Each face of a solid is cut along the diagonal through its first corner, in an order of all
vertices, so its two cells agree. Each cell then joins its own first corner to those triangles. The
order goes by position: a tensor grid gets Kuhn's tetrahedra, however it is numbered or distributed.

That can fold a thin cell with warped faces. Such a cell joins its centre to the triangles, and its
faces are cut into four at their centres.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Directory
from dolfinx_amfem.core.parallel import anywhere, collective

from .geometry import corners_of_facets, format_point
from .shapes import BOX_FACES, as_sets, distinct
from .straightened import warps

_SLIVER = 1e-4  # a simplex with less of its cell's volume counts as folded
_ROUNDS = 6  # of passing centres on to neighbours, before all cells get them


class Split(NamedTuple):
    """The simplices of some boxes, in the order of those.

    Attributes:
        x: The given vertices, then the centres of faces, then those of cells.
        keys: For the vertices and the centres of faces, a row that is the same on all ranks.
        cells: The rows of `x` that each simplex has.
        parents: The box of each simplex.
        faces: For each slot, the face of that box in which it lies; -1 inside the box.
    """

    x: np.ndarray
    keys: np.ndarray
    cells: np.ndarray
    parents: np.ndarray
    faces: np.ndarray

    def facet_labels(self, of_faces: np.ndarray) -> np.ndarray:
        """A label for each slot, from one for each face of each box."""
        return np.where(self.faces < 0, 0, of_faces[self.parents[:, None], self.faces])


def split(comm: MPI.Intracomm, boxes: np.ndarray, x: np.ndarray, numbers: np.ndarray) -> Split:
    """Split the boxes of each rank, which stay where they are. Collective.

    Args:
        comm: The communicator.
        boxes: The rows of `x` that are the corners of each.
        x: Two or three coordinates for each vertex, as the dimension demands.
        numbers: The global index of each vertex.
    """
    if x.shape[1] == 3:
        _check_faces(comm, boxes[:, BOX_FACES[3]].reshape(-1, 4), x, numbers)
    # The height only breaks ties, so the diagonals of layers lie above one another.
    ranks = np.argsort(np.lexsort((numbers, x[:, -1], x[:, 0] + 0.618 * x[:, 1])))
    cones = _Cones(boxes, x, numbers, ranks)
    result = cones.join()
    is_folded = _folded(result, len(boxes))
    if x.shape[1] == 3 and anywhere(comm, is_folded):
        faces = boxes[:, BOX_FACES[3]]
        keys = as_sets(numbers[faces])
        directory, has_four = Directory(comm, keys.reshape(-1, 4)), keys[..., 0] >= 0
        # A cell's first failure costs its warped faces their diagonals, its second all faces.
        patience, failures = np.where(warps(x, faces) > 0, 0, 1), np.zeros(len(boxes), int)
        for done in range(_ROUNDS + 1):
            failures += is_folded if done < _ROUNDS else 2
            wanted = has_four & (failures[:, None] > patience)
            centred = directory.reduce(wanted.ravel(), np.maximum).reshape(wanted.shape)
            result = cones.join(centred, (failures > 0) | centred.any(axis=1))
            is_folded = _folded(result, len(boxes))
            if not anywhere(comm, is_folded & (failures < 2)):
                break
    with collective(comm):
        if (is_folded := _folded(result, len(boxes), 0.0) if is_folded.any() else is_folded).any():
            raise ValueError(
                f"The cell at {format_point(x[boxes[is_folded.argmax()]].mean(axis=0))} is "
                "degenerate or folded. Repair the mesh, and check that the corners of each cell "
                "go round its bottom and then round its top."
            )
    return result


def _check_faces(
    comm: MPI.Intracomm, faces: np.ndarray, x: np.ndarray, numbers: np.ndarray
) -> None:
    """Refuse a triangle on half of a quadrilateral: the other diagonal would leave a wall there."""
    faces = as_sets(faces)
    triangles = faces[(faces[:, 0] < 0) & (faces[:, 1] >= 0), 1:]
    if not anywhere(comm, len(triangles)):
        return
    halves = faces[faces[:, 0] >= 0][:, corners_of_facets(3)].reshape(-1, 3)
    rows = np.vstack([triangles, halves])
    is_half = np.arange(len(rows)) >= len(triangles)
    clashes = Directory(comm, np.sort(numbers[rows])).reduce(is_half, np.maximum) & ~is_half
    with collective(comm):
        if clashes.any():
            raise ValueError(
                f"The cell at {format_point(x[rows[clashes.argmax()]].mean(axis=0))} has a "
                "triangular face on a quadrilateral one. Join such cells by pyramids."
            )


class _Cones:
    """Joins an apex of each box to the pieces of its faces. The arguments are those of `split`."""

    def __init__(
        self, boxes: np.ndarray, x: np.ndarray, numbers: np.ndarray, ranks: np.ndarray
    ) -> None:
        self._boxes, self._x, self._numbers, self._dim = boxes, x, numbers, x.shape[1]
        self._faces = boxes[:, BOX_FACES[self._dim]]
        self._rings, order = self._faces, ranks[boxes]
        if self._dim == 3:  # let each face start at its first corner
            turns = (ranks[self._faces].argmin(axis=2)[..., None] + np.arange(4)) % 4
            self._rings = np.take_along_axis(self._faces, turns, axis=2)
        else:
            order = np.where(_is_widest(x[boxes]), order, len(x))
        self._apexes = boxes[np.arange(len(boxes)), order.argmin(axis=1)]

    def join(
        self, centred: np.ndarray | None = None, from_centre: np.ndarray | None = None
    ) -> Split:
        """The simplices, if some faces are `centred` and some cells are joined `from_centre`."""
        x, apexes, rings = self._x, self._apexes.copy(), self._rings
        keys, centres = self._numbers[:, None], np.full(rings.shape[:2], -1)
        pieces = rings[:, :, [[0, 1, 2], [0, 2, 3]] if self._dim == 3 else [[0, 1]]]
        if centred is not None and from_centre is not None:
            first, kind = distinct(chosen := rings[centred])
            centres[centred] = len(x) + kind
            apexes[from_centre] = len(x) + len(first) + np.arange(from_centre.sum())
            a, b, c, d = x[chosen[first].T]  # summed alike from either side
            x = np.vstack([x, (a + c + (b + d)) / 4, x[self._boxes[from_centre]].mean(axis=1)])
            keys = np.vstack([keys.repeat(4, axis=1), np.sort(self._numbers[chosen[first]])])
            pieces = np.pad(pieces, ((0, 0), (0, 0), (0, 2), (0, 0)))
            hubs = centres[centred, None].repeat(4, axis=1)
            pieces[centred] = np.stack([hubs, chosen, np.roll(chosen, -1, axis=1)], axis=2)
        # A piece that touches the apex, or has collapsed, would make a simplex without volume.
        is_kept = (pieces != np.roll(pieces, 1, axis=3)) & (pieces != apexes[:, None, None, None])
        parents = np.nonzero(is_kept := is_kept.all(axis=3))[0]
        cells = np.column_stack([apexes[parents], pieces[is_kept]])
        faces = np.full(cells.shape, -1, np.int8)
        for face in range(rings.shape[1]):
            is_on = cells == centres[parents, face, None]
            for corner in rings[:, face].T:
                is_on |= cells == corner[parents, None]
            faces[is_on[:, corners_of_facets(self._dim)].all(axis=2)] = face
        return Split(x, keys, cells, parents, faces)


def _is_widest(corners: np.ndarray) -> np.ndarray:
    """Whether each corner of a quadrilateral has its widest angle, where a diagonal can start."""
    z = corners[..., 0] + 1j * corners[..., 1]
    edges = np.roll(z, -1, axis=1) - z
    turns = np.angle(edges * np.roll(edges, 1, axis=1).conj())
    turns *= np.sign(((z[:, 2] - z[:, 0]).conj() * (z[:, 3] - z[:, 1])).imag)[:, None]
    return turns <= turns.min(axis=1, keepdims=True) + 1e-6


def _folded(simplices: Split, count: int, least: float = _SLIVER) -> np.ndarray:
    """For each of `count` boxes, whether a simplex has no more than the `least` of its volume."""
    x, cells, parents = simplices.x, simplices.cells, simplices.parents
    a, b, *c = (x[corner] - x[cells[:, 0]] for corner in cells.T[1:])
    sizes = (np.cross(a, b) * c[0]).sum(axis=1) if c else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    wholes = np.bincount(parents, sizes, count)
    is_folded = ~(np.abs(wholes) > 0)
    is_folded[parents[sizes * np.sign(wholes)[parents] <= least * np.abs(wholes)[parents]]] = True
    return is_folded
