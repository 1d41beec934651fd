"""The calls that differ between DOLFINx releases, or that reach into its compiled layer."""

from typing import Any

from mpi4py import MPI

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType, Mesh, MeshTags, create_geometry

_MESSAGE_TAG = 1207


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The rows of `mesh.geometry.x` that each owned and ghost cell has."""
    return mesh.geometry.dofmaps[0]


def geometry_degree(mesh: Mesh) -> int:
    """The polynomial degree of the map from the reference cell."""
    return mesh.geometry.cmaps[0].degree


def geometry_variant(mesh: Mesh) -> basix.LagrangeVariant:
    """How the nodes of that map are spaced."""
    return basix.LagrangeVariant(mesh.geometry.cmaps[0].variant)


def cell_type_names(mesh: Mesh) -> list[str]:
    """The kinds of cell in a mesh."""
    return [cell.name for cell in mesh.topology.entity_types[mesh.topology.dim]]


def owned_cells_by_kind(mesh: Mesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each kind of cell, the nodes of the owned ones and their `original_cell_index`."""
    counts = [cells.size_local for cells in mesh.topology.index_maps(mesh.topology.dim)]
    try:
        indices = mesh.topology._cpp_object.original_cell_indices
    except RuntimeError:
        indices = []
    indices = indices or [np.full(count, -1) for count in counts]  # a submesh has none
    parts = zip(mesh.geometry.dofmaps, indices, counts, strict=True)
    return [(nodes[:count], index[:count]) for nodes, index, count in parts]


def are_tags_of(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether the tags were made on this mesh."""
    return tags.topology is mesh.topology._cpp_object


def vtk_permutation(cell_type: CellType, num_nodes: int) -> np.ndarray:
    """Where VTK's Lagrange cell has each of Basix's nodes."""
    return np.asarray(cpp.io.perm_vtk(cell_type, num_nodes))


def index_map(comm: MPI.Intracomm, size: int, ghosts: np.ndarray, owners: np.ndarray) -> IndexMap:
    """A map on `comm` of `size` owned indices, and of `ghosts` with their `owners`. Collective."""
    return IndexMap(comm, size, ghosts, owners.astype(np.int32), _MESSAGE_TAG)


def renumbered_space(
    space: fem.FunctionSpace, dof_map: IndexMap, dofs: np.ndarray
) -> fem.FunctionSpace:
    """The element of an unblocked space, with these `dofs` of a `dof_map` in each cell."""
    cells = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(dofs, np.int32))
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, dof_map, 1, cells, 1)
    inner = cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), inner)


def assemble_mesh(
    comm: MPI.Intracomm,
    element: Any,
    cells: np.ndarray,
    x: np.ndarray,
    vertex_map: IndexMap,
    cell_map: IndexMap,
    original_index: np.ndarray,
) -> Mesh:
    """A mesh from cells that are already distributed, numbered and ghosted. Collective.

    `cells` has rows of indices into the coordinates `x`, and `element` is the geometry's. The maps
    say who owns each vertex and cell, and `original_index` is each cell's number in the input.
    """
    cell_type = getattr(CellType, element.cell_type.name)
    topology = cpp.mesh.Topology(
        cell_type, vertex_map, cell_map, cpp.graph.AdjacencyList_int32(cells), original_index
    )
    return _mesh(comm, topology, element, cells, x, vertex_map)


def with_geometry(
    mesh: Mesh, element: Any, nodes: np.ndarray, x: np.ndarray, node_map: IndexMap
) -> Mesh:
    """A mesh that shares the topology of another, and has these nodes. Collective."""
    return _mesh(mesh.comm, mesh.topology._cpp_object, element, nodes, x, node_map)


def _mesh(
    comm: Any, topology: Any, element: Any, nodes: np.ndarray, x: np.ndarray, node_map: IndexMap
) -> Mesh:
    geometry = create_geometry(
        node_map,
        nodes,
        fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(x[:, : topology.dim]),
        node_map.local_to_global(np.arange(len(x), dtype=np.int32)),
    )
    return Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def refine_in_place(mesh: Mesh, edges: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """DOLFINx's refined mesh, unghosted and with no cell moved, and each cell's parent."""
    option = dolfinx.mesh.RefinementOption.parent_cell
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges, partitioner=None, option=option)
    # The parents are in the order that the cells had before DOLFINx renumbered them.
    first = fine.topology.index_map(fine.topology.dim).local_range[0]
    return fine, np.asarray(parents, np.int32)[fine.topology.original_cell_index - first]


def bind_form(
    compiled: Any, spaces: list[fem.FunctionSpace], coefficients: dict, tagged: dict | None = None
) -> fem.Form:
    """Bind a form `compiled` for no mesh to its `spaces`, `coefficients` and `tagged` entities."""
    return fem.create_form(compiled, spaces, spaces[0].mesh, tagged or {}, coefficients, {})
