"""Plaza and Carey's refinement by `dolfinx.mesh.refine`.

Its mesh is read back as a `Subdivision`, so that tags, curved boundaries and the genealogy of the
vertices pass on as they do under the other rules.
"""

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import cell_nodes, geometry_degree, refine_in_place
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State

from .subdivision import Subdivision


def refine_with_dolfinx(state: State, marked: np.ndarray) -> Subdivision:
    """Have DOLFINx split all edges of the marked cells. Collective."""
    mesh = state.mesh
    coarse = (state.host or mesh).mesh  # the user's numbering decides between edges of one length
    if state.bend or geometry_degree(coarse) > 1:  # DOLFINx cannot refine curved cells
        coarse = mesh.mesh
    coarse.topology.create_entities(1)
    coarse.topology.create_connectivity(mesh.dim, 1)
    edges = dolfinx.mesh.compute_incident_entities(
        coarse.topology, marked.astype(np.int32), mesh.dim, 1
    )
    return _read_back(mesh, *refine_in_place(coarse, edges))


def _read_back(mesh: OrderedMesh, fine: Mesh, parents: np.ndarray) -> Subdivision:
    order = np.argsort(parents, kind="stable")
    parents, nodes = parents[order], cell_nodes(fine)[order]
    parent_of_node = np.zeros(len(fine.geometry.x), np.int32)
    parent_of_node[nodes] = parents[:, None]
    ends = _ends(mesh, parent_of_node, fine.geometry.x)

    is_new = ends[:, 0] != ends[:, 1]
    edges = ends[is_new]
    vertices = np.where(is_new, mesh.num_vertices + is_new.cumsum(dtype=np.int32) - 1, ends[:, 0])
    first, second = ends[nodes, 0], ends[nodes, 1]
    supports = np.zeros(nodes.shape, np.uint8)
    for bit, corner in enumerate(mesh.cells[parents].T[..., None]):
        supports |= ((first == corner) | (second == corner)).view(np.uint8) << bit
    shared = np.concatenate([mesh.shared, mesh.shared[edges].all(axis=1)])
    return Subdivision(parents, vertices[nodes], supports, edges, mesh.global_vertices, shared)


def _ends(mesh: OrderedMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The two corners of its cell that each point is the mean of; the same twice for a corner.

    The nearest mean is taken, which needs no tolerance however thin or remote the cell.
    """
    corners, edges = basix.topology(mesh.mesh.basix_cell())[:2]
    pairs = np.array([2 * corner for corner in corners] + edges)
    vertices = mesh.cells[cells]
    x = mesh.geometry.x[vertices.T]
    distances = [np.abs(0.5 * (x[a] + x[b]) - points).sum(axis=1) for a, b in pairs]
    return np.take_along_axis(vertices, pairs[np.argmin(distances, axis=0)], axis=1)
