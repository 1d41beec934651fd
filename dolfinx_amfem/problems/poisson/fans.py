"""The unknowns of a potential that jumps across layers.

The cells around a Lagrange node fall into fans, which hang together through ordinary facets. Each
fan gets a copy of the node, and so does each stretch of layer and each junction.
"""

from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import global_indices, sum_over_ranks
from dolfinx_amfem.fem.reference import barycentric, element
from dolfinx_amfem.fem.splitting import listed, localised, split
from dolfinx_amfem.mesh.geometry import facet_entries

from .layer_energy import nodes_on_facets
from .layers import Layers
from .system import System


class Parted(NamedTuple):
    """Global indices of the nodes.

    Attributes:
        owned: How many this rank owns.
        in_cells: Those of each owned and ghost cell.
        in_layers: For each owned slot of the layers, those of a row t of layer_energy.py.
    """

    owned: int
    in_cells: np.ndarray
    in_layers: np.ndarray


def parted(system: System, layers: Layers, degree: int, owned: int, nodes: np.ndarray) -> Parted:
    """Part a Lagrange space along the layers. Collective.

    Args:
        system: The system.
        layers: Its layers.
        degree: The degree of the space.
        owned: How many of its nodes this rank owns.
        nodes: The global indices of those of each owned and ghost cell.
    """
    mesh, corners, ridges = system.mesh, system.mesh.dim + 1, layers.ridges
    on_facets, on_ridges = (nodes_on_facets(mesh.dim - i, degree) for i in (0, 1))
    # Cells, facets and ridges are the users of a node, told apart by their remainders.
    cell_names = 3 * global_indices(mesh.cell_map)
    facet_names = 3 * global_indices(mesh.facet_map)[mesh.geometry.cell_facets.ravel()] + 1

    def at(slots: np.ndarray) -> np.ndarray:
        return nodes[slots[:, None] // corners, on_facets[slots % corners]]

    # A node may lie on a layer if all the vertices that span it do. All its cells agree on that.
    is_off = ~touched_vertices(system, layers)[mesh.cells]
    near = np.flatnonzero(~is_off.all(axis=1))
    spans = barycentric(element("Lagrange", mesh.dim, degree).basix_element.points) > 1e-9
    places, local = np.nonzero(~(is_off[near] @ spans.T))
    cells = near[places]
    users = [listed(nodes[cells, local], cell_names[cells])]

    is_open = np.arange(mesh.cells.size) < corners * mesh.num_owned
    is_open[layers.owned] = layers.is_tied
    slots = corners * cells[:, None] + np.arange(corners)
    is_linked = is_open[slots] & ~spans[local]
    links = [listed(users[0][:, :1], users[0][:, 1:], facet_names[slots])[is_linked.ravel()]]

    sides, names = at(layers.owned), facet_names[layers.owned]
    users.append(listed(sides, names[:, None]))
    joints = np.broadcast_to(names[:, None], (layers.count, mesh.dim))
    if ridges:
        joints = np.where(layers.conducts[:, None], 3 * ridges.of_slots + 2, joints)
        is_free = ~ridges.junctions.any(axis=2)
        facets = names[np.nonzero(is_free)[0], None]
        links.append(listed(sides[:, on_ridges][is_free], facets, joints[is_free, None]))
        is_held = ridges.shares > 0
        slots = system.slots[ridges.rows[is_held]]
        held = np.take_along_axis(at(slots), on_ridges[ridges.sides[is_held]], axis=1)
        links.append(listed(held, facet_names[slots, None], 3 * ridges.of_rim[is_held, None] + 2))
    users.append(listed(sides[:, on_ridges], joints[..., None]))

    copies = split(mesh.comm, owned, np.concatenate(users), np.concatenate(links))
    of_cells, own, joined = np.split(copies.of_users, np.cumsum([len(u) for u in users[:2]]))
    nodes = Lookup(mesh.comm, owned, nodes.ravel())(copies.firsts).reshape(nodes.shape)
    nodes[cells, local] = of_cells
    parts = at(layers.owned), own.reshape(sides.shape), joined.reshape(len(sides), on_ridges.size)
    return Parted(copies.owned, nodes, np.hstack(parts))


def boundary_corners(system: System) -> tuple[IndexMap, np.ndarray]:
    """The vertices, parted by any layers; and those of each boundary facet. Collective."""
    mesh = system.mesh
    if system.layers is None:
        return mesh.vertex_map, mesh.facet_vertices(system.slots)
    vertices = mesh.vertex_map.size_local, mesh.global_vertices[mesh.cells]
    owned, corners, _ = parted(system, system.layers, 1, *vertices)
    index_map, (corners,) = localised(mesh.comm, owned, facet_entries(corners, system.slots))
    return index_map, corners


def touched_vertices(system: System, layers: Layers) -> np.ndarray:
    """Whether each vertex lies on a layer. Collective."""
    marks = np.zeros(system.mesh.num_vertices, np.int32)
    marks[system.mesh.facet_vertices(layers.owned)] = 1
    return sum_over_ranks(system.mesh.vertex_map, marks) > 0
