"""The parts of a mesh that hang together through facets."""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Directory
from dolfinx_amfem.core.parallel import offset

from .geometry import corners_of_facets
from .ordered import OrderedMesh


def label_components(mesh: OrderedMesh, is_cut: np.ndarray | None = None) -> np.ndarray:
    """The component of each cell, numbered from 0 alike on all ranks. Collective.

    The facets for which `is_cut` holds join nothing.
    """
    pairs = mesh.geometry.facet_slots // (mesh.dim + 1)
    pairs = pairs if is_cut is None else pairs[~is_cut]
    inside = pairs[:, 1] < mesh.num_owned
    count, pieces = connect(mesh.num_owned, pairs[inside])
    pieces = mesh.with_ghosts(pieces + offset(mesh.comm, count))
    return join_pieces(mesh.comm, mesh.comm.allreduce(count), pieces[pairs[~inside]])[pieces]


def label_boundaries(mesh: OrderedMesh, components: np.ndarray) -> np.ndarray:
    """For each boundary slot of the owned cells, which closed curve or surface it lies on."""
    dim, slots = mesh.dim, mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)]
    ridges = mesh.facet_vertices(slots)[:, corners_of_facets(dim - 1)].reshape(-1, dim - 1)
    facets = np.arange(len(slots)).repeat(dim)
    keys = np.column_stack([mesh.global_vertices[ridges], components[slots // (dim + 1)][facets]])
    order = np.lexsort(keys.T)
    meet = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    count, pieces = connect(len(slots), facets[np.column_stack([order[1:], order[:-1]])[meet]])
    pieces = pieces + offset(mesh.comm, count)

    # `mesh.directory` would do, but these keys hold the component besides the vertices.
    shared = mesh.shared[ridges].all(axis=1)
    homes, given = mesh.vertex_owners[ridges[shared]].min(axis=1), pieces[facets[shared]]
    lowest = Directory(mesh.comm, keys[shared], homes).reduce(given, np.minimum)
    links = np.column_stack([given, lowest])
    return join_pieces(mesh.comm, mesh.comm.allreduce(count), links)[pieces]


def join_pieces(comm: MPI.Intracomm, count: int, links: np.ndarray) -> np.ndarray:
    """The component of each of `count` pieces, which the `links` of all ranks of `comm` join."""
    links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
    return connect(count, links)[1]


def connect(size: int, pairs: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected parts of a graph, and the part of each node."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and many problems do without

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels.astype(np.int32)
