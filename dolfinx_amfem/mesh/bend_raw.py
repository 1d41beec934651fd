"""The map of a mesh that one rank holds whole: from its CAD model, or from its further nodes."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy

from .bend import Bend, exponents
from .bend_fit import fit
from .bend_host import through_nodes
from .geometry import Simplices
from .raw import BadMesh, RawMesh

_CORNERS_ONLY = "Pass corners_only=True to keep the corners, and follow the surface by Domain.bend"


def map_of_model(raw: RawMesh, x: np.ndarray, cells: np.ndarray, axes: list[int]) -> Bend:
    """The map that lays these simplices on `raw.surfaces`. The points x have only these `axes`."""

    def in_plane(project: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        in_space = np.tile(raw.points[cells[0, 0]], (len(points), 1))
        in_space[:, axes] = points
        return project(in_space)[:, axes]

    straight = Simplices(np.sort(cells, axis=1).astype(np.int32), _in_space(x))
    if len(axes) == 3 and len(x) > len(raw.points):
        raise BadMesh("some cells are too warped to be split and bent. Mesh it with tetrahedra")
    surfaces = [each._replace(project=partial(in_plane, each.project)) for each in raw.surfaces]
    bend, notes = fit(MPI.COMM_SELF, Bend.identity(straight), surfaces)
    raw.notes += notes
    return bend


def map_of_nodes(blocks: list[np.ndarray], chosen: np.ndarray, x: np.ndarray) -> Bend:
    """The map of the `chosen` rows of some blocks of simplices of higher order."""
    dim, counts = x.shape[1], {nodes.shape[1] for nodes in blocks}
    degree = next((q for q in range(2, 11) if {len(exponents(dim, q))} == counts), None)
    if degree is None:
        raise BadMesh(
            f"its cells have {' and '.join(map(str, sorted(counts)))} nodes, which are not those "
            f"of one complete order. {_CORNERS_ONLY}"
        )
    nodes, lattice = np.concatenate(blocks)[chosen], exponents(dim, degree) / degree
    if not (np.abs(x[nodes]) < 1e60).all():
        raise BadMesh(f"it has nodes that are not finite, or beyond 1e60. {_CORNERS_ONLY}")
    # Formats order the nodes differently, so a sample of the cells tells which is which.
    some = x[nodes[:: len(nodes) // 200 + 1]]
    some -= some[:, :1].copy()
    some /= np.abs(some).max(axis=(1, 2), keepdims=True, initial=1e-300)
    places = lattice[lattice.max(axis=1) < 1]
    likeness = np.einsum("cni,cpi->np", some[:, dim + 1 :], places @ some[:, : dim + 1])
    order = scipy.optimize.linear_sum_assignment(likeness, True)[1]
    weights = np.vstack([np.eye(dim + 1), places[order]])
    return through_nodes(nodes, _in_space(x), degree, weights)


def _in_space(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
