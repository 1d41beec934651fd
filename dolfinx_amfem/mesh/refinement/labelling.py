"""The first labels of newest vertex bisection, the same for any partition of a mesh."""

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import Bisection

from .colouring import colour_vertices, maubach_keys


def first_labels(mesh: OrderedMesh) -> Bisection:
    """Order the corners of each cell so that bisection keeps the mesh conforming. Collective."""
    keys = _longest_edge_first(mesh) if mesh.dim == 2 else _along_grid(mesh)
    if keys is None:
        colours, last = colour_vertices(mesh)
        keys = maubach_keys(colours[mesh.cells[: mesh.num_owned]], last)
    places = np.argsort(np.argsort(keys, axis=1), axis=1).astype(np.int8)
    return Bisection(mesh.with_ghosts(places), np.full(len(mesh.cells), mesh.dim, np.int8))


def _longest_edge_first(mesh: OrderedMesh) -> np.ndarray:
    """Triangles may start from any edge, and the longest gives the best shapes."""
    x = mesh.geometry.corners(slice(mesh.num_owned))
    ends = x[:, corners_of_facets(2)]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    is_longest = lengths >= (1 - 1e-8) * lengths.max(axis=1, keepdims=True)
    by_length = np.lexsort((x[..., 0], x[..., 1], is_longest), axis=1)
    return np.array([0, 2, 1])[np.argsort(by_length, axis=1)]


def _along_grid(mesh: OrderedMesh) -> np.ndarray | None:
    """The natural order, if the cells are Kuhn's tetrahedra of a grid as from `create_box`."""
    x = mesh.geometry.corners(slice(mesh.num_owned))
    keys = (x - x.min(axis=1, keepdims=True)).sum(axis=2)
    steps = np.diff(np.take_along_axis(x, np.argsort(keys, axis=1)[..., None], axis=1), axis=1)
    moves = np.abs(steps) > 1e-8 * mesh.geometry.diameters[: mesh.num_owned, None, None]
    return None if anywhere(mesh.comm, moves.sum(axis=2) != 1) else keys
