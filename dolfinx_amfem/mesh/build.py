"""Make a ghosted DOLFINx mesh from the cells that each rank owns.

`dolfinx.mesh.create_mesh` is avoided: it builds and reorders the dual graph, which costs more than
a whole level of the adaptive loop and loses the order of the cells.
"""

from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.communicators import require_spare
from dolfinx_amfem.core.compat import assemble_mesh, cell_nodes, index_map, with_geometry
from dolfinx_amfem.core.exchange import Directory, Route
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import offset

from .geometry import corners_of_facets
from .ordered import OrderedMesh
from .periods import Images


class Built(NamedTuple):
    """A new mesh, and where its parts stood in the input.

    Attributes:
        corners: For each corner of each owned cell, its place in the input cell.
        vertices: For each owned vertex, its input index.
        numbers: For each input vertex, its global index; -1 if unused.
    """

    mesh: OrderedMesh
    corners: np.ndarray
    vertices: np.ndarray
    numbers: np.ndarray


def cell_name(dim: int) -> str:
    """What Basix calls the simplex of a dimension."""
    return ("point", "interval", "triangle", "tetrahedron")[dim]


@cache
def coordinate_element(dim: int) -> Any:
    """The UFL element of an affine geometry."""
    return basix.ufl.element("Lagrange", cell_name(dim), 1, shape=(dim,))


def build(
    comm: MPI.Intracomm,
    cells: np.ndarray,
    x: np.ndarray,
    candidates: np.ndarray,
    keys: np.ndarray,
    homes: np.ndarray | None = None,
    original_index: np.ndarray | None = None,
    images: Images | None = None,
) -> Built:
    """Number the vertices and add the ghosts. The cells keep their rank and their order.

    Args:
        comm: The communicator.
        cells: The owned cells, as indices into `x`.
        x: Three coordinates for each vertex. Unused vertices are dropped.
        candidates: The vertices that another rank may have too.
        keys: For each candidate, a row of integers that is the same on all ranks.
        homes: For each candidate, a rank nearby that all its holders name.
        original_index: DOLFINx's `original_cell_index`; by default the global index.
        images: Where the cells lie, if the mesh is periodic.
    """
    require_spare(comm)
    loops = mesh_loops(cells.shape[1] - 1)
    cells = np.ascontiguousarray(cells, np.int32)
    is_used, used = np.zeros(len(x), np.uint8), np.empty(len(x), np.int32)
    count = loops.list_vertices(count=len(cells), cells=cells, seen=is_used, vertices=used)
    used = used[:count]  # close in memory
    wanted = is_used[candidates].astype(bool) & (comm.size > 1)
    candidates = candidates[wanted]
    directory = Directory(comm, keys[wanted], None if homes is None else homes[wanted])
    positions, partners = directory.partners()
    shared = np.zeros(len(x), bool)
    shared[candidates[positions]] = True
    owners = np.full(len(x), comm.rank, np.int32)
    np.minimum.at(owners, candidates[positions], partners.astype(np.int32))

    owned, foreign = used[owners[used] == comm.rank], used[owners[used] != comm.rank]
    first_vertex, first_cell = offset(comm, len(owned)), offset(comm, len(cells))
    numbers = np.full(len(x), -1)
    numbers[owned] = first_vertex + np.arange(len(owned))
    numbers[candidates] = directory.reduce(numbers[candidates], np.maximum)

    exported, route = _cells_for_neighbours(comm, cells, numbers, shared, owners)
    ghost_cells = np.sort(route.send(numbers[cells[exported]]), axis=1)
    exported_vertices = cells[exported]
    seen, seen_owners, seen_x = (
        np.concatenate([array[foreign], route.send(array[exported_vertices]).reshape(shape)])
        for array, shape in ((numbers, -1), (owners, -1), (x, (-1, 3)))
    )
    ghosts, sample = np.unique(seen, return_index=True)
    elsewhere = seen_owners[sample] != comm.rank
    ghosts, sample = ghosts[elsewhere], sample[elsewhere]

    def local(vertices: np.ndarray) -> np.ndarray:
        here = (vertices >= first_vertex) & (vertices < first_vertex + len(owned))
        there = len(owned) + np.searchsorted(ghosts, vertices)
        return np.where(here, vertices - first_vertex, there).astype(np.int32)

    names = local(numbers)
    rows = np.empty((len(cells) + len(ghost_cells), cells.shape[1]), np.int32)
    corners = np.empty(cells.shape, np.int8)
    loops.sort_corners(
        count=len(cells), cells=cells, key=numbers, name=names, sorted=rows, order=corners
    )
    rows[len(cells) :] = local(ghost_cells)
    if original_index is None:
        original_index = first_cell + np.arange(len(cells))
    x = np.concatenate([x[owned], seen_x[sample]])
    mesh = assemble_mesh(
        comm,
        coordinate_element(cells.shape[1] - 1),
        rows,
        x,
        index_map(comm, len(owned), ghosts, seen_owners[sample]),
        index_map(comm, len(cells), route.send(first_cell + exported), route.sources),
        np.concatenate([original_index, route.send(original_index[exported])]),
    )
    if images:
        inside = np.concatenate([images.inside, route.send(images.inside[exported])])
        mesh = laid_open(mesh, images._replace(inside=inside))
    is_shared = np.zeros(len(owned) + len(ghosts), bool)
    is_shared[names[shared]] = True
    ordered = OrderedMesh(
        mesh, is_shared, np.unique(partners), x, images.periods if images else None
    )
    return Built(ordered, corners, owned, numbers)


def laid_open(mesh: Mesh, images: Images) -> Mesh:
    """The mesh with its owned and ghost cells at their images. No node is shared. Collective."""
    nodes, x = images.nodes(cell_nodes(mesh), mesh.geometry.x)
    node_map = index_map(mesh.comm, len(x), *np.empty((2, 0), np.int64))
    return with_geometry(mesh, coordinate_element(mesh.topology.dim), nodes, x, node_map)


def _cells_for_neighbours(
    comm: MPI.Intracomm,
    cells: np.ndarray,
    numbers: np.ndarray,
    shared: np.ndarray,
    owners: np.ndarray,
) -> tuple[np.ndarray, Route]:
    """The cells that share a facet with a cell of another rank, and their way there."""
    dim = cells.shape[1] - 1
    near = np.empty(0, np.intp)
    if shared.any():
        near = np.flatnonzero(sum(shared.view(np.int8)[corner] for corner in cells.T) >= dim)
    facets = cells[near][:, corners_of_facets(dim)]
    cell, facet = np.nonzero(shared[facets].all(axis=2))
    facets = facets[cell, facet]
    directory = Directory(comm, np.sort(numbers[facets]), owners[facets].min(axis=1))
    positions, partners = directory.partners()
    exported, ranks = np.divmod(np.unique(near[cell[positions]] * comm.size + partners), comm.size)
    return exported, Route(comm, ranks)
