"""Spread cells that are given by global vertex indices evenly over the ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Lookup, Route, block_owners

from .build import Built, build
from .partition import partition
from .periods import Images


def distribute(
    comm: MPI.Intracomm,
    cells: np.ndarray,
    x: np.ndarray,
    original_index: np.ndarray | None = None,
    images: Images | None = None,
) -> tuple[Built, Route]:
    """Build a balanced mesh.

    Args:
        comm: The communicator.
        cells: Any share of the cells, as global vertex indices.
        x: This rank's block of the vertices, three coordinates each.
        original_index: DOLFINx's `original_cell_index` of each cell.
        images: Where the cells lie, if the mesh is periodic.

    Returns:
        The mesh, whose `vertices` are the global indices of the input, and the way the cells went.
    """
    _, local, coordinates = _localise(comm, cells, x)
    midpoints = sum(coordinates[corner] for corner in local.T) / cells.shape[1]
    midpoints = images.inside if images else midpoints
    route = Route(comm, partition(comm, coordinates, local, midpoints))
    vertices, local, coordinates = _localise(comm, route.send(cells), x)
    if original_index is not None:
        original_index = route.send(original_index)
    images = images and images._replace(inside=route.send(images.inside))
    everyone = np.arange(len(vertices))
    homes = block_owners(comm, len(x), vertices)
    built = build(
        comm, local, coordinates, everyone, vertices[:, None], homes, original_index, images
    )
    return built._replace(vertices=vertices[built.vertices]), route


def _localise(
    comm: MPI.Intracomm, cells: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    vertices, local = np.unique(cells, return_inverse=True)
    return vertices, local.reshape(cells.shape), Lookup(comm, len(x), vertices)(x)
